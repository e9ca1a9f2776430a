"""Making a model of a network that was trained elsewhere."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import FIRST_DIMS, MAX_CHANNELS, SECOND, bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.baseline import Probe
from spikeloop.decoders.click import ClickMeta
from spikeloop.decoders.click.step import RELEASE_BELOW
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.network import DECODER, kinds
from spikeloop.decoders.network.graph import NO_LIMIT
from spikeloop.decoders.network.lowering import live_layers, network_arrays
from spikeloop.decoders.pipeline.features import (
    as_inputs,
    channel_statistics,
    fit_scale,
    inverse_scale,
    unknown_statistics,
)
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.model_file import ModelMeta
from spikeloop.decoders.pipeline.program import P_CLICK, VELOCITIES
from spikeloop.decoders.registry import NETWORK
from spikeloop.decoders.validation_trace import FITTED, validation_trace, with_validation_trace
from spikeloop.protocol.names import CROSSINGS, parse_names
from spikeloop.protocol.recording import Recording
from ..formats.binning import bin_recording
from ..formats.networks import Network
from ..options import NetworkOptions
from .evaluation import mean_r_squared
from .network_outputs import Outputs, Roles, roles_of
from .training_set import source_of, warn_if_short, without_outliers

SCALING = "input_mean", "input_std", "output_mean", "output_std"

_LINEAR_KINDS = kinds.SCALE, kinds.ADD, kinds.LINEAR, kinds.SUM, kinds.DELAY
_MAX_CLICKING_SHARE = 0.5  # of a recording's bins
_MIN_BINS = 100  # of a recording
_MAX_PROBE_BINS = 20_000  # at the end of a recording, on which the network is run
# With no recording, peak speed is found on stretches of counts with a random rate per channel.
_STRETCHES = 60
_STRETCH_BINS = 50
_MEAN_RATES_HZ = (2.0, 100.0)


def network_model(
    network: Network,
    name: str,
    options: NetworkOptions,
    scaling: Mapping[str, Floats],
    recording: Recording | None,
) -> Model:
    """Make a model that gives the network's outputs. `recording` shows its usual input.

    `scaling` maps names in SCALING to one number, or to one for each input or each output.
    """
    graph = network.graph
    roles = roles_of(len(network.outputs), options)
    meta = _meta_of(network, roles, name, options, recording is not None)
    input_mean, input_std, *of_outputs = _scales(scaling, graph.channels, network, roles)
    outputs = Outputs(network, roles, *of_outputs)
    # A channel that never varied taught the network nothing.
    with np.errstate(all="ignore"):  # a model that is not finite is refused once it is made
        gain = (input_std != 0) / np.where(input_std, input_std, 1)
        arrays = network_arrays(graph, outputs.of_step(meta.bin_ns / SECOND))
        arrays |= {"input_gain": gain, "input_offset": -gain * input_mean}

    if recording is None:
        model = Model(meta, {**arrays, **unknown_statistics(graph.channels)})
        data = None
        inputs = _random_counts(model)
    else:
        data = bin_recording(recording, meta.bin_ns, (), meta.features != CROSSINGS)
        data, left_out = without_outliers(data, recording.name)
        data = data.valid_only()
        if len(data) < _MIN_BINS:
            raise InputError(
                f"{recording.name} has only {len(data)} bins of input; give a longer one"
            )
        warn_if_short(len(data) * data.bin_s)
        model, data = _with_statistics(Model(meta, arrays), data)
        training = [source_of(recording, data, (), left_out)]
        model = model.with_meta(training=training, subject=recording.info.subject_id)
        data = data.take(slice(-_MAX_PROBE_BINS, None))
        inputs = data.counts
    is_never_negative = _never_negative(model, data)
    if _takes_root_of_inputs(network):
        model = _with_floor(model, is_never_negative)
    model = _checked(model, name)
    decoded = _probe(model, inputs)
    model = _with_speeds(model, decoded, options.peak_speed)
    sample = inputs[:: max(len(inputs) // network.checked_bins, 1)]
    to_recorded, offset = _to_recorded(model)
    recorded = np.maximum(sample * to_recorded + offset, np.where(is_never_negative, 0, -np.inf))
    outputs.check(model, sample, (recorded - input_mean) * gain, name)
    if roles.click:
        _check_click(model, inputs, roles.click[0])
    if recording is None or data is None:
        return model
    return _with_movement(model, data, decoded, recording)


def _meta_of(
    network: Network, roles: Roles, name: str, options: NetworkOptions, knows_channels: bool
) -> ModelMeta:
    graph = network.graph
    features = options.features or CROSSINGS
    if features == CROSSINGS and graph.channels > MAX_CHANNELS:
        raise InputError(
            f"it takes {graph.channels} channels; pass --window if those are past bins"
        )
    blend = options.blend ** (options.bin_ms / DECODER.paper_bin_ms) if roles.velocity else 0.0
    described = {"source": name, "layers": network.layers, "window": graph.window}
    return ModelMeta(
        decoder=NETWORK,
        channels=graph.channels,
        bin_ns=bin_ns_from_ms(options.bin_ms),
        dims=roles.dims,
        blend=blend if roles.position else 1,
        center=[0.0] * roles.dims,
        peak_speed=1,
        units=options.units,
        features=features,
        dim_names=parse_names(options.dim_names, roles.dims) if options.dim_names else [],
        click=ClickMeta(labels=NETWORK) if roles.click else None,
        knows_channels=knows_channels,
        options=described | {"agrees_with": network.runtime, "guard": knows_channels},
    )


def _scales(
    scaling: Mapping[str, Floats], channels: int, network: Network, roles: Roles
) -> list[Floats]:
    """Each of SCALING, with a value for every input or output."""
    if unknown := scaling.keys() - set(SCALING):
        name = next(iter(unknown))
        raise InputError(f"the scaling has an array {name!r}; {suggest(name, SCALING)}")
    found: list[Floats] = []
    for name in SCALING:
        size = channels if name.startswith("input") else len(network.outputs)
        given = np.ravel(scaling.get(name, 1.0 if name.endswith("std") else 0.0)).astype(np.float64)
        if name.startswith("output") and roles.click and given.size == size - 1:
            given = np.insert(given, roles.click[0], 0)  # a click is never scaled
        if given.size not in (1, size) or not np.isfinite(given).all():
            raise InputError(f"the scaling's {name} is not {size} finite numbers; correct it")
        found.append(np.resize(given, size))
    return found


def _with_statistics(model: Model, data: Binned) -> tuple[Model, Binned]:
    """Add the channels' statistics to the model. Also returns the data as the model's inputs."""
    arrays = dict(model.arrays)
    features = model.meta.features
    if features != CROSSINGS:
        scale = fit_scale(data, False)
        data = as_inputs(data, features, scale)
        gain, offset = inverse_scale(scale, data.counted)
        arrays |= scale
        arrays["input_offset"] = arrays["input_offset"] + arrays["input_gain"] * offset
        arrays["input_gain"] = arrays["input_gain"] * gain
    data.informative_channels()  # it refuses a recording with none
    arrays |= channel_statistics(data)
    usual = arrays["mean_counts"] * arrays["input_gain"] + arrays["input_offset"]
    arrays["first_window"] = np.tile(usual, (len(arrays["first_window"]), 1))
    return Model(model.meta, arrays).with_thresholds(data.thresholds), data


def _to_recorded(model: Model) -> tuple[Floats, Floats]:
    """The gain and offset from the step's inputs to the units in which they were recorded."""
    if model.takes_power:
        return inverse_scale(model.arrays, model.counted)
    return np.ones(model.meta.channels), np.zeros(model.meta.channels)


def _never_negative(model: Model, data: Binned | None) -> NDArray[np.bool_]:
    """For each input: counts never are, but power may have been z-scored."""
    flags = np.ones(model.meta.channels, bool)
    if data is not None and data.power is not None and model.takes_power:
        flags[model.counted :] = ~(data.power < 0).any(axis=0)
    return flags


def _takes_root_of_inputs(network: Network) -> bool:
    """Whether a root or a logarithm counts on inputs that are never negative."""
    graph = network.graph
    is_linear = np.arange(graph.size) < len(graph.inputs)  # in the inputs
    for layer in live_layers(graph, network.outputs):
        if all(is_linear[source].all() for source in layer.sources):
            if layer.kind in (kinds.SQRT, kinds.LOG):
                return True
            is_linear[layer.result] = layer.kind in _LINEAR_KINDS
    return False


def _with_floor(model: Model, is_never_negative: NDArray[np.bool_]) -> Model:
    """Keep those inputs from going below zero, as an estimate for a lost channel may."""
    gain, offset = _to_recorded(model)
    floor = np.where(is_never_negative, -offset / np.where(gain, gain, 1), -NO_LIMIT)
    return Model(model.meta, {**model.arrays, "input_floor": floor})


def _check_click(model: Model, inputs: Floats, output: int) -> None:
    share = (Probe(model, [P_CLICK]).outputs(inputs) >= RELEASE_BELOW).mean()
    if share > _MAX_CLICKING_SHARE and model.meta.knows_channels:
        raise InputError(
            f"the output {output} would click in {share:.0%} of the recording's bins; name one "
            "that is a click's logit, or that ends in a sigmoid or a softmax"
        )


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
    decoded = Probe(model, VELOCITIES[: model.meta.dims]).outputs(counts)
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
    if score is not None and score < 0 and meta.blend:  # a position's change is mostly noise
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
    if score is None or not meta.blend:
        return model
    return with_validation_trace(model, FITTED, validation_trace(model, data))
