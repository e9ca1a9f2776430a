"""Raw voltage, made into crossings and power by the front end as it is read."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.progress import Progress
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.decoders.pipeline.model_file import is_model
from spikeloop.drivers.voltage.front_end import FrontEnd, design_filter
from spikeloop.drivers.voltage.offline import BLOCK_S, Extracted, Extractor, measure
from spikeloop.protocol.names import BOTH
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.signals import Voltage
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds
from ...options import ImportOptions
from .arrays import Array, Piece, computed, regrouped
from .contents import USUAL_NAMES, Contents, key, unit_in
from .grid import stated_width
from .guards import check_channels, check_duration
from .hints import FOR_EVENT_ROWS
from .intervals import merged
from .timeline import Spikes, VoltageStream, zero_for

UV_PER = {"uv": 1.0, "µv": 1.0, "μv": 1.0, "mv": 1e3, "v": 1e6, "volts": 1e6, "microvolts": 1.0}

_RATE_NAMES = ("rate", "fs", "samplerate", "samplingrate", "sfreq")
_MOST_BLOCKS = 30  # that are tried for thresholds, should the recording begin flat


def array_stream(contents: Contents, name: str, hints: ImportOptions) -> VoltageStream:
    stored = contents.matrix(name, "voltage")
    array = stored.lengthwise() if hints.time_axis is None else stored.along(hints.time_axis)
    if not array.size:
        raise InputError(f"{name} is empty; pass --voltage with an array of samples × channels")
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    array = array.columns(range(min(hints.channels, array.shape[1]))) if hints.channels else array
    stated = (contents.scalar(other) for other in contents.arrays if key(other) in _RATE_NAMES)
    rate_hz = hints.rate_hz or next(filter(None, stated), None)
    if rate_hz is None:
        raise InputError(f"it does not state the rate of {name}; pass --rate-hz, such as 30000")
    design_filter(_method(hints).band_hz, rate_hz)  # refuses a rate that will not do
    scale = hints.uv_per_unit or UV_PER.get((array.unit or unit_in(name)).lower(), 1.0)

    def time_of(rows: Any) -> Any:
        return np.floor(rows * (SECOND / rate_hz) + 0.01).astype(np.int64)

    _time_the_rest(contents, name, len(array), time_of, stated_width(contents, hints))

    def pieces() -> Iterator[Voltage]:
        for first, piece in array.numbered():
            yield Voltage(time_of(first + np.arange(len(piece))), piece, scale)

    return VoltageStream(array.shape[1], rate_hz, pieces, time_of(np.array([[0, len(array)]])))


def _time_the_rest(
    contents: Contents,
    voltage: str,
    samples: int,
    time_of: Callable[[Any], Any],
    bin_ns: int | None,
) -> None:
    """Arrays with a row for each sample, thinned to 1 kHz, or for each bin of a stated width."""
    stride, end_ns = max(round(MS / time_of(np.array(1))), 1), int(time_of(np.array(samples)))
    for name, stored in contents.arrays.items():
        if (
            name == voltage
            or len(stored.shape) != 2
            or stored.clock is not None
            or key(name) in USUAL_NAMES["time"]
        ):
            continue
        array = stored.lengthwise()
        if len(array) == samples:
            thinned = _thinned(array, stride)
            clock = computed(len(thinned), lambda rows: time_of(rows * stride))
            contents.arrays[name] = replace(thinned, clock=clock)
        elif bin_ns and abs(len(array) * bin_ns - end_ns) <= bin_ns < end_ns // 2:
            clock = computed(len(array), lambda rows: rows * bin_ns + bin_ns // 2)
            contents.arrays[name] = replace(array, clock=clock)


def _thinned(array: Array, stride: int) -> Array:
    def read(_: int) -> Iterator[Piece]:
        return regrouped(piece[-first % stride :: stride] for first, piece in array.numbered())

    return replace(array, shape=(-(-len(array) // stride), array.shape[1]), read=read)


def read_voltage(
    stream: VoltageStream, read_as: dict[str, Any], hints: ImportOptions, progress: Progress
) -> Spikes:
    for_spikes = "counts", "rates", "power", "spike_times", "time", "time_unit"
    hints.refuse("voltage", *for_spikes, *FOR_EVENT_ROWS)
    zero_ns = zero_for(int(stream.observed[0, 0]))
    whole_ms = (stream.observed - zero_ns + [MS - 1000, 1000]) // MS * MS
    observed = merged(whole_ms.astype(np.int64))
    if not len(observed):
        raise InputError("it holds under a millisecond of voltage; give a longer recording")
    check_duration(int(observed[-1, 1]))

    def pieces() -> Iterator[Voltage]:
        return (piece._replace(t_ns=piece.t_ns - zero_ns) for piece in stream.pieces())

    placed = VoltageStream(stream.channels, stream.rate_hz, pieces, observed)
    progress("thresholds", 0, 0)
    thresholds = _borrowed(hints.thresholds, placed, hints) if hints.thresholds else None
    thresholds = thresholds or _measured(placed, _method(hints))
    progress("thresholds", 1, 1)

    def extracted() -> Iterator[Extracted]:
        front_end = FrontEnd(thresholds.method, stream.channels, stream.rate_hz)
        front_end.adopt(thresholds)
        extractor = Extractor(front_end)
        for piece in pieces():
            yield from extractor.extract(piece)

    read_as |= {"rate_hz": stream.rate_hz} | ({"time_zero_s": zero_ns / SECOND} if zero_ns else {})
    return Spikes(
        stream.channels,
        tuple,
        int(observed[-1, 1]),
        observed,
        lambda t_ns: t_ns - zero_ns,
        read_as,
        features=BOTH,
        power=extracted,
        thresholds=(thresholds,),
        voltage=placed,
    )


def _method(hints: ImportOptions) -> ThresholdMethod:
    given = {name: getattr(hints, name) for name in ThresholdMethod.model_fields}
    given["band_hz"] = hints.band_hz and list(hints.band_hz)
    try:
        return ThresholdMethod(
            **{name: value for name, value in given.items() if value is not None}
        )
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None


def _measured(stream: VoltageStream, method: ThresholdMethod) -> Thresholds:
    """From the first block that will do."""
    design_filter(method.band_hz, stream.rate_hz)
    method, failure = method.for_channels(stream.channels), None
    for _, block in zip(range(_MOST_BLOCKS), _blocks(stream), strict=False):
        try:
            return measure(method, stream.rate_hz, block)
        except InputError as error:
            failure = failure or error
    assert failure
    raise failure


def _blocks(stream: VoltageStream) -> Iterator[list[Voltage]]:
    block: list[Voltage] = []
    lacking = length = round(BLOCK_S * stream.rate_hz)
    for piece in stream.pieces():
        block.append(piece.take(slice(lacking)))
        if (lacking := lacking - len(piece.t_ns)) <= 0:
            yield block
            block, lacking = [], length
    if block:
        yield block


def _borrowed(path: Path, stream: VoltageStream, hints: ImportOptions) -> Thresholds:
    """A model's, or the last of a session's."""
    hints.refuse("thresholds that bring their own settings", *ThresholdMethod.model_fields)
    if is_model(path):
        found = load_model(path).thresholds
    else:
        found = ()
        for block in Session(path).blocks():
            found = block.thresholds or found
    if len(found) != 1 or len(found[0].levels_uv) != stream.channels:
        raise InputError(
            f"{path} does not hold the thresholds of one source of {stream.channels} channels; "
            "drop --thresholds to measure them"
        )
    return replace(found[0], first_channel=0)
