"""ole, pc-smooth, fit-kf and relabelling, against answers worked out another way."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from spikeloop.core.errors import InputError
from spikeloop.decoders.data import Binned
from spikeloop.decoders.intention import relabel
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITY
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import open_recording
from spikeloop.lab.options import EvaluateOptions
from support import fit_offline

MS = 1_000_000


@pytest.fixture(scope="module")
def reaches():
    return bin_recording(Simulation(Setup("center-out", 60, 24)), 20 * MS).valid_only()


def fit(name, data, **options):
    return train_decoder(name, data, find_decoder(name).options(**options))


def steps(model, counts, cursors):
    program, out = model.program(), np.zeros((len(counts), OUT_SIZE))
    for row in range(len(counts)):
        run_step(program.addresses, counts[row] * 1.0, np.append(cursors[row], 0), out[row])
    return out[:, VELOCITY : VELOCITY + 2]


@pytest.mark.parametrize(("name", "options"), [("ole", {}), ("pc-smooth", {"components": 5})])
def test_smoothing_decoders_equal_least_squares_on_filtered_counts(reaches, name, options):
    centred = reaches.counts - reaches.counts.mean(axis=0)
    axes = np.linalg.svd(centred, full_matrices=False)[2][: options.get("components")]
    kernel = np.exp(-0.5 * (np.arange(16) * 20 / 100) ** 2)
    design = np.c_[lfilter(kernel, 1, centred @ axes.T, axis=0), np.ones(len(centred))]
    velocity = reaches.velocity()
    known = np.isfinite(velocity[:, 0])
    expected = design @ np.linalg.lstsq(design[known], velocity[known])[0]
    model = fit(name, reaches, ridge=0, **options)
    np.testing.assert_allclose(steps(model, reaches.counts, 0 * expected), expected, atol=1e-5)


def test_fit_kf_equals_a_full_kalman_filter_whose_position_has_no_uncertainty(reaches):
    data = reaches.take(slice(1, -2))
    state = np.c_[relabel(data, "hand").kinematics(), np.ones(len(data))]
    velocity, counts = state[:, 2:4], data.counts * 1.0
    a, w = np.eye(5), np.zeros((5, 5))
    a[2:4, 2:4] = np.linalg.lstsq(velocity[:-1], velocity[1:])[0].T
    drift = velocity[1:] - velocity[:-1] @ a[2:4, 2:4].T
    w[2:4, 2:4] = drift.T @ drift / len(drift)
    c = np.linalg.lstsq(state, counts)[0].T
    q = np.cov((counts - state @ c.T).T, bias=True)
    q += (np.diag(q.diagonal()) - q) * data.channels / len(data)  # the documented shrinkage
    x, p, expected = np.eye(5)[4], np.zeros((5, 5)), []
    for y, cursor in zip(counts[:400], state[:, :2], strict=False):
        x, p = a @ x, a @ p @ a.T + w
        x[:2], p[:2], p[:, :2] = cursor, 0, 0
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + q)
        x, p = x + gain @ (y - c @ x), p - gain @ c @ p
        expected.append(x[2:4])
    found = steps(fit("fit-kf", data), counts[:400], state[:, :2])
    np.testing.assert_allclose(found[200:], expected[200:], atol=1e-6)


def moves(position, velocity, target):
    signals = {"position": position, "velocity": velocity, "target": target}
    arrays = {name: np.array(values, float) for name, values in signals.items()}
    return Binned.of(np.zeros((len(position), 1), np.uint8), 100 * MS, **arrays)


def test_relabelling_keeps_speed_aims_at_the_target_and_rests_inside_it():
    data = moves(
        position=[(0, 0), (6, 4), (5, 7), (5, 7)],
        velocity=[(5, 0), (3, -4), (9, 9), (1, 2)],
        target=[(6, 8), (6, 8), (6, 8), (np.nan, np.nan)],
    )
    expected = [(3, 4), (0, 5), (0, 0), (1, 2)]
    np.testing.assert_allclose(relabel(data, "hand", 2).velocity(), expected)


def steered(cursor, target, **signals):
    """The labels of a closed-loop block in 20 ms bins, beside a hand that goes elsewhere."""
    hand = np.full((len(target), 2), 7.0)
    signals |= {"cursor": cursor, "target": target, "position": hand, "velocity": hand}
    data = Binned.of(np.zeros((len(target), 1), np.uint8), 20 * MS, **signals)
    return relabel(data, "cursor").velocity()


def test_a_cursors_label_is_a_push_that_grows_with_the_distance_whatever_the_cursor_does():
    target = np.repeat([(12.0, 0), (0, 0), (0, 12)], 100, axis=0)
    cursor = np.repeat([(0.0, 0), (0, 2), (0, 12)], 100, axis=0)
    labels = steered(cursor, target)
    # A whole reach away, it would cover that in half a second. At a sixth, it is 7/12 of that.
    np.testing.assert_allclose(labels[[99, 199, 299]], [(24, 0), (0, -14), (0, 0)], atol=1e-6)


def test_the_subject_answers_a_new_target_only_after_a_reaction_time():
    target = np.repeat([(12.0, 0), (-12, 0), (12, 0)], 100, axis=0)
    labels = steered(0 * target, target)[:, 0]
    assert np.isnan(labels[:13]).all()
    assert (labels[100:108] > 0).all()
    assert np.isnan(labels[108:113]).all()
    assert (labels[113:200] < 0).all()


def test_a_cued_rest_is_no_push_but_a_mere_gap_between_targets_is_unknown():
    target = np.repeat([(12.0, 0), (np.nan, np.nan), (0, 0)], 100, axis=0)
    cursor = np.ones((300, 2))
    assert np.isnan(steered(cursor, target)[100:200]).all()
    assert not steered(cursor, target, click=np.zeros((300, 1)))[120:200].any()


def test_targets_in_a_shifted_frame_are_brought_back(reaches):
    signals = {**reaches.signals, "target": reaches.signals["target"] + (1.5, 30)}
    shifted = relabel(replace(reaches, signals=signals), "hand").velocity()
    aligned = relabel(reaches, "hand").velocity()
    assert np.nanmean(np.abs(shifted - aligned)) < 0.03 * np.nanmean(np.abs(aligned))


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("name", ["ole", "pc-smooth", "fit-kf", "refit-kf"])
def test_ordinary_flaws_do_not_fail_a_fit(reaches, name, dims):
    counts = reaches.counts.copy()
    counts[:, 0], counts[:, 1], counts[:, 2] = 0, 255, counts[:, 3]
    signals = {
        key: np.c_[reaches.signals[key], np.zeros(len(counts))][:, :dims]
        for key in ("position", "velocity", "target")
    }
    signals["position"][500:600] = signals["target"][900:1000] = np.nan
    data = replace(reaches, counts=counts, signals=signals, segment=np.arange(len(counts)) // 300)
    model = read_model(fit(name, data).file, name)
    decoded = decode(model, data).velocity
    assert np.corrcoef(decoded[5:-5, 0], signals["velocity"][5:-5, 0])[0, 1] > 0.5


def test_relabelling_without_targets_says_what_to_record(reaches):
    signals = {"position": reaches.signals["position"]}
    with pytest.raises(InputError, match="needs a position and a target"):
        fit("fit-kf", replace(reaches, signals=signals))


@pytest.mark.parametrize(("name", "least"), [("ole", 0.63), ("pc-smooth", 0.54), ("fit-kf", 0.45)])
def test_scores_on_a_real_recording(shared, name, least):
    recording = open_recording(shared / "data" / "stevenson2011.mat")
    model = fit_offline(name, [recording], split=0.8)
    assert evaluate(model, [recording], EvaluateOptions(0.8))["velocity_r2"] >= least
