"""What every fit gives: a decoder that steers, a held-out score, and no trace of an outlier."""

import functools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop import api
from spikeloop.decoders.data import Binned
from spikeloop.decoders.intention import relabel
from spikeloop.decoders.pipeline.instance import guard_params
from spikeloop.decoders.training import train_decoder, without_outlier_samples
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.protocol.recording import Samples
from spikeloop.simulation.recordings import SimulatedReaching
from support import fit_offline, refusal_of, spikeloop

QUICK = {
    "ndf": {"iterations": 3, "states": 6},
    "gru": {"steps": 3, "hidden": 4, "batch": 4},
    "mrnn": {"steps": 3, "hidden": 4, "batch": 4},
}
NETWORKS = [pytest.param(name, marks=pytest.mark.slow) for name in ("gru", "mrnn")]


class Edited:
    """A recording with some signals left out, or all of it marked as a block."""

    def __init__(self, recording, without=(), block=None):
        self.name, self.info = recording.name, recording.info
        self._blocks, self._without, self._block = list(recording.blocks()), without, block

    def blocks(self):
        mark = Samples(f"block/{self._block}", np.zeros(1, np.int64), np.ones((1, 1)))
        marks = [mark] if self._block else []
        for block in self._blocks:
            kept = [samples for samples in block.behavior if samples.name not in self._without]
            yield replace(block, behavior=kept + marks)
            marks = []


@functools.cache
def reaches():
    return api.Recording(Edited(SimulatedReaching(32, 100)))


@functools.cache
def arrays():
    bins = api.bin(reaches(), 20)
    return bins.counts.astype(int), bins.position, bins.velocity


@functools.cache
def watched():
    return Simulation(Setup("center-out", 40, assist=1)).recorded()


@pytest.mark.parametrize(
    "decoder", ["ole", "pc-smooth", "wiener", "kalman", "fit-kf", "refit-kf", "ndf", *NETWORKS]
)
def test_a_plain_fit_steers_with_the_very_decoder_of_a_fit_for_control(decoder, tmp_path):
    api.fit(decoder, reaches(), QUICK.get(decoder)).save(tmp_path / "plain.model")
    plain = api.load_model(tmp_path / "plain.model")
    control = api.fit(decoder, reaches(), QUICK.get(decoder), purpose="control")
    assert plain.for_steering().id == control.id
    first, second = (api.simulate("grid", each, trials=1, seed=1) for each in (plain, control))
    cursors = (api.bin(run.recording, 20).position for run in (first, second))
    np.testing.assert_array_equal(*cursors)


def test_recordings_get_the_decoder_that_follows_the_hand():
    model = api.fit("wiener", reaches(), split=0.8)
    alone = api.Model(fit_offline("wiener", [reaches()._source], split=0.8))
    np.testing.assert_array_equal(
        model.decode(reaches()).velocity, alone.decode(reaches()).velocity
    )
    assert api.evaluate(model, reaches()).scores == api.evaluate(alone, reaches()).scores
    assert model.describe()["steering_options"] == {"blend": 1, "lead_ms": 80}


def test_the_held_out_score_is_that_of_a_fit_without_the_end():
    counts, _, velocity = arrays()
    recording = api.Recording.from_arrays(counts, 0.02, velocity=velocity)
    held_out = api.fit("wiener", recording).describe()["held_out"]
    first = len(counts) - held_out["bins"]
    early = api.Recording.from_arrays(counts[:first], 0.02, velocity=velocity[:first])
    errors = api.fit("wiener", early).decode(counts).velocity[first:] - velocity[first:]
    expected = np.mean(1 - (errors**2).mean(axis=0) / velocity[first:].var(axis=0))
    assert held_out["bins"] == pytest.approx(0.15 * len(counts), abs=1)
    assert held_out["velocity_r2"] == pytest.approx(expected)


def test_the_end_that_is_held_out_is_that_of_the_trials():
    counts, _, velocity = arrays()
    idle_later = np.where(np.arange(len(counts))[:, None] < 3000, velocity, np.nan)
    model = api.fit("kalman", api.Recording.from_arrays(counts, 0.02, velocity=idle_later))
    assert model.describe()["held_out"]["bins"] == 450


def test_the_command_prints_the_held_out_score_and_what_was_left_out(tmp_path):
    counts, _, velocity = arrays()
    velocity = velocity.copy()
    velocity[1000] = 9999
    np.savez(tmp_path / "day.npz", counts=counts, velocity=velocity, bin_s=0.02)
    done = spikeloop("fit", "kalman", "day.npz", "-o", "a.model", cwd=tmp_path)
    shown = dict(line.split(maxsplit=1) for line in done.stdout.splitlines())
    score = api.load_model(tmp_path / "a.model").describe()["held_out"]["velocity_r2"]
    assert shown["held_out_r2"].startswith(f"{score:.3f} against the recorded movement")
    assert "wild_samples 1" in shown["left_out"]
    assert "at_s=[20.0]" in done.stderr
    assert not {"blend", "catching_up", "version"} & shown.keys()


@pytest.mark.parametrize("decoder", ["wiener", "kalman", "gated"])
def test_with_no_hand_the_label_is_the_intention_with_no_lead(decoder):
    model = api.fit(decoder, api.Recording(watched()))
    for each in (model, model.for_steering()):
        options = each.describe()["options"]
        assert [options[name] for name in ("relabel", "lead_ms", "blend")] == ["cursor", 0, 1]
        assert each.describe()["held_out"]["against"] == "the inferred intention"
    assert model.describe()["held_out"]["velocity_r2"] > 0.2


@pytest.mark.parametrize(
    ("decoder", "options", "without", "cause"),
    [
        ("kalman", {"relabel": "none"}, (), "learn from the last decoder's cursor"),
        ("kalman", {"blend": 0.9}, (), "learn from the last decoder's cursor"),
        ("kalman", {}, ("target",), "cursor but no targets"),
        ("kalman", {}, ("cursor",), "no position or velocity"),
        ("cycling", {}, (), "learns from the hand"),
    ],
)
def test_no_fit_learns_from_a_decoders_cursor(decoder, options, without, cause):
    with pytest.raises(api.InputError, match=cause):
        api.fit(decoder, api.Recording(Edited(watched(), without)), options)


def test_a_day_with_no_hand_is_relabelled_among_days_with_one():
    by_hand = bin_recording(Simulation(Setup("center-out", 20, seed=1)), 20_000_000)
    by_hand = replace(by_hand, signals={"position": by_hand.signals["position"]})
    closed = bin_recording(watched(), 20_000_000)
    meant = relabel(closed, "cursor")
    told = replace(closed, signals={name: meant.signals[name] for name in ("position", "velocity")})
    first, second = (train_decoder("ole", [by_hand, day]) for day in (closed, told))
    np.testing.assert_array_equal(first.arrays["weights"], second.arrays["weights"])
    options = FitSpec("ole").options_for("offline", closed_loop=[False, True])
    assert (options.blend, options.relabel) == (1, "none")


def test_days_without_the_block_are_passed_over():
    days = [Edited(watched(), block=name) for name in ("other", "wanted")]
    with capture_logs() as logs:
        model = api.fit("kalman", map(api.Recording, days), blocks="wanted", purpose="control")
    assert [day["blocks"] for day in model.describe()["training"]] == [["wanted"]]
    assert "without those blocks" in str(logs)


def spoilt(rows, columns, value, signal):
    counts, position, velocity = (each.copy() for each in arrays())
    if signal == "counts":
        counts[rows, columns] += np.random.default_rng(0).poisson(
            value, counts[rows, columns].shape
        )
    else:
        {"position": position, "velocity": velocity}[signal][rows, columns] = value
    movement = {"position": position} if signal == "position" else {"velocity": velocity}
    recording = api.Recording.from_arrays(counts, 0.02, **movement)
    return fit_offline("kalman", [recording._source])


HALF_A_SECOND = slice(2003, 2028)


@pytest.mark.parametrize(
    ("rows", "columns", "value", "signal"),
    [
        (2000, 0, 9999, "position"),
        (2000, 0, 40, "position"),
        (HALF_A_SECOND, 0, -9999, "position"),
        (2000, 1, 9999, "velocity"),
        (2000, 1, 400, "velocity"),
        (slice(None, None, 100), 1, 9999, "velocity"),
        (HALF_A_SECOND, slice(None), 8, "counts"),
        (HALF_A_SECOND, slice(None), 2, "counts"),
        (HALF_A_SECOND, slice(4), 8, "counts"),
        (2000, 3, 9999, "counts"),
    ],
)
def test_an_outlier_changes_neither_the_fit_nor_its_limits(rows, columns, value, signal):
    clean, model = spoilt(slice(0), 0, 0, signal), spoilt(rows, columns, value, signal)
    assert "left_out" not in clean.meta.training[0]
    assert model.meta.training[0]["left_out"]
    assert model.meta.peak_speed == pytest.approx(clean.meta.peak_speed, rel=0.02)
    for name in ("peak_total", "peak_rate_hz"):
        np.testing.assert_allclose(model.arrays[name], clean.arrays[name], rtol=0.2)
    assert np.abs(guard_params(model, ())).max() < 1.2 * np.abs(guard_params(clean, ())).max()
    ours, usual = (api.Model(each).decode(arrays()[0]).velocity for each in (model, clean))
    assert (ours - usual).std() < 0.05 * usual.std()


def test_an_artefact_in_the_power_is_left_out():
    counts, _, velocity = arrays()
    power = np.random.default_rng(0).normal(50 + 10 * counts, 5)
    power[HALF_A_SECOND] *= 100
    model = api.fit("kalman", api.Recording.from_arrays(power=power, bin_s=0.02, velocity=velocity))
    assert 0.5 <= model.describe()["training"][0]["left_out"]["artefacts_s"] < 1


def test_rare_movement_amid_rest_is_no_outlier():
    counts, _, velocity = arrays()
    still = np.random.default_rng(0).normal(0, 1e-9, velocity.shape)
    still[2000:2150] += velocity[2000:2150]
    model = fit_offline("kalman", [api.Recording.from_arrays(counts, 0.02, velocity=still)._source])
    assert "left_out" not in model.meta.training[0]


def test_a_pedal_angle_that_wraps_is_no_outlier():
    turning = Binned.of(np.zeros((9000, 1)), 1_000_000, position=np.arange(9000.0)[:, None] % 360)
    assert without_outlier_samples(turning)[1].any()
    assert not without_outlier_samples(turning, may_wrap=True)[1].any()


def test_the_api_prints_its_warnings():
    script = (
        "from spikeloop.core.log import log\n"
        "log.info('hidden')\n"
        "log.warning('the velocity is too large', times=10)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stderr == "spikeloop warning: the velocity is too large times=10\n"


def test_a_click_needs_a_click_signal_unless_holds_are_asked_for(tmp_path):
    write_session(reaches()._source, tmp_path / "day.mcap")
    command = "fit", "kalman", tmp_path / "day.mcap", "--click", "-o", tmp_path / "a.model"
    assert "--click-on-holds" in refusal_of(*command)
    assert not api.fit("kalman", reaches(), click_if_recorded=True, purpose="control").click
