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
from ...options import ImportOptions, flag
from ..clocks import (
    MICROSECONDS,
    MILLISECONDS,
    SECONDS,
    SPELLINGS,
    UNIT_CHOICES,
    WRAP,
    TimeUnit,
    Unwrapper,
    parse_unit,
    ticks,
)
from ..contents import Array, Contents, Piece, unit_in
from ..plan import Report
from .content import clock_step, is_whole, sample
from .names import named_like
from .search import MAX_COLUMNS

WHOLE_UNITS = (SECONDS, MILLISECONDS, MICROSECONDS, *map(ticks, (20_000, 30_000, 40_000)))

_MAX_USUAL_BIN_MS = 500  # so that a 1 does not pass for a second


def find_unit(
    name: str,
    times: Array,
    option: str,
    options: ImportOptions,
    report: Report,
    fits: Callable[[TimeUnit], bool],
    units: tuple[TimeUnit, ...] = WHOLE_UNITS,
) -> TimeUnit | None:
    """Decide the unit of `times`, which the `option` would state. None if it is left open."""
    if given := getattr(options, option):
        report.decide(option, (unit := parse_unit(given)).name, "option")
        return unit
    if word := times.unit or unit_in(name):
        if stated := SPELLINGS.get(word.lower()):
            report.decide(option, stated.name, "file" if times.unit else "name")
            return stated
        if unit_in(name):  # such as minutes, or samples
            return None
    if not is_whole(sample(times)):  # ticks have no fractions
        units = tuple(unit for unit in units if unit in WHOLE_UNITS[:3])
    fitting = [unit for unit in units if fits(unit)]
    if len(fitting) != 1:
        return None
    report.decide(option, fitting[0].name, "content")
    return fitting[0]


def ask_unit(report: Report, cause: str, option: str) -> None:
    report.ask(f"{cause}; pass {flag(option)} with {UNIT_CHOICES}", **{option: "UNIT"})


def is_usual_width(width_ns: float) -> bool:
    return MIN_BIN_MS <= round(width_ns / MS, 3) <= _MAX_USUAL_BIN_MS


def is_near(value: float, other: float, within: float) -> bool:
    return other > 0 and abs(value / other - 1) <= within


def lasts_about(span_ns: float, other_ns: float) -> bool:
    return other_ns > 0 and 0.5 <= span_ns / other_ns <= 2


def unwrapped(times: Array, wrap_step: int | None = None) -> Array:
    """Unwrap samples × 1 if they could be the ticks of a 32-bit counter."""
    values = sample(times)
    if not is_whole(values) or not -WRAP // 2 <= np.nanmin(values) <= np.nanmax(values) < WRAP:
        return times

    def read(_: int) -> Iterator[Piece]:
        unwrap = Unwrapper(wrap_step) if wrap_step else Unwrapper()
        for piece in times.pieces():
            known = np.abs(piece[:, 0].astype(np.float64)) < WRAP
            ticks = piece[known, 0].astype(np.int64)
            result = piece.astype(np.float64 if piece.dtype.kind == "f" else np.int64)
            if known.any():
                result[known, 0] += unwrap(ticks) - ticks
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
    trials = np.split(times.whole()[:, 0], np.cumsum(times.lengths)[:-1])
    return float(np.nansum([np.ptp(trial) for trial in trials if len(trial)]))


def other_spans_ns(contents: Contents) -> list[float]:
    """List how long the file's trials and behaviour last, where their unit of time is plain."""
    trials = contents.times.trials
    spans = [float(np.ptp(trials))] if len(trials) else []
    for name, each in contents.arrays.items():
        if name in contents.taken or len(each.shape) > 2 or min(each.shape) > MAX_COLUMNS:
            continue
        with suppress(InputError):
            if each.rate_hz:
                spans.append(len(each.lengthwise()) / each.rate_hz * SECOND)
            elif each.clock is not None:
                spans.append(span_of(each.clock))
    for name in named_like(contents, "time"):
        if (array := contents.arrays.get(name)) and array.size and array.is_vector:
            times = array.lengthwise()
            step = clock_step(sample(times)[:, 0]) or 0
            unit = SPELLINGS.get(unit_in(name).lower(), SECONDS if step < 0.5 else None)
            if step and unit:
                spans.append(span_of(times) * float(unit.ns))
    return [span for span in spans if span > SECOND]
