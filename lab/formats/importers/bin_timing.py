"""Of a binned matrix: which axis is time, when each bin began, and how wide it is."""

from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS, MS, SECOND, bin_ns_from_ms
from spikeloop.protocol.names import POWER
from ...options import ImportOptions
from .arrays import Array
from .clocks import SECONDS, TimeUnit, in_ns
from .contents import Contents
from .grid import stated_width, typical_step, unit_of_bin_times, without_wild
from .guessing import clocks_by_content, movement_by_content
from .hints import Missing
from .judging import FEWEST_ROWS, clock_step, rate_step, sample, usual_persistence
from .notes import warn

_PER_BIN_ROLES = ("position", "velocity", "target", "trial", "time")
_USUAL_MS = np.array([1, 2, 4, 5, 8, 10, 15, 16, 20, 25, 30, 32, 40, 45, 50, 60, 64, 70, 80, 100])
_USUAL_HZ = 20  # only for an example of the width
_LONG, _TIMES_LONGER = 1100, 8  # no recording has this many channels and so few bins
_SLIDING = 0.45  # from one bin to the next, rates over a sliding window correlate at least so


class Timing(NamedTuple):
    """`array` is bins × channels. Any `clock` is bins × 1, in ns; the file had it in `unit`."""

    array: Array  # without a column of times
    bin_ns: int
    clock: Array | None
    unit: TimeUnit


def time_axis(contents: Contents, name: str, array: Array, hints: ImportOptions) -> int:
    """0 if `array` is stored as bins × channels, and 1 if as channels × bins."""
    for stated in (hints.time_axis, array.time_axis):
        if stated is not None:
            if array.time_axis not in (None, stated):
                raise InputError(f"the rows of {name} are time in this file; drop --time-axis")
            return stated
    others = ["segment"]
    for role in _PER_BIN_ROLES:
        hint = getattr(hints, role)
        others += [hint] if hint else contents.named_like(role)
    named = [
        contents.arrays[n].shape
        for o in others
        for n in contents.names_in(o)
        if n in contents.arrays
    ]
    narrow = [each.shape for each in contents.arrays.values() if 1 < min(each.shape) <= MAX_DIMS]
    narrow_lengths = {max(shape) for shape in narrow if shape != array.shape}
    longer = int(array.shape[1] > array.shape[0])
    possible = [axis for axis in (0, 1) if array.shape[axis] in map(max, named)]
    possible = possible or [longer] * (array.shape[longer] in narrow_lengths)
    possible = possible or [axis for axis in (0, 1) if array.shape[1 - axis] <= MAX_CHANNELS]
    plain = name in ("counts", POWER) and not longer
    if len(possible) < 2 or plain:
        return possible[0] if possible else longer
    is_long = max(array.shape) >= max(_LONG, _TIMES_LONGER * min(array.shape))
    if not is_long and not clock_step(sample(array.along(longer))[:, 0]):
        raise Missing(
            f"either axis of {contents.listing([name])} could be time; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are",
            time_axis=longer,
        )
    return longer


def per_bin(contents: Contents, name: str, bins: int) -> Array | None:
    """That array as bins × 1, if it is a vector of that length."""
    array = contents.arrays.get(name)
    fits = array is not None and array.shape in ((bins, 1), (1, bins))
    return contents.vector(name, name) if fits else None


def find_timing(
    contents: Contents,
    role: str,
    name: str,
    array: Array,
    hints: ImportOptions,
    read_as: dict[str, Any],
) -> Timing:
    """What the user or the file states comes first, and then what its numbers imply.

    `array` is bins × channels of counts, rates in Hz or power, as `role` says.
    """
    bin_ns, unit, values = stated_width(contents, hints), SECONDS, sample(array)
    clock = None if hints.time == "none" else array.clock
    names = [] if clock is not None else contents.named_like("time")
    names = [each for each in names if per_bin(contents, each, len(array)) is not None]
    if hints.time or len(names) > 1:
        names = [chosen] if (chosen := contents.choose("time", hints.time)) else []
    rises = array.shape[1] > 2 and clock_step(values[:, 0])
    if rises and name in contents.arrays and array.clock is None:
        array, values = array.columns(range(1, array.shape[1])), values[:, 1:]
        read_as["not_a_channel"] = f"column 0 of {name}, which is a clock"
        names = names or [f"{name}[0]"] * (rises != 1 and hints.time != "none")
    if not (names or bin_ns or hints.time) and clock is None:
        names = clocks_by_content(contents, len(array))[:1]
    if names and len(array) > 1:
        times = contents.vector(names[0], "time")
        if len(times) != len(array):
            raise InputError(f"{names[0]} does not have one time per bin; check --time")
        unit = unit_of_bin_times(names[0], times, bin_ns, hints)
        clock = in_ns(names[0], times, unit)
        read_as |= {"time": names[0], "time_unit": unit.name}
    if clock is not None and len(array) > 1:
        step_ns = typical_step(clock)
        bin_ns = bin_ns or bin_ns_from_ms(step_ns / MS)
        if abs(step_ns / bin_ns - 1) > 0.01:
            raise InputError(
                f"its times are {step_ns / MS:g} ms apart, not {bin_ns / MS:g}; check --bin-ms "
                "and --time-unit, or pass --time none to ignore the times"
            )
        clock = without_wild(clock, bin_ns, read_as)
    if role == "rates" and (step_hz := rate_step(values)) and len(values) >= FEWEST_ROWS:
        sliding = usual_persistence(values) > _SLIDING
        bin_ns = _agreeing_with_rates(name, step_hz, sliding, bin_ns, clock is not None, read_as)
    return Timing(
        array, bin_ns or _implied_width(contents, role, array, values, read_as), clock, unit
    )


def _agreeing_with_rates(
    name: str,
    step_hz: float,
    sliding: bool,
    bin_ns: int | None,
    timed: bool,
    read_as: dict[str, Any],
) -> int | None:
    """One spike in a bin gives the smallest step of its rate."""
    implied_ms = float(f"{1000 / step_hz:.3g}")
    claim = f"{name} comes in steps of {step_hz:.4g} Hz, which means {implied_ms:g} ms bins"
    if bin_ns is None and not sliding and implied_ms >= 1:
        read_as["bin_ms_from"] = f"the steps of {name}"
        return bin_ns_from_ms(implied_ms)
    if bin_ns is None or abs(bin_ns * step_hz / SECOND - 1) < 0.02:
        return bin_ns
    if not (sliding or timed) and implied_ms >= 1:
        raise Missing(
            f"{claim}, not {bin_ns / MS:g}; pass --bin-ms {implied_ms:g}", bin_ms=implied_ms
        )
    warn(read_as, f"{claim}, or a window that slides; if so, --power {name} keeps it as it is")
    return bin_ns


def _implied_width(
    contents: Contents, role: str, array: Array, values: Any, read_as: dict[str, Any]
) -> int:
    """From how far a position moves in a bin at its velocity, if that gives a usual width."""
    movement = movement_by_content(contents, len(array))
    mean = np.nanmean(values) if role == "counts" and np.isfinite(values).any() else 0
    implied_ms = 1000 * (movement.row_s or mean / _USUAL_HZ or 0.02)
    nearest_ms = float(_USUAL_MS[np.abs(np.log(abs(implied_ms) / _USUAL_MS)).argmin()])
    if not movement.row_s or abs(implied_ms / nearest_ms - 1) > 0.02:
        raise Missing("it does not state its bin width; import it with --bin-ms", bin_ms=nearest_ms)
    read_as["bin_ms_from"] = f"the change of {movement.position} over its velocity"
    warn(
        read_as,
        f"it does not state its bin width, so {nearest_ms:g} ms was taken from how far "
        f"{movement.position} moves in a bin; if its velocity is in other units, pass --bin-ms",
    )
    return bin_ns_from_ms(nearest_ms)
