"""Raw voltage, made into crossings and power by the front end as it is read."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from spikeloop.core.errors import InputError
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
from ...formats.intervals import merged
from ..contents import VoltageStream
from ..limits import check_duration
from ..plan import RawVoltage, Report
from .timeline import Timeline, zero_for

_MAX_BLOCKS = 30  # that are tried for thresholds, should the recording begin flat


def build_voltage(voltage: RawVoltage, report: Report, progress: Progress) -> Timeline:
    stream = voltage.stream
    design_filter(voltage.method.band_hz, stream.rate_hz)  # refuses a rate that will not do
    zero_ns = zero_for(int(stream.observed[0, 0]))
    whole_ms = (stream.observed - zero_ns + [MS - 1000, 1000]) // MS * MS
    observed = merged(whole_ms.astype(np.int64))
    if not len(observed):
        raise InputError("it holds under a millisecond of voltage; give a longer recording")
    check_duration(int(observed[-1, 1]))

    def pieces() -> Iterator[Voltage]:
        return (piece._replace(t_ns=piece.t_ns - zero_ns) for piece in stream.pieces())

    placed = stream._replace(pieces=pieces, observed=observed)
    progress("thresholds", 0, 0)
    if voltage.thresholds:
        thresholds = _borrowed(voltage.thresholds, stream.channels)
    else:
        thresholds = _measured(placed, voltage.method)
    progress("thresholds", 1, 1)

    def extracted() -> Iterator[Extracted]:
        front_end = FrontEnd(thresholds.method, stream.channels, stream.rate_hz)
        front_end.adopt(thresholds)
        extractor = Extractor(front_end)
        for piece in pieces():
            yield from extractor.extract(piece)

    report.note({"rate_hz": stream.rate_hz, "time_zero_s": zero_ns / SECOND})
    return Timeline(
        stream.channels,
        tuple,
        int(observed[-1, 1]),
        observed,
        lambda t_ns: t_ns - zero_ns,
        features=BOTH,
        power=extracted,
        thresholds=(thresholds,),
        voltage=placed,
    )


def _measured(stream: VoltageStream, method: ThresholdMethod) -> Thresholds:
    """Measure them on the first block that will do."""
    method = method.for_channels(stream.channels)
    failures = []
    for block in islice(_blocks(stream), _MAX_BLOCKS):
        try:
            return measure(method, stream.rate_hz, block)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _blocks(stream: VoltageStream) -> Iterator[list[Voltage]]:
    block: list[Voltage] = []
    lacking = length = round(BLOCK_S * stream.rate_hz)
    for piece in stream.pieces():
        block.append(piece.take(slice(lacking)))
        if (lacking := lacking - len(piece.t_ns)) <= 0:
            yield block
            block = []
            lacking = length
    if block:
        yield block


def _borrowed(path: Path, channels: int) -> Thresholds:
    """Take a model's thresholds, or the last of a session's."""
    if is_model(path):
        found = load_model(path).thresholds
    else:
        found = ()
        for block in Session(path).blocks():
            found = block.thresholds or found
    if len(found) != 1 or len(found[0].levels_uv) != channels:
        raise InputError(
            f"{path} does not hold the thresholds of one source of {channels} channels; "
            "drop --thresholds to measure them"
        )
    return replace(found[0], first_channel=0)
