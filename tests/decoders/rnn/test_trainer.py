"""Training small networks on simulated reaches."""

import weakref
from dataclasses import replace

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.rnn.batches import Batches
from spikeloop.decoders.rnn.corpus import open_corpus
from spikeloop.decoders.rnn.options import RnnOptions
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.evaluation import r_squared
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

BIN_NS = 50_000_000
SMALL = {"hidden": 16, "steps": 150, "batch": 16, "learning_rate": 0.02}
UNPERTURBED = {"sigma_trial": 0, "sigma_electrode": 0, "dropout": 0, "electrode_loss": 0}


@pytest.fixture(scope="module")
def data():
    return bin_recording(SimulatedReaching(32, 100), BIN_NS)


@pytest.fixture(scope="module")
def unseen():
    return bin_recording(SimulatedReaching(32, 40, seed=1), BIN_NS)


@pytest.fixture(scope="module")
def models(data):
    return {name: fit(name, data) for name in ("mrnn", "gru")}


def fit(name, data, progress=lambda *_: None, checkpoint=None, **options):
    options = find_decoder(name).options(**SMALL | options)
    return train_decoder(name, data, options, progress=progress, checkpoint=checkpoint)


def score(model, data):
    return np.mean(r_squared(data.velocity(), decode(model, data).velocity))


@pytest.mark.parametrize("name", ["mrnn", "gru"])
@pytest.mark.slow
def test_a_network_learns_to_decode_new_reaches(name, models, unseen):
    assert score(models[name], unseen) > 0.55
    assert models[name].meta.blend == pytest.approx(0.99 ** (50 / 20))


@pytest.mark.slow
def test_hessian_free_learns(data, unseen):
    model = fit("mrnn", data, optimizer="hessian-free", steps=15, batch=64)
    assert score(model, unseen) > 0.5


@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_very_same_model(models, data, tmp_path):
    def interrupt(stage, done, total):
        if done == 70:
            raise KeyboardInterrupt

    checkpoint, steps = tmp_path / "checkpoint", []
    with pytest.raises(KeyboardInterrupt):
        fit("gru", data, interrupt, checkpoint)
    with pytest.raises(InputError, match="other recordings, options"):
        fit("gru", data, checkpoint=checkpoint, seed=1)
    resumed = fit("gru", data, lambda stage, done, total: steps.append(done), checkpoint)
    assert steps == list(range(61, 151))
    assert resumed.file == models["gru"].file
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.raises(InputError, match="not a usable checkpoint"):
        fit("gru", data, checkpoint=checkpoint)


@pytest.mark.slow
def test_a_warm_start_that_only_gets_worse_keeps_its_first_snapshot(models, data, tmp_path):
    earlier, path = models["gru"], tmp_path / "earlier.model"
    earlier.save(path)
    model = fit("gru", data, init=path, learning_rate=1, steps=5)
    errors = model.arrays["held_out_error.kinematics"]
    before_rounding = earlier.arrays["held_out_error.kinematics"].min()
    assert errors[0] == pytest.approx(before_rounding, rel=0.01)
    assert errors[1:].min() > errors[0]
    assert (decode(model, data).velocity == decode(earlier, data).velocity).all()
    with pytest.raises(InputError, match="give --init a model of mrnn"):
        fit("mrnn", data, init=path)


@pytest.mark.slow
def test_bad_channels_gaps_and_a_lone_velocity_do_no_harm(data, unseen):
    def messy(day):
        extra = np.zeros((len(day), 3), np.uint8)
        extra[:, 1], extra[:, 2] = 255, day.counts[:, 0]
        signals = {"velocity": day.velocity()[:, :1].copy()}
        signals["velocity"][300:400] = np.nan
        return replace(day, counts=np.hstack([day.counts, extra]), signals=signals)

    model = fit("mrnn", [messy(data), messy(data).take(slice(3)), messy(data).take(slice(0))])
    later = messy(unseen)
    later.counts[:, -3] = 50  # the silent channel wakes up
    assert (model.meta.dims, model.meta.blend) == (1, 1)
    assert score(model, later) > 0.5


@pytest.mark.slow
def test_days_are_let_go_one_by_one_and_all_count_in_the_metadata(data):
    seen, most_alive = [], []

    def days():
        for day in range(8):
            counts = data.counts + np.uint8(day)
            seen.append(weakref.ref(counts))
            most_alive.append(sum(ref() is not None for ref in seen))
            yield replace(data, counts=counts)

    model = fit("gru", days(), steps=1)
    assert max(most_alive) <= 2
    np.testing.assert_allclose(model.arrays["mean_counts"], data.counts.mean(axis=0) + 3.5)
    assert (model.arrays["peak_rate_hz"] > 7 / data.bin_s).all()


def test_minibatches_span_the_days_and_leave_out_warm_up_and_held_out_bins():
    def day(number):
        place = np.column_stack([np.full(400, number), np.arange(400)]).astype(float)
        return Binned.of(np.arange(400, dtype=np.uint16)[:, None] % 3, BIN_NS, velocity=place)

    def scored_places(batch):
        places = (batch.targets * scales["output_scale"] + scales["output_mean"])[..., 2:].round()
        return places[batch.scored]

    options = RnnOptions(batch=16, **UNPERTURBED)
    with open_corpus(map(day, range(8)), options.warmup_s) as corpus:
        scales = corpus.scales()
        batches = Batches(corpus, scales, options)
        drawn, held_out = [batches.for_step(step) for step in range(20)], batches.held_out()
        other_seed = Batches(corpus, scales, options.model_copy(update={"seed": 1})).for_step(0)
    for batch in drawn:
        assert not batch.scored[:, :10].any() and batch.scored[:, 10:].all()
        assert set(scored_places(batch)[:, 0]) == set(range(8))
        assert scored_places(batch)[:, 1].max() < 360
    assert scored_places(held_out).tolist() == [[d, t] for d in range(8) for t in range(360, 400)]
    assert (other_seed.targets != drawn[0].targets).any()


def test_dropout_hides_its_share_of_the_inputs_and_keeps_their_mean(data):
    with open_corpus([data], 0.5) as corpus:
        plain, dropped = (
            Batches(corpus, corpus.scales(), RnnOptions(**UNPERTURBED | {"dropout": share}))
            .for_step(0)
            .inputs
            for share in (0, 0.3)
        )
    assert (dropped == 0).mean() == pytest.approx(0.3, abs=0.01)
    assert (dropped / plain).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: replace(data, signals={}), "no position or velocity"),
        (lambda data: data.take(slice(50)), "longer recording"),
        (lambda data: replace(data, counts=data.counts * 0), "no channel's counts"),
        (lambda data: replace(data, signals={"velocity": data.velocity() * 0}), "never changes"),
    ],
)
def test_hopeless_data_is_refused_with_its_cause(spoil, message, data):
    with pytest.raises(InputError, match=message):
        fit("mrnn", spoil(data))


@pytest.mark.parametrize("name", ["mrnn", "gru"])
@pytest.mark.slow
def test_a_model_with_a_weight_of_the_wrong_shape_is_refused(name, models):
    model = models[name]
    for key in [
        key for key in model.arrays if "." in key and not key.startswith(("held_out", "chosen"))
    ]:
        damaged = Model(model.meta, {**model.arrays, key: model.arrays[key][..., :-1]})
        with pytest.raises(InputError, match="not a usable model"):
            read_model(damaged.file, "m")


def batch_of(data, **options):
    with open_corpus([data], 0.5) as corpus:
        scales = corpus.scales()
        return Batches(corpus, scales, RnnOptions(**UNPERTURBED, **options)).for_step(0), scales


def test_snippets_are_short_pieces_of_the_recording_with_their_own_counts(data):
    clock = np.arange(len(data), dtype=float)[:, None]
    batch, scales = batch_of(replace(data, signals={"velocity": clock}), snippets=True)
    rows = np.rint(batch.targets[..., 1] * scales["output_scale"][1] + scales["output_mean"][1])
    counts = batch.inputs / scales["input_gain"] + scales["input_mean"]
    np.testing.assert_allclose(
        counts[batch.scored], data.counts[rows[batch.scored].astype(int)], atol=1e-4
    )
    assert 0.4 < rows.size / (np.diff(rows) != 1).sum() * data.bin_s < 0.7


def test_displacing_adds_only_what_another_position_would(data):
    (plain, scales), (moved, _) = batch_of(data), batch_of(data, displace=2)
    added = (moved.inputs - plain.inputs) / scales["input_gain"]
    design = np.column_stack([data.kinematics(), np.ones(len(data))])[10:-1]
    by_position = np.linalg.lstsq(design, data.counts[10:-1])[0][:2]
    places = np.linalg.lstsq(by_position.T, added[:, 0].T)[0].T
    np.testing.assert_allclose(
        added, np.broadcast_to((places @ by_position)[:, None], added.shape), atol=0.04
    )
    assert places.std() == pytest.approx(2 * design[:, :2].std(), rel=0.3)
    np.testing.assert_array_equal(moved.targets, plain.targets)


def test_offsets_shift_each_channel_for_a_whole_window(data):
    added = batch_of(data, sigma_offset=0.3)[0].inputs - batch_of(data)[0].inputs
    assert np.ptp(added, axis=1).max() < 1e-5
    assert added.std() == pytest.approx(0.3, rel=0.1)


def test_mixup_blends_counts_and_movement_alike_and_never_across_a_break(data):
    linear = replace(data, signals={"velocity": data.counts[:, :2].astype(float)})
    (plain, _), (mixed, _) = batch_of(linear), batch_of(linear, mixup=1)
    assert (plain.inputs != mixed.inputs).mean() > 0.3
    ours = mixed.targets[mixed.scored][:, 2:]
    np.testing.assert_allclose(ours, mixed.inputs[mixed.scored][:, :2], atol=0.02)
    trials = replace(linear, segment=np.arange(len(data)) // 20)
    assert (batch_of(trials, mixup=1)[0].inputs == batch_of(trials)[0].inputs).all()
