"""The names that a user gives to a movement's dimensions."""

from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.protocol.names import parse_names
from spikeloop.protocol.recording import RecordingInfo
from support.spoiling import or_refused


@settings(max_examples=25)
@given(st.lists(st.text("xyzµ_<1", min_size=1), min_size=1, max_size=16, unique=True))
def test_names_are_read_back_from_text_or_a_list(names):
    assert parse_names(" , ".join(names), len(names)) == parse_names(names, len(names)) == names


@settings(max_examples=40)
@given(
    st.lists(st.text("xy ,\0\n\u2028µ", max_size=3) | st.just("x" * 65), max_size=3),
    st.integers(1, 3),
)
@example(["x", " µ"], 2)
def test_any_text_gives_names_that_a_session_can_hold_or_a_refusal(words, dims):
    with or_refused():
        names = parse_names(",".join(words), dims)
        assert len(set(RecordingInfo(channels=1, dim_names=names).dim_names)) == dims
