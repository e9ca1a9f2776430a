"""The simulated subject and its cortex, alone and in closed loop."""

import numpy as np
import pytest

from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.tasks import TASK_OUTPUT
from support import calibrate_simulated, fit_offline, simulated_model

MS = 1_000_000


def on_the_grid(model):
    return Simulation(Setup("grid", 100, model.meta.channels, seed=50), model).run()


def intents(cursor_at, target_at, seed=0):
    """Intended velocity, one row per 5 ms from time zero."""
    subject = Subject(seed)
    seen = [subject.watch(cursor_at(t), target_at(t), (t + 5) * MS) for t in range(0, 1000, 5)]
    return np.vstack([np.zeros((seen[0].first_step, 2)), *(intent.rows[:, 2:] for intent in seen)])


def test_the_subject_sees_the_cursor_100_ms_late():
    still = intents(lambda t: 0j, lambda t: 0j)
    jumped = intents(lambda t: 5j * (t >= 500), lambda t: 0j)
    assert 5 * np.flatnonzero((still != jumped).any(axis=1))[0] == 600


def test_the_subject_takes_a_reaction_time_over_a_new_target():
    runs = [intents(lambda t: 0j, lambda t: 12 * (t >= 500), seed) for seed in range(30)]
    onsets_ms = [5 * np.argmax(run[:, 0] > 4) - 500 for run in runs]
    assert 165 < np.mean(onsets_ms) < 205
    assert 10 < np.std(onsets_ms) < 40


def test_motor_noise_grows_with_the_command():
    def sideways(target):
        return np.std([intents(lambda t: 0j, lambda t: target, s)[70, 1] for s in range(40)])

    assert sideways(12) > 5 * sideways(0)


def test_the_hand_is_about_as_quick_as_the_monkeys_of_sussillo_et_al():
    result = Simulation(Setup("random-target", 200, 1)).run()
    assert result["success_rate"] > 0.97
    assert result["normalized_time_s_per_cm"] == pytest.approx(0.055, abs=0.008)


def test_count_statistics_match_a_real_array(shared):
    def statistics(counts):
        counts = counts[:, counts.std(axis=0) > 0] * 1.0
        z = (counts - counts.mean(axis=0)) / counts.std(axis=0)
        return [
            *np.percentile(counts.mean(axis=0) / 0.045, [5, 50, 95]),
            np.median(counts.var(axis=0) / counts.mean(axis=0)),
            np.corrcoef(z.T)[np.triu_indices(z.shape[1], 1)].mean(),
            np.median((z[1:] * z[:-1]).mean(axis=0)),
        ]

    real = statistics(np.load(shared / "data" / "degenhart2020.npz")["counts"])
    made = statistics(bin_recording(Simulation(Setup("center-out", 250, 192)), 45 * MS).counts)
    np.testing.assert_allclose(made, real, rtol=0.15)
    assert made[3] == pytest.approx(real[3], abs=0.04)


@pytest.mark.slow
def test_ndf_and_fit_kf_master_the_grid_and_permuted_dynamics_do_not(tmp_path):
    reaches = [Simulation(Setup("center-out", 500, 192))]
    ndf = fit_offline("ndf", reaches)
    ndf.save(tmp_path / "ndf")
    control = {"init": tmp_path / "ndf", "iterations": 0, "permute": 0}
    intact, permuted = on_the_grid(ndf), on_the_grid(fit_offline("ndf", reaches, control))
    assert intact["success_rate"] >= 0.9
    assert permuted["bits_per_s"] < intact["bits_per_s"] / 2
    assert on_the_grid(fit_offline("fit-kf", reaches))["success_rate"] >= 0.9


@pytest.mark.slow
def test_watching_and_assist_alone_give_a_working_decoder():
    result = calibrate_simulated(cortex="ideal", decoder="refit-kf")
    assert not any(stage.task.by_hand for stage in result.stages)
    assert on_the_grid(result.model)["success_rate"] >= 0.9


def test_a_model_of_another_array_fails():
    result = Simulation(Setup("grid", 30, array=1), simulated_model()).run()
    assert result["success_rate"] < 0.3


@pytest.mark.parametrize("bin_ms", [1, 7, 15, 100])
def test_the_recorded_crossings_decode_to_the_very_cursor_that_was_shown(bin_ms):
    model = simulated_model("fit-kf", 48, bin_ms)
    model = type(model)(model.meta.model_copy(update={"center": [0.0, 0.0]}), model.arrays)
    simulation = Simulation(Setup("radial8", 4, 48), model)
    blocks = list(simulation.blocks())
    shown = np.vstack([s.values for block in blocks for s in block.behavior if s.name == "cursor"])
    again = decode(model, bin_recording(simulation, bin_ms * MS), OutputSettings(**TASK_OUTPUT))
    np.testing.assert_array_equal(again.position[:-1], shown[1:])
    assert np.ptp(shown) > 4
