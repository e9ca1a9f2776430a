"""Making a model of a network that was trained elsewhere."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import FIRST_DIMS, MAX_CHANNELS, MAX_DIMS, SECOND, bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.baseline import Probe
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.network.graph import Graph
from spikeloop.decoders.pipeline.features import (
    as_inputs,
    channel_statistics,
    fit_scale,
    inverse_scale,
    unknown_statistics,
)
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.model_file import ModelMeta
from spikeloop.decoders.registry import NETWORK
from spikeloop.decoders.validation_trace import FITTED, validation_trace, with_validation_trace
from spikeloop.protocol.names import CROSSINGS, parse_names
from spikeloop.protocol.recording import Recording
from ..formats.binning import bin_recording
from ..options import NetworkOptions
from .evaluation import mean_r_squared
from .training_set import source_of, warn_if_short, without_outliers

SCALING = "input_mean", "input_std", "output_mean", "output_std"

_MIN_BINS = 100  # of a recording
_MAX_PROBE_BINS = 20_000  # at the end of a recording, on which the network is run
# With no recording, peak speed is found on stretches of counts with a random rate per channel.
_STRETCHES = 60
_STRETCH_BINS = 50
_MEAN_RATES_HZ = (2.0, 100.0)


def network_model(
    graph: Graph,
    name: str,
    options: NetworkOptions,
    scaling: Mapping[str, Floats],
    recording: Recording | None,
) -> Model:
    """Make a model whose velocities are the network's outputs. `recording` shows its usual input.

    `scaling` maps names in SCALING to one number, or to one for each input or each output.
    """
    arrays = _with_outputs(_scaled(graph.arrays(), scaling), options.outputs)
    features = options.features or CROSSINGS
    dims = len(arrays["outputs"])
    if features == CROSSINGS and graph.channels > MAX_CHANNELS:
        raise InputError(
            f"it takes {graph.channels} channels; pass --window if those are past bins"
        )
    meta = ModelMeta(
        decoder=NETWORK,
        channels=graph.channels,
        bin_ns=bin_ns_from_ms(options.bin_ms),
        dims=dims,
        blend=1,
        center=[0.0] * dims,
        peak_speed=1,
        units=options.units,
        features=features,
        dim_names=parse_names(options.dim_names, dims) if options.dim_names else [],
        knows_channels=recording is not None,
        options={"source": name, "layers": graph.summary, "window": graph.window},
    )
    if recording is None:
        log.warning("with no --recording, the guard and adaptation cannot work for this model")
        model = _checked(Model(meta, {**arrays, **unknown_statistics(graph.channels)}), name)
        return _with_speeds(model, _probe(model, _random_counts(model)), options.peak_speed)
    data = bin_recording(recording, meta.bin_ns, (), features != CROSSINGS)
    data, left_out = without_outliers(data, recording.name)
    data = data.valid_only()
    if len(data) < _MIN_BINS:
        raise InputError(f"{recording.name} has only {len(data)} bins of input; give a longer one")
    warn_if_short(len(data) * data.bin_s)
    model, data = _with_statistics(Model(meta, arrays), data)
    model = model.with_meta(training=[source_of(recording, data, (), left_out)])
    model = _checked(model, name)
    data = data.take(slice(-_MAX_PROBE_BINS, None))
    decoded = _probe(model, data.counts)
    model = _with_speeds(model, decoded, options.peak_speed)
    return _with_movement(model, data, decoded, recording)


def _scaled(arrays: dict[str, Floats], scaling: Mapping[str, Floats]) -> dict[str, Floats]:
    """Fold in the scaling: (x - input_mean) / input_std in, y × output_std + output_mean out."""
    if unknown := scaling.keys() - set(SCALING):
        name = next(iter(unknown))
        raise InputError(f"the scaling has an array {name!r}; {suggest(name, SCALING)}")
    found = {}
    for name in SCALING:
        size = len(arrays[f"{name.partition('_')[0]}_gain"])
        given = np.ravel(scaling.get(name, 1.0 if name.endswith("std") else 0.0)).astype(np.float64)
        if given.size not in (1, size) or not np.isfinite(given).all():
            raise InputError(f"the scaling's {name} is not {size} finite numbers; correct it")
        found[name] = np.resize(given, size)
    # A channel that never varied taught the network nothing.
    with np.errstate(all="ignore"):  # a model that is not finite is refused once it is made
        gain = (found["input_std"] != 0) / np.where(found["input_std"], found["input_std"], 1)
        offset = -gain * found["input_mean"]
    return arrays | {
        "input_gain": gain,
        "input_offset": offset,
        "output_gain": found["output_std"],
        "output_offset": found["output_mean"],
    }


def _with_outputs(arrays: dict[str, Floats], outputs: str | list[int] | None) -> dict[str, Floats]:
    if isinstance(outputs, str):
        try:
            outputs = [int(each) for each in outputs.split(",")]
        except ValueError:
            raise InputError(f"--outputs is {outputs!r}; give numbers from 0, as in 2,3") from None
    count = len(arrays["outputs"])
    indices = list(range(count) if outputs is None else outputs)
    if not (0 < len(indices) <= MAX_DIMS and all(0 <= output < count for output in indices)):
        raise InputError(
            f"the network has {count} outputs, counted from 0; name the 1 to {MAX_DIMS} that are "
            "the velocity, as in --outputs 0,1"
        )
    return arrays | {name: arrays[name][indices] for name in arrays if name.startswith("output")}


def _with_statistics(model: Model, data: Binned) -> tuple[Model, Binned]:
    """Add the channels' statistics to the model. Also returns the data as the model's inputs."""
    arrays = dict(model.arrays)
    features = model.meta.features
    if features != CROSSINGS:
        scale = fit_scale(data, False)
        data = as_inputs(data, features, scale)
        gain, offset = inverse_scale(scale, data.counted)
        arrays |= scale
        arrays["input_floor"] = (arrays["input_floor"] - offset) / np.where(gain, gain, 1)
        arrays["input_offset"] = arrays["input_offset"] + arrays["input_gain"] * offset
        arrays["input_gain"] = arrays["input_gain"] * gain
    data.informative_channels()  # it refuses a recording with none
    arrays |= channel_statistics(data)
    usual = arrays["mean_counts"] * arrays["input_gain"] + arrays["input_offset"]
    arrays["first_window"] = np.tile(usual, (len(arrays["first_window"]), 1))
    return Model(model.meta, arrays).with_thresholds(data.thresholds), data


def _checked(model: Model, source: str) -> Model:
    """Read the model back from its bytes, so that it passes the checks of loading."""
    try:
        return read_model(model.file, source)
    except InputError as error:
        cause = str(error).rpartition(";")[0]
        raise InputError(f"{cause}; check its weights, or train a smaller network") from None


def _random_counts(model: Model) -> Floats:
    rng = np.random.default_rng(0)
    shape = (_STRETCHES, model.meta.channels)
    rates_hz = np.geomspace(*_MEAN_RATES_HZ, _STRETCHES)[:, None] * rng.exponential(size=shape)
    return rng.poisson(rates_hz.repeat(_STRETCH_BINS, axis=0) * model.meta.bin_ns / SECOND) * 1.0


def _probe(model: Model, counts: Any) -> Floats:
    decoded = Probe(model).outputs(counts)
    if not (np.abs(decoded) < 1e30).all():
        raise InputError(
            "the network's output is not finite on ordinary counts; check its scaling, and give a "
            "--recording like those that it was trained on"
        )
    return decoded


def _with_speeds(model: Model, decoded: Floats, peak_speed: float | None) -> Model:
    """Set the model's peak speeds, from which the daemon's speed limit follows."""
    fastest = float(np.linalg.norm(decoded, axis=1).max())
    if not (peak_speed or fastest):
        raise InputError("the network's output is always zero; check that it was trained")
    by_dim = not peak_speed and (model.meta.dim_names or model.meta.dims > FIRST_DIMS)
    speeds = np.abs(decoded).max(axis=0).tolist() if by_dim else []
    update = {"peak_speed": peak_speed or fastest, "peak_speeds": speeds}
    return replace(model, meta=model.meta.model_copy(update=update))


def _with_movement(model: Model, data: Binned, decoded: Floats, recording: Recording) -> Model:
    """Add the recording's units, names, centre and score, if it moves in the same dimensions."""
    meta = model.meta
    position = data.position()
    info = recording.info
    if position is None and "velocity" not in data.signals:
        return model
    if (dims := data.velocity().shape[1]) != meta.dims:
        log.warning(
            "the network was not scored, since the recording moves in other dimensions; pick the "
            "same ones with --outputs, or with `import --position` and `--velocity`",
            network=meta.dims,
            recording=dims,
        )
        return model
    score = None
    with suppress(InputError):  # a decoder's cursor with no targets says nothing of intention
        score = mean_r_squared(labelled(data).velocity(), decoded)
    if score is not None and score < 0:
        log.warning(
            "the network does worse on this recording than standing still; check --bin-ms, the "
            "scaling, the units and the order of the layers",
            velocity_r2=round(score, 2),
        )
    update: dict[str, Any] = {
        "units": meta.units or info.units,
        "dim_names": meta.dim_names or list(info.dim_names),
    }
    update["training"] = [meta.training[0] | {"velocity_r2": score}]
    if position is not None and finite_rows(position).any():
        update["center"] = position[finite_rows(position)].mean(axis=0).tolist()
    model = replace(model, meta=meta.model_copy(update=update))
    if score is None:
        return model
    return with_validation_trace(model, FITTED, validation_trace(model, data))
