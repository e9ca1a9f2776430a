"""Fitting on the recordings that labs have, and refusing those that cannot do."""

import functools
import runpy
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.decoders.cycling.bouts import find_pedalling
from spikeloop.decoders.cycling.options import CyclingOptions
from spikeloop.decoders.data import Binned, runs
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.offline import OfflineDecoder, decode
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.lab.analysis.cycling import PedalledPart, cycling_scores
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedCycling
from support.pedalling import (
    CHANNELS,
    DECODERS,
    altered,
    decode_counts,
    fit,
    held_out,
    model_of,
    resting_minutes,
    training,
)


def scores(model, data):
    return cycling_scores(model, [PedalledPart(data, decode(model, data).velocity)])


def assert_decodes(model, data=None):
    found = scores(model, held_out() if data is None else data)
    assert found["peak_correlation"] > 0.9
    assert found["initial_direction_accuracy"] > 0.85
    assert found["false_start_rate"] == 0


def with_signals(data, **signals):
    return replace(data, signals=signals)


def test_a_saved_model_decodes_other_trials():
    assert_decodes(read_model(model_of("cycling").file, "it"))


@pytest.mark.slow
def test_the_planes_are_oriented_so_that_both_directions_read_their_speed():
    data = held_out()
    decoded = decode(model_of("cycling-speed"), data).velocity
    bouts = [b for b in find_pedalling(data, CyclingOptions()).bouts if b.stop - b.start > 1900]
    assert {bout.sign for bout in bouts} == {1, -1}
    for bout in bouts:
        late = slice(bout.stop - 600, bout.stop - 300)
        assert decoded[late].mean() == pytest.approx(data.velocity()[late].mean(), abs=0.3)


@pytest.mark.slow
def test_the_reference_recording_is_decoded_as_well_as_in_the_paper(shared):
    draw = runpy.run_path(str(shared / "tools" / "cycling_session.py"))["draw"]

    def session(trials, cycles, seed):
        drawn = draw(shared / "data" / "russo2020_cousteau.mat", trials, cycles, 192, 0, seed)
        data = Binned.of(drawn["counts"], MS, velocity=drawn["velocity"])
        return replace(data, segment=drawn["trial"])

    recorded, unseen = session(50, [7], 0), session(50, [2, 4, 7], 1)
    found = scores(fit(recorded), unseen)
    assert found["bouts"] == 50
    assert found["peak_correlation"] >= 0.93
    assert found["lag_ms"] <= 120
    assert found["initial_direction_accuracy"] >= 0.94
    assert found["false_start_rate"] == 0
    # Real starts lie within the planes, where a fit for any angle must not discard them.
    for_control = scores(fit(recorded, **CyclingOptions.to_control({})), unseen)
    assert for_control["initial_direction_accuracy"] >= 0.94


@functools.cache
def fit_for_control():
    return fit(training(), **CyclingOptions.to_control({}))


def test_a_fit_for_control_goes_the_right_way_at_once_and_without_a_break_from_any_angle():
    ride = Simulation(Setup("cycling", 45, CHANNELS, seed=1), fit_for_control())
    data = bin_recording(ride, MS)
    velocity = decode(fit_for_control(), data).velocity
    signs = [bout.sign for bout in find_pedalling(data, CyclingOptions()).bouts]
    starts = runs(velocity[:, 0] != 0)[:, 0]
    assert len(starts) == len(signs)
    assert np.mean(np.sign(velocity[starts, 0]) == signs) > 0.9


@pytest.mark.slow
def test_a_fit_for_control_starts_sooner_and_the_right_way_from_any_pedal_angle():
    plain, control = (
        evaluate(model, [Simulation(Setup("cycling", 36, CHANNELS, seed=1), model)])
        for model in (model_of("cycling"), fit_for_control())
    )
    assert control["initial_direction_accuracy"] > plain["initial_direction_accuracy"] + 0.1
    assert control["lag_ms"] < plain["lag_ms"] - 25


@pytest.mark.slow
def test_ten_minutes_of_rest_give_no_movement_at_all():
    models = *map(model_of, DECODERS), fit_for_control()
    running = [
        OfflineDecoder(m.motion, DecoderInstance(m), [0.0], OutputSettings()) for m in models
    ]
    for counts in resting_minutes(10):
        for second in np.split(counts, 60):
            for decoding in running:
                decoded = decoding.steps(second.astype(float))
                assert not decoded.velocity.any()
                assert not decoded.position.any()


@pytest.mark.parametrize("decoder", DECODERS)
def test_an_array_that_dies_in_a_bout_stops_the_movement(decoder):
    data = held_out()
    bout = max(find_pedalling(data, CyclingOptions()).bouts, key=lambda b: b.stop - b.start)
    counts, dead = data.counts[: bout.start + 8000].copy(), bout.start + 1500
    counts[dead:] = 0
    velocity = decode_counts(model_of(decoder), counts).velocity
    assert velocity[dead]
    assert not velocity[dead + 200 :].any()


def test_bouts_are_found_without_trials_and_only_whole_ones_count():
    pieces = [(2, 900), (0, 500), (2, 1000), (0, 100), (2, 1000), (0, 500), (-1, 300), (0, 500)]
    pieces += [(-2, 600), (np.nan, 100), (-2, 600), (0.1, 400), (0, 100), (2, 900)]
    velocity = np.repeat(*zip(*pieces, strict=True))[:, None]
    data = Binned.of(np.zeros((len(velocity), 1)), MS, velocity=velocity)
    assert find_pedalling(data, CyclingOptions()).bouts == [(1400, 3500, 1), (4800, 6100, -1)]


def test_faulty_channels_gaps_and_breaks_do_not_spoil_a_fit():
    def spoil(data):
        counts = data.counts.copy()
        counts[:, 0], counts[:, 1], counts[:, 2] = 0, 1, counts[:, 3]
        return replace(data, counts=counts)

    data = spoil(training())
    signals = {name: data.signals[name].copy() for name in ("position", "velocity")}
    for values in signals.values():
        values[20_000:23_000] = values[::997] = np.nan
    valid = np.arange(len(data)) // 500 != 120
    data = replace(data, signals=signals, valid=valid, segment=np.arange(len(data)) // 40_000)
    assert_decodes(fit(data), spoil(held_out()))


def test_a_wrapping_angle_in_degrees_is_enough():
    model = fit(
        with_signals(training(), position=training().signals["position"] * 360 % 360),
        units_per_cycle=360,
    )
    assert model.arrays["forward_speed"] == pytest.approx(720, rel=0.15)
    assert_decodes(model, with_signals(held_out(), velocity=360 * held_out().velocity()))


def test_wider_bins_keep_the_time_constants():
    model = fit(bin_recording(SimulatedCycling(192, 110), 20 * MS))
    assert model.arrays["p_stop"] == pytest.approx(0.004, rel=0.01)
    assert (model.arrays["init_bins"], model.arrays["early_bins"]) == (9, 10)
    assert_decodes(model, bin_recording(SimulatedCycling(192, 45, seed=1), 20 * MS))


def test_bouts_that_start_at_unknown_angles_are_aligned_by_their_activity():
    data = training()
    velocity = data.velocity().copy()
    for number, bout in enumerate(find_pedalling(data, CyclingOptions()).bouts):
        turns = np.cumsum(np.abs(velocity[bout.rows, 0])) / 1000
        angle = bout.sign * data.signals["position"][bout.start, 0]
        velocity[bout.rows][turns < (number / 4 - angle) % 1] = 0  # as if it began there
    with capture_logs() as logs:
        model = fit(with_signals(data, velocity=velocity))
    assert any("aligned by their neural phase" in entry["event"] for entry in logs)
    assert (
        model.arrays["plane_variance"].min()
        > 0.8 * model_of("cycling").arrays["plane_variance"].min()
    )


def test_activity_without_a_rotation_is_warned_of():
    data, rng = training(), np.random.default_rng(0)
    rates = np.where(data.velocity() != 0, rng.uniform(0.01, 0.06, 64), 0.025)
    with capture_logs() as logs:
        fit(replace(data, counts=(rng.random(rates.shape) < rates).astype(np.uint8)))
    assert any("capture little of the variance" in entry["event"] for entry in logs)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (np.abs, "0 backward bouts.*record about 25 bouts"),
        (lambda v: np.where(np.arange(len(v))[:, None] < 30_000, v, 0), "needs 8 of each; record"),
        (lambda v: np.where(np.abs(v) < 0.1, np.nan, v), "rests .* for only 0.0 s.*rest between"),
        (lambda v: 360 * v, "--units-per-cycle"),
        (lambda v: np.hstack([v, v]), "2 dimensions"),
    ],
)
def test_an_unfit_recording_is_told_what_to_record(change, complaint):
    with pytest.raises(InputError, match=complaint):
        fit(with_signals(training(), velocity=change(training().velocity())))


def test_spikes_that_have_nothing_to_do_with_the_pedal_are_refused():
    shuffled = np.random.default_rng(0).permutation(training().counts[:, :24])
    with pytest.raises(InputError, match="share a clock"):
        fit(replace(training(), counts=shuffled))


@pytest.mark.parametrize("decoder", DECODERS)
def test_a_model_with_an_array_of_the_wrong_shape_is_refused(decoder):
    model = model_of(decoder)
    for name in ("projection", "offset", "highpass", "transition", "momenta", "initials", "p_stop"):
        with pytest.raises(InputError, match="not a usable model"):
            read_model(altered(model, **{name: model.arrays[name][..., :-1]}).file, "it")
