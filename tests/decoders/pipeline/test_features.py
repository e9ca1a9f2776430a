"""Power through every cursor decoder, the guard, masks, adaptation and the loop."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.limits import MS
from spikeloop.decoders.registry import DECODERS
from spikeloop.lab.analysis.replaying import replay_recording
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.lab.reports import write_report
from spikeloop.simulation.recordings import SimulatedReaching

QUICK = {"ndf": {"states": 6, "iterations": 4}}
NETWORKS = {"steps": 40, "hidden": 16, "batch": 8}


@functools.cache
def day(unit=1.0, seconds=60):
    """Half of the channels' spikes show only in the power, which has no natural unit."""
    data = bin_recording(SimulatedReaching(48, seconds), 20 * MS)
    power = unit * np.random.default_rng(0).gamma(30, (100 + 40.0 * data.counts) / 30)
    return {"counts": data.counts * (np.arange(48) % 2), "power": power, "bin_s": 0.02} | {
        name: data.signals[name] for name in ("position", "velocity", "target")
    }


def recording(**changes):
    return api.Recording.from_arrays(**day() | changes, units="cm")


@functools.cache
def fitted(features, decoder="kalman"):
    return api.fit(decoder, recording(), features=features, split=0.8, **QUICK.get(decoder, {}))


def score(model, source=None, **options):
    return api.evaluate(model, source or recording(), split=0.8, **options).velocity_r2


@pytest.mark.parametrize("features", ["power", "both"])
@pytest.mark.parametrize(
    "decoder", sorted(set(DECODERS) - {"cycling", "cycling-speed", "steering", "gru", "mrnn"})
)
def test_each_linear_decoder_learns_from_power(decoder, features):
    if decoder == "refit-kf":
        model = api.fit(decoder, recording(), features=features, relabel="hand")
    else:
        model = fitted(features, decoder)
    decoded = model.decode(day()["counts"], power=day()["power"]).velocity[2400:]
    assert np.corrcoef(decoded.ravel(), day()["velocity"][2400:].ravel())[0, 1] > 0.5
    assert (model.features, model.channels) == (features, 48)


@pytest.mark.slow
@pytest.mark.parametrize(("decoder", "features"), [("gru", "both"), ("mrnn", "power")])
def test_the_networks_learn_from_power(decoder, features):
    options = NETWORKS | {"steps": 150}
    assert score(api.fit(decoder, recording(), features=features, split=0.8, **options)) > 0.3


def test_ndf_is_not_misled_by_spikes_that_show_in_both_features():
    hand = api.simulate("center-out", channels=48, trials=60, cortex="ideal").recording
    bins = api.bin(hand, 20)
    power = 50 + 90.0 * bins.counts + np.random.default_rng(0).normal(0, 9, bins.counts.shape)
    source = api.Recording.from_arrays(bins.counts, 0.02, power=power, velocity=bins.velocity)
    alone, both = (
        score(api.fit("ndf", source, features=features, split=0.8, iterations=15), source)
        for features in ("crossings", "both")
    )
    assert both > alone - 0.05


def test_both_beat_the_crossings_alone_and_the_unit_of_power_does_not_matter():
    assert score(fitted("both")) > score(fitted("crossings")) + 0.02
    for power in (1e-12 * day()["power"], (day()["power"] - 130) / 40):
        other = recording(counts=None, power=power)
        assert score(api.fit("kalman", other, split=0.8), other) == pytest.approx(
            score(fitted("power")), abs=1e-3
        )


def test_the_loop_a_stepper_and_a_saved_model_agree(tmp_path):
    fitted("both").save(tmp_path / "both.model")
    model, (counts, power) = (
        api.load_model(tmp_path / "both.model"),
        map(day().get, ("counts", "power")),
    )
    decoded, stepper = model.decode(recording()).velocity, model.stepper()
    replayed = replay_recording(recording()._source, model._model, keep=True)[1]["velocity"]
    np.testing.assert_array_equal(replayed.whole(), decoded)
    stepped = [stepper.step(*row).velocity for row in zip(counts[:50], power, strict=False)]
    np.testing.assert_array_equal(stepped, decoded[:50])
    recording().save(tmp_path / "day.mcap")
    assert "Drift" in " ".join(
        write_report([tmp_path / "day.mcap", tmp_path / "both.model"], tmp_path / "r.html")
    )


@pytest.mark.parametrize("features", ["power", "both"])
def test_the_guard_leaves_sound_power_alone_and_holds_on_silence_and_artefacts(features):
    model, counts = fitted(features), day()["counts"]
    np.testing.assert_array_equal(
        *(model.decode(recording(), guard=guard).velocity for guard in (True, False))
    )
    for factor in (0, 1000):
        power = day()["power"].copy()
        power[1000:1100] *= factor
        decoded = model.decode(counts * (power > 0), power=power)
        assert decoded.held[1005:1100].all() and not decoded.held[1200:].any()


def test_a_masked_unknown_or_runaway_channel_costs_little():
    power = day()["power"].copy()
    power[2000:, 3], power[2000:, 8] = np.nan, 1e9
    usual, damaged = score(fitted("both")), recording(power=power)
    assert score(fitted("both"), damaged) > usual - 0.05
    assert score(fitted("both"), damaged, mask=[3, 8]) == score(fitted("both"), mask=[3, 8])
    assert score(fitted("power"), drop_top=10) < score(fitted("power"))


def test_adaptation_follows_power_whose_noise_floor_has_moved():
    moved = recording(power=day()["power"] + np.random.default_rng(0).normal(0, 30, 48).clip(-40))
    usual = score(fitted("power"))
    assert score(fitted("power"), moved) < usual - 0.1
    assert score(fitted("power"), moved, adapt="auto") > usual - 0.05


def test_a_session_whose_bins_are_offset_is_cut_at_their_edges(tmp_path):
    source = recording()._source
    later = SimpleNamespace(
        name="later",
        info=source.info.model_copy(update={"resolution_ns": 0}),
        blocks=lambda: (block.shifted(15 * MS) for block in source.blocks()),
    )
    write_session(later, tmp_path / "day.mcap")
    model, session = fitted("both"), api.read(tmp_path / "day.mcap")
    np.testing.assert_array_equal(api.bin(session, 20).power, day()["power"].astype("f4"))
    replayed = replay_recording(session._source, model._model, keep=True)[1]["velocity"]
    np.testing.assert_array_equal(replayed.whole(), model.decode(recording()).velocity)
    assert api.fit("ole", session, features="power").bin_s == 0.02
    with pytest.raises(api.InputError, match=r"power of .* is already binned at 20 ms"):
        api.fit("ole", session, features="power", bin_ms=15)


def test_features_that_are_not_there_are_refused():
    plain, power = recording(power=None), recording(counts=None)
    for attempt, words in (
        (lambda: api.fit("kalman", plain, features="both"), "has no power"),
        (lambda: api.evaluate(fitted("crossings"), power), "has no crossings"),
        (lambda: fitted("power").decode(day()["counts"]), "fitted on power"),
        (lambda: api.fit("cycling", power), "crossings alone"),
        (
            lambda: Simulation(
                Setup("grid", channels=fitted("power").channels), fitted("power")._model
            ),
            "has no power",
        ),
    ):
        with pytest.raises(api.InputError, match=words):
            attempt()


def test_real_rates_as_z_scores_decode_as_their_counts_do(shared):
    bins = api.bin(shared / "data" / "stevenson2011.mat")
    scores = (bins.counts - bins.counts.mean(axis=0)) / (bins.counts.std(axis=0) + 1e-9)
    sources = (
        api.Recording.from_arrays(
            bin_s=0.05, velocity=bins.velocity, position=bins.position, **each
        )
        for each in ({"counts": bins.counts}, {"power": scores})
    )
    counted, scaled = (api.evaluate(api.fit("wiener", s, split=0.8), s, split=0.8) for s in sources)
    assert scaled.velocity_r2 > counted.velocity_r2 - 0.01
    assert scaled.scores["held_bins"] == 0
