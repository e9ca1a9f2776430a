"""simulate, fit, evaluate and report for cycling, as a user runs them."""

import pytest

from spikeloop.core.errors import InputError
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.reports import write_report
from support import refusal_of, result_of, simulated_model
from support.pedalling import model_of

MODEL_PLOTS = {"Rotational planes", "Angular momentum", "Variance captured"}


@pytest.mark.slow
def test_from_pedalling_by_hand_to_a_report(tmp_path):
    session, model, page = (tmp_path / name for name in ("hand.mcap", "c.model", "page.html"))
    run = ("simulate", "--task", "cycling", "--channels", 192, "--trials", 27)
    by_hand = result_of(*run, "-o", session)
    assert (by_hand["control"], by_hand["success_rate"]) == ("hand", 1)
    fitted = result_of("fit", "cycling", session, "--split", 0.75, "--hmm-ms", 20, "-o", model)
    assert fitted["options"]["hmm_ms"] == 20
    scores = result_of("evaluate", model, session, "--split", 0.75)
    assert scores["peak_correlation"] > 0.85
    assert {"lag_ms", "false_start_rate", "stopping_error_ms"} < set(scores)
    plots = write_report([session, model], page, split=0.75)
    assert MODEL_PLOTS | {"State over time", "Track"} <= set(plots)
    assert f"<dt>peak correlation</dt><dd>{scores['peak_correlation']:.3g}<" in page.read_text()


def test_a_model_is_reported_without_a_recording(tmp_path):
    model_of("cycling-speed").save(tmp_path / "speed.model")
    assert set(write_report([tmp_path / "speed.model"], tmp_path / "page.html")) >= MODEL_PLOTS
    decoders, kinematic, components = model_of("cycling-speed").arrays["variance_captured"]
    assert 0 < kinematic < decoders <= components < 1


def test_a_model_must_suit_the_task():
    with pytest.raises(InputError, match="fit one on a session of the cycling task"):
        Simulation(Setup("cycling"), simulated_model())
    with pytest.raises(InputError, match="the tasks are in 2"):
        Simulation(Setup("grid", channels=192), model_of("cycling"))
    with pytest.raises(InputError, match="no assist"):
        Simulation(Setup("cycling", assist=1))


def test_thresholds_out_of_order_are_refused(tmp_path):
    refusal = refusal_of("fit", "cycling", "any.npz", "-o", tmp_path / "m", "--stop-below", 0.95)
    assert "--stop-below: must be below --start-above" in refusal
