"""Calibration, against the simulator. test_live.py runs it through a daemon."""

import pytest

from spikeloop import api
from spikeloop.core.errors import InputError
from support import calibrate_simulated, refusal_of, result_of


@pytest.mark.slow
def test_with_no_options_a_minute_gives_a_fast_cursor_and_says_so(tmp_path):
    path = tmp_path / "today.model"
    result = result_of("calibrate", "--simulate", "--array", 104, "-o", path)
    assert (result["decoder"], result["control"], result["simulated"]) == ("gated", "good", True)
    assert 40 < result["seconds"] < 90
    assert [stage["assist"] for stage in result["stages"]][:4] == [1, 0.4, 0, 0]
    measured = api.simulate("grid", api.load_model(path), trials=100, seed=50).bits_per_s
    assert measured > 3.3
    assert result["predicted_bits_per_s"] == pytest.approx(measured, rel=0.2)


@pytest.mark.slow
def test_it_goes_on_while_more_data_helps_unless_told_to_be_quick():
    strong = calibrate_simulated(192, 104, cortex="ideal")
    weak, quick = (calibrate_simulated(48, 104, quick=quick) for quick in (False, True))
    assert strong.seconds < 50 < quick.seconds < 90 < weak.seconds
    assert strong.verdict == "good" != weak.verdict


def test_an_array_that_cannot_steer_is_refused():
    with pytest.raises(InputError, match="check the array and its thresholds"):
        calibrate_simulated(2, 104, quick=True)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--array", 3], "add --simulate"),
        (["--simulate", "--display"], "needs a daemon"),
        (["--simulate", "--quick", "--seconds", 30], "drop one"),
        (["--simulate", "--decoder", "cycling"], "cycling"),
    ],
)
def test_options_that_do_not_go_together_are_refused(tmp_path, flags, remedy):
    assert remedy in refusal_of("calibrate", *flags, "-o", tmp_path / "model")
    assert not (tmp_path / "model").exists()
