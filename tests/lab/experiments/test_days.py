"""Ranges of simulated days, as a flag gives them."""

from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.lab.experiments.sweeps import parse_days
from spikeloop.simulation.options import LAST_DAY
from support.spoiling import or_refused

RANGES = st.tuples(st.integers(0, LAST_DAY - 20), st.integers(0, 20), st.integers(1, 30))


@settings(max_examples=25)
@given(st.lists(RANGES, min_size=1, max_size=4))
def test_ranges_give_each_of_their_days_once_and_in_order(ranges):
    parts = [
        f"{a}" + f"-{a + n}" * (n > 0) + f"/{step}" * (step > 1 and n > 0) for a, n, step in ranges
    ]
    days = {a + later for a, n, step in ranges for later in range(n + 1) if later % step == 0}
    assert parse_days(", ".join(parts)) == sorted(days)


@settings(max_examples=50)
@given(st.lists(st.sampled_from([*"0179--/, \n.²٣", "9" * 5000]), max_size=7).map("".join))
def test_any_text_gives_days_that_exist_or_a_refusal(text):
    with or_refused():
        days = parse_days(text)
        assert days == sorted(set(days)) and 0 <= days[0] <= days[-1] <= LAST_DAY
