"""Adaptation in the closed loop, and through each command that takes `--adapt`."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.lab.analysis.replaying import replay_recording
from spikeloop.lab.experiments import simulation
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.options import ReplayOptions
from spikeloop.protocol.messages import CHANGED
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    KEPT,
    calibrate_simulated,
    fit_for_control,
    fitted_once,
    refusal_of,
    result_of,
    simulated_model,
)
from support.clicking import arm_arrays
from support.drifting import adapted_run


@fitted_once
def quickly_calibrated():
    return calibrate_simulated(array=102).model


def share_right(day, method):
    """Of the last 40 selections in 90."""
    setup = Setup(
        "grid", 90, 192, 102, conditions=Conditions(day=day), cortex="typical", adapt=method
    )
    (run := Simulation(setup, quickly_calibrated())).run()
    return np.mean([trial.outcome == "success" for trial in run.task.trials[-40:]])


@pytest.mark.slow
def test_a_minutes_calibration_types_and_a_month_later_only_adaptation_does():
    assert share_right(0, "off") > 0.8
    assert share_right(30, "off") < 0.5
    assert share_right(30, "auto") > 0.8
    assert share_right(1, "supervised") > 0.8
    assert share_right(1, "stabilize+retrospective") > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda bins: bins._replace(target=bins.target * [40, -40] + 500),
        lambda bins: bins._replace(target=bins.target * [40, -40], cursor=bins.cursor * [40, -40]),
        lambda bins: bins._replace(target=bins.target * [1, -1], cursor=bins.cursor * [1, -1]),
        lambda bins: bins._replace(target=bins.target + 30),
        lambda bins: bins._replace(target=0 * bins.target + [8, 0]),
    ],
    ids=["target in pixels", "both in pixels", "y down", "another origin", "an old target"],
)
def test_a_task_that_reports_wrongly_does_no_harm(spoil, monkeypatch, request):
    seen = simulation._as_seen
    monkeypatch.setattr(simulation, "_as_seen", lambda *frame: spoil(seen(*frame)))
    run = Simulation(
        Setup("grid", 50, 192, 102, cortex="typical", adapt="auto"), quickly_calibrated()
    )
    assert run.run()["bits_per_s"] > 3.2
    assert bool(run._adapting.adapter.problem) == ("old" not in request.node.name)


@pytest.mark.slow
def test_a_readout_takes_a_month_old_networks_place():
    reaches = SimulatedReaching(192, 300, 102, cortex="typical")
    model = fit_for_control("gru", [reaches], steps=200)
    today = {"conditions": Conditions(day=30), "cortex": "typical", "adapt": "auto"}
    run = Simulation(Setup("radial8", 40, 192, 102, **today), model)
    assert run.run()["success_rate"] > 0.9
    assert run.adapted().adjustment.mixing[0] == 1


@pytest.mark.parametrize(("target", "state"), [([9, 0], "learning"), ([-9, 0], "resting")])
def test_a_long_push_toward_the_target_is_not_taken_for_rest(target, state):
    model, cortex = quickly_calibrated(), Cortex(192, 102, 7, 0, "typical")
    cortex.set_assist(0.0)
    fired = cortex.fire(np.zeros((6000, 2)), np.tile([30.0, 0], (6000, 1)))
    counts = np.zeros((6000, 192), int)
    np.add.at(counts, (fired.t_ns // model.meta.bin_ns, fired.channel), 1)
    bins = BinBatch.unprompted(counts, np.ones(6000, bool), 2)
    shown = {"cursor": np.zeros((6000, 2)), "target": np.tile(target, (6000, 1)) * 1.0}
    adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, "auto")
    speed = adapting.steps(bins._replace(steered=bins.usable, **shown)).velocity[-400:, 0].mean()
    assert adapting.adapter.state == state
    assert (speed > 10) == (state == "learning")


def at_rest(model, seconds, array=102, day=0, change=lambda counts: counts):
    cortex = Cortex(192, array, 7, day, "typical")
    cortex.set_assist(0.0)
    fired = cortex.fire(*np.zeros((2, 200 * seconds, 2)))
    counts = np.zeros((200 * seconds, 192), int)
    np.add.at(counts, (fired.t_ns // model.meta.bin_ns, fired.channel), 1)
    adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, "auto", holds=True)
    bins = BinBatch.unprompted(change(counts), np.ones(len(counts), bool), 2)
    return adapting.steps(bins), adapting


def test_a_month_old_model_is_held_and_then_still():
    output, adapting = at_rest(quickly_calibrated(), 25, day=30)
    assert (output.verdicts[200:800] == CHANGED).all()
    assert (adapting.held, adapting.adapter.state) == (False, "resting")
    assert np.linalg.norm(output.velocity[-3000:].mean(axis=0)) < 0.5


@pytest.mark.parametrize(
    "wrong", [{"array": 3}, {"change": lambda counts: np.roll(counts, 96, axis=1)}]
)
def test_another_array_or_swapped_cables_stay_held(wrong):
    output, adapting = at_rest(quickly_calibrated(), 40, **wrong)
    assert not output.velocity[200:].any()
    assert (adapting.adapter.state, adapting.adapter.adjustment) == ("unfit", None)


@fitted_once
def clicking():
    return calibrate_simulated(array=102, click=True).model


@pytest.mark.slow
def test_banks_and_rates_that_change_at_rest_make_no_click():
    def change(counts):
        counts[4000:12_000, :32] = 0
        counts[16_000:] = np.random.default_rng(0).binomial(counts[16_000:], 0.6)
        return counts

    output, _ = at_rest(clicking(), 120, change=change)
    assert not output.buttons["clicked"].any()
    assert output.buttons["idle"].mean() > 0.8


@pytest.mark.slow
def test_half_the_array_doubling_at_rest_is_held_once_and_stays_rest():
    def change(counts):
        some = counts[4000:, :96]
        some += np.random.default_rng(0).poisson(some.mean(axis=0), some.shape)
        return counts

    output, adapting = at_rest(clicking(), 80, change=change)
    held_from, _ = 4000 + np.flatnonzero(np.diff(output.verdicts[4000:] == CHANGED))
    assert held_from <= 4100
    assert not output.buttons["clicked"].any()
    assert output.buttons["idle"][6000:].mean() > 0.9
    assert adapting.adapter.state == "resting"


@pytest.mark.slow
def test_a_month_old_click_selects_again():
    result = api.simulate("grid", api.Model(clicking()), select="click", day=30, trials=80)
    assert result.bits_per_s > 2


@pytest.mark.slow
def test_a_touch_up_of_20_s_makes_even_another_arrays_model_steer(tmp_path):
    quickly_calibrated().save(old := tmp_path / "old")
    flags = "--touch-up", "--simulate", "--array", 103, "-o", tmp_path / "new"
    assert "give --model" in refusal_of("calibrate", *flags)
    assert result_of("calibrate", *flags, "--model", old)["seconds"] < 35
    result = api.simulate("grid", api.load_model(tmp_path / "new"), array=103, trials=40)
    assert result.bits_per_s > 2


def test_a_decoded_click_counts_as_a_selection():
    model = api.fit("kalman", recording := api.Recording.from_arrays(**arm_arrays()), click=True)
    bins, decoding = api.bin(recording), OfflineDecoder.of(model._model)
    adapting, seen = AdaptiveDecoder(decoding, model._model, "retrospective"), []
    observe = adapting.adapter.observe
    adapting.adapter.observe = lambda some, _: seen.append(some.selected) or observe(some)
    output = adapting.steps(BinBatch.unprompted(bins.counts[:1000], bins.valid[:1000], model.dims))
    assert np.concatenate(seen).tolist() == output.buttons["clicked"].tolist()
    assert output.buttons["clicked"].sum() >= 9


@pytest.mark.slow
def test_what_one_day_learned_is_carried_to_the_next(tmp_path):
    quickly_calibrated().save(path := tmp_path / "model")
    model, options = api.load_model(path), {"array": 102, "trials": 20, "adapt": "auto"}
    carried = api.simulate("grid", model, days="0-1", output=tmp_path / "last.mcap", **options)
    assert [each["day"] for each in carried.scores["days"]] == [0, 1]
    assert carried.scores["days"][-1]["bits_per_s"] == carried.bits_per_s
    assert carried.duration_s != api.simulate("grid", model, day=1, seed=1, **options).duration_s
    written, again = (
        api.bin(each, bin_ms=20) for each in (tmp_path / "last.mcap", carried.recording)
    )
    np.testing.assert_array_equal(written.counts, again.counts)


def test_a_replay_adapts_exactly_as_an_evaluation_does():
    model, recording = (
        simulated_model(),
        SimulatedReaching(96, 30, seed=3, conditions=Conditions(day=20)),
    )
    replayed = replay_recording(
        recording, model, ReplayOptions(adapt="stabilize+supervised"), keep=True
    )[1]
    expected, adapting = adapted_run(
        model, bin_recording(recording, model.meta.bin_ns), "stabilize+supervised"
    )
    assert adapting.adapter.updates > 2
    np.testing.assert_array_equal(np.vstack(list(replayed["velocity"].pieces())), expected)


@pytest.mark.slow
def test_each_command_takes_a_method(tmp_path):
    one, other, day = tmp_path / "one.model", tmp_path / "other.model", tmp_path / "day.mcap"
    simulated_model().save(one)
    simulated_model("ole").save(other)
    adapt = "--adapt", "auto"
    simulated = result_of(
        "simulate",
        "--task",
        "grid",
        "--model",
        one,
        "--trials",
        12,
        "--days",
        "0-60/60",
        *adapt,
        "-o",
        day,
    )
    assert (simulated["adapt"], len(simulated["days"])) == ("auto", 2)
    assert result_of("replay", day, "--model", one, *adapt)["bins"]
    scores = [result_of("evaluate", one, day, *more)["velocity_r2"] for more in ((), adapt)]
    assert scores[0] != scores[1]
    compare = "compare", one, other, "--blocks", 2, "--trials", 6, "--day", 60
    assert result_of(*compare) != result_of(*compare, "--adapt", "off")
    sweep = (
        "sweep",
        "stale",
        "--simulate",
        "0,30",
        "--decoder",
        "ole",
        "--trials",
        30,
        "--workers",
        1,
    )
    fixed, adapted = (result_of(*sweep, *more)["scores"]["ole"][0][0] for more in ((), adapt))
    assert adapted > fixed
    assert "add --model" in refusal_of("replay", day, *adapt)
    assert "did you mean 'auto'" in refusal_of("evaluate", one, day, "--adapt", "aut")


def test_what_cannot_adapt_says_so():
    cycling, session = api.load_model(KEPT / "0.1.0/cycling.model"), KEPT / "0.1.0/cycling.mcap"
    plain = api.evaluate(cycling, session).velocity_r2
    assert api.evaluate(cycling, session, adapt="auto").velocity_r2 == plain
    with pytest.raises(api.InputError, match="cannot adapt"):
        api.evaluate(cycling, session, adapt="normalize")
    with pytest.raises(api.InputError, match="no decoder to adapt"):
        api.simulate("grid", adapt="auto")
    with pytest.raises(api.InputError, match="--days cannot use"):
        api.simulate("grid", days="soon")
