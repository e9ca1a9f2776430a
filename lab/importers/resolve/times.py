"""The one rule for units of time, and what else a file tells of how long it lasts.

A unit is the one that an option, the format or the array's name states. Otherwise it is the only
usual one that fits everything else that is known. If there is no such unit, the user is asked.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MIN_BIN_MS, MS, SECOND
from ...options import flag
from ..clocks import (
    MICROSECONDS,
    MILLISECONDS,
    NANOSECONDS,
    SECONDS,
    SPELLINGS,
    UNIT_CHOICES,
    WRAP,
    WRAP_STEP,
    TimeUnit,
    Unwrapper,
    parse_unit,
    ticks,
)
from ..contents import RATE_NAMES, Array, Piece, key, unit_in
from ..plan import Origin
from .content import clock_step, is_whole, sample
from .names import LabFile
from .search import MAX_COLUMNS

_FRACTIONAL_UNITS = SECONDS, MILLISECONDS, MICROSECONDS
USUAL_UNITS = *_FRACTIONAL_UNITS, NANOSECONDS, *map(ticks, (20_000, 30_000, 40_000))

_MAX_USUAL_BIN_MS = 500  # so that a 1 does not pass for a second


def unit_named(name: str) -> TimeUnit | None:
    return SPELLINGS.get(unit_in(name).lower())


def find_unit(
    file: LabFile, option: str, name: str, times: Array, fits: Callable[[TimeUnit], bool]
) -> TimeUnit | None:
    """Decide the unit of `times`, which the `option` would state. None if it is left open."""
    origin: Origin = "content"
    if given := getattr(file.options, option):
        units = [parse_unit(given)]
    elif stated := SPELLINGS.get(times.unit.lower()):
        units = [stated]
        origin = "file"
    elif unit_in(name):  # which may be one that is not known, such as minutes
        units = list(filter(None, [unit_named(name)]))
        origin = "name"
    else:
        units = list(filter(fits, USUAL_UNITS if is_whole(sample(times)) else _FRACTIONAL_UNITS))
    if len(units) != 1:
        return None
    file.decide(option, units[0].name, origin)
    return units[0]


def ask_unit(file: LabFile, option: str, cause: str) -> None:
    file.report.ask(f"{cause}; pass {flag(option)} with {UNIT_CHOICES}", **{option: "UNIT"})


def is_usual_width(width_ns: float) -> bool:
    return MIN_BIN_MS <= round(width_ns / MS, 3) <= _MAX_USUAL_BIN_MS


def is_near(value: float, other: float, within: float) -> bool:
    return other > 0 and abs(value / other - 1) <= within


def lasts_about(span_ns: float, other_ns: float) -> bool:
    return other_ns > 0 and 0.5 <= span_ns / other_ns <= 2


def unwrapped(times: Array, wrap_step: int = WRAP_STEP) -> Array:
    """Unwrap samples × 1 if they could be the ticks of a 32-bit counter."""
    values = sample(times)
    if not is_whole(values) or not -WRAP // 2 <= np.nanmin(values) <= np.nanmax(values) < WRAP:
        return times

    def read(_: int) -> Iterator[Piece]:
        unwrap = Unwrapper(wrap_step)
        for piece in times.pieces():
            known = np.abs(piece[:, 0].astype(np.float64)) < WRAP
            stamps = piece[known, 0].astype(np.int64)
            result = piece.astype(np.float64 if piece.dtype.kind == "f" else np.int64)
            if known.any():
                result[known, 0] += unwrap(stamps) - stamps
            yield result

    return replace(times, read=read, load=None)


def in_ns(name: str, times: Array, unit: TimeUnit) -> Array:
    """Convert samples × 1 to int64. Reading the result refuses a missing time by its row."""

    def read(_: int) -> Iterator[Piece]:
        for first, piece in times.numbered():
            if not (known := np.isfinite(piece)).all():
                raise InputError(
                    f"{name} is missing in row {first + known.argmin() + 1} of the data; fill it "
                    "in, or remove that row"
                )
            yield unit.to_ns(piece)

    return replace(times, read=read, load=None)


def ends_of(times: Array) -> tuple[float, float]:
    """Return the first and the last known value of samples × 1."""
    known = (piece[np.isfinite(piece)] for piece in times.pieces())
    ends = [values[[0, -1]].tolist() for values in known if len(values)]
    return (ends[0][0], ends[-1][1]) if ends else (0.0, 0.0)


def span_of(times: Array) -> float:
    """Return how long samples × 1 last, in their own unit. Trials are added up."""
    if times.lengths is None:
        first, last = ends_of(times)
        return float(last - first)
    known = (trial[np.isfinite(trial)] for trial in times.parts())
    return float(sum(np.ptp(trial) for trial in known if len(trial)))


def other_spans_ns(file: LabFile) -> list[float]:
    """List how long the file's trials and behaviour last, where their unit of time is plain."""
    trials = file.contents.times.trials
    spans = [float(np.ptp(trials))] if len(trials) else []
    for name, array in file.arrays.items():
        if name in file.taken or len(array.shape) > 2 or min(array.shape) > MAX_COLUMNS:
            continue
        with suppress(InputError):
            if array.rate_hz:
                spans.append(len(array.lengthwise()) / array.rate_hz * SECOND)
            elif array.clock is not None:
                spans.append(span_of(array.clock))
    for name, array in file.arrays_like("time").items():
        step = clock_step(sample(array.lengthwise())[:, 0]) if array.size and array.is_vector else 0
        if step and (unit_named(name) or step * SECOND < _MAX_USUAL_BIN_MS * MS):
            spans.append(span_of(array.lengthwise()) * float((unit_named(name) or SECONDS).ns))
    return [span for span in spans if span > SECOND]


def stated_rates_hz(file: LabFile) -> list[float]:
    """List the file's numbers that are named like a sampling rate."""
    named = (file.contents.scalar(name) for name in file.arrays if key(name) in RATE_NAMES)
    return [rate_hz for rate_hz in named if rate_hz and 0 < rate_hz < np.inf]
