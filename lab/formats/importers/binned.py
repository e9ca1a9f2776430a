"""Counts, rates or power that came binned: which way round, how wide, and whether they are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_COUNT, MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.names import POWER
from .arrays import Array, Piece, computed
from .clocks import SECONDS, TimeUnit
from .contents import Contents
from .grid import Grid, make_grid, stated_width, typical_step, unit_of_bin_times
from .guards import check_channels
from .hints import FOR_EVENT_ROWS, Hints, flag
from .power import power_pieces
from .timeline import Spikes, merged, without

_PER_BIN_ROLES = ("position", "velocity", "target", "trial", "time")
_ROUNDING = 0.01  # of a count, in rates that were saved with few digits
_ENOUGH_VALUES = 10
_IMPLAUSIBLE_HZ = 300  # as the mean of all channels


def read_binned(
    contents: Contents, role: str, name: str, hints: Hints, progress: Progress
) -> Spikes:
    """`role` is counts, rates or power."""
    hints.refuse(f"the binned {role} in {name}", *FOR_EVENT_ROWS)
    stored = contents.matrix(name, role)
    if not stored.size:
        raise InputError(f"{name} is empty; pass {flag(role)} with an array of bins × channels")
    axis = _time_axis(contents, name, stored, hints)
    array = stored.along(axis)
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    if hints.channels not in (None, array.shape[1]):
        raise InputError(f"{name} has {array.shape[1]} channels; check --channels and --time-axis")
    read_as: dict[str, Any] = {role: name, "time_axis": axis}
    bin_ns, clock, unit = _timing(contents, array, hints, read_as)
    grid = make_grid(len(array), bin_ns, clock)
    scale = bin_ns / SECOND if role == "rates" else None
    if role == POWER:
        blank, whole = _unknown_rows(array, progress), True
    else:
        blank, whole = _survey(name, array, scale, bin_ns, getattr(hints, role) is None, progress)
    if not whole:
        read_as["rounding"] = "rates became whole counts, with remainders carried to the next bin"
    valid = _per_bin(contents, "valid", len(array))
    if valid is not None:
        blank += [_row_ranges(first, piece[:, 0] == 0) for first, piece in valid.numbered()]
    rows = np.vstack(blank)
    holes = np.column_stack([grid.starts_ns(rows[:, 0]), grid.starts_ns(rows[:, 1] - 1) + bin_ns])
    breaks_ns = grid.starts_ns(grid.first_rows[1:])
    segment = _per_bin(contents, "segment", len(array))
    if segment is not None and not hints.continuous:
        breaks_ns = np.union1d(breaks_ns, grid.starts_ns(changes(segment)))
    spikes = Spikes(
        array.shape[1],
        lambda: _crossings(array, grid, scale, whole),
        grid.end_ns,
        without(merged(grid.runs_ns()), holes, grid.end_ns),
        grid.place,
        read_as,
        breaks_ns,
        bin_ns,
        computed(len(array), lambda rows: grid.starts_ns(rows) + bin_ns // 2),
        has_clock=clock is not None or segment is not None,
        time_unit=unit,
    )
    if role == POWER:
        starts_ns = computed(len(array), grid.starts_ns)
        spikes.features, spikes.pieces = POWER, tuple
        spikes.power = lambda: power_pieces(array, starts_ns, bin_ns)
    return spikes


def changes(labels: Array) -> Ints:
    """The rows whose label differs from the one before."""
    found, last = [], labels.head()[0, 0]
    for first, piece in labels.numbered():
        values = np.nan_to_num(np.append(last, piece).astype(np.float64), nan=-np.inf)
        found.append(first + np.flatnonzero(values[1:] != values[:-1]))
        last = piece[-1, 0]
    return np.concatenate(found)


def _time_axis(contents: Contents, name: str, array: Array, hints: Hints) -> int:
    for stated in (hints.time_axis, array.time_axis):
        if stated is not None:
            if array.time_axis not in (None, stated):
                raise InputError(f"the rows of {name} are time in this file; drop --time-axis")
            return stated
    others = ["segment"]
    for role in _PER_BIN_ROLES:
        hint = getattr(hints, role)
        others += [hint] if hint else contents.named_like(role)
    firsts = (contents.resolve(other.split(",")[0].split("[")[0]) or other for other in others)
    lengths = {max(contents.arrays[other].shape) for other in firsts if other in contents.arrays}
    possible = [axis for axis in (0, 1) if array.shape[axis] in lengths]
    possible = possible or [axis for axis in (0, 1) if array.shape[1 - axis] <= MAX_CHANNELS]
    plain = name in ("counts", POWER) and array.shape[0] >= array.shape[1]
    if len(possible) == 2 and not plain:
        raise InputError(
            f"either axis of {contents.listing([name])} could be time; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are"
        )
    return possible[0] if possible else int(array.shape[1] > array.shape[0])


def _per_bin(contents: Contents, name: str, bins: int) -> Array | None:
    array = contents.arrays.get(name)
    fits = array is not None and array.shape in ((bins, 1), (1, bins))
    return contents.vector(name, name) if fits else None


def _timing(
    contents: Contents, array: Array, hints: Hints, read_as: dict[str, Any]
) -> tuple[int, Array | None, TimeUnit]:
    bin_ns, unit = stated_width(contents, hints), SECONDS
    clock = None if hints.time == "none" else array.clock
    names = [] if clock is not None else contents.named_like("time")
    names = [name for name in names if _per_bin(contents, name, len(array)) is not None]
    if hints.time or len(names) > 1:
        names = [name] if (name := contents.choose("time", hints.time)) else []
    if names and len(array) > 1:
        times = contents.vector(names[0], "time")
        if len(times) != len(array):
            raise InputError(f"{names[0]} does not have one time per bin; check --time")
        unit = unit_of_bin_times(names[0], times, bin_ns, hints)
        clock, read_as["time"], read_as["time_unit"] = times.map(unit.to_ns), names[0], unit.name
    if clock is not None and len(array) > 1:
        step_ns = typical_step(clock)
        bin_ns = bin_ns or bin_ns_from_ms(step_ns / MS)
        if abs(step_ns / bin_ns - 1) > 0.01:
            raise InputError(
                f"its times are {step_ns / MS:g} ms apart, not {bin_ns / MS:g}; check --bin-ms "
                "and --time-unit, or pass --time none to ignore the times"
            )
    if bin_ns is None:
        raise InputError("it does not state its bin width; import it with --bin-ms")
    return bin_ns, clock, unit


def _survey(
    name: str, array: Array, scale: float | None, bin_ns: int, guessed: bool, progress: Progress
) -> tuple[list[Ints], bool]:
    """Checks every value. Returns the ranges of blank rows, and whether all counts are whole."""
    blank, whole, total, nonzero, like_rates = [], True, 0.0, 0, scale is None
    for first, piece in array.numbered():
        empty = np.isnan(piece).all(axis=1) if piece.dtype.kind == "f" else np.zeros(1, bool)
        blank.append(_row_ranges(first, empty))
        counts = _as_counts(piece, scale)
        sound = (counts >= 0) & (counts <= MAX_COUNT)
        if sound.all() and counts.dtype.kind == "f":
            near = np.abs(counts - np.rint(counts)) <= (_ROUNDING if scale else 0)
            whole &= bool(near.all())
            sound = sound if scale and not guessed else near
        if not sound.all():
            row, channel = np.unravel_index(sound.argmin(), sound.shape)
            raise InputError(
                f"{name} holds {piece[row, channel]} at bin {first + row}, channel {channel}, "
                f"which is not a spike count; pass --rates {name} if it holds rates in Hz, "
                f"--power {name} if it holds other floats, such as z-scores, "
                f"--spike-times {name} if it holds times, or --counts with another array"
            )
        total += float(counts.sum(dtype=np.float64))
        if like_rates:
            spikes = counts[counts > 0] * (bin_ns / SECOND)
            nonzero += len(spikes)
            # Rates rounded to whole Hz miss a whole count by up to half a hertz.
            like_rates = bool((np.abs(spikes - np.rint(spikes)) <= bin_ns / SECOND / 2).all())
        progress("check", first + len(piece), len(array))
    mean_hz = total / array.size * SECOND / bin_ns
    if like_rates and nonzero >= _ENOUGH_VALUES:
        raise InputError(
            f"every value in {name} is a multiple of {SECOND / bin_ns:.4g}, as rates in Hz are "
            f"with {bin_ns / MS:g} ms bins; pass --rates {name}"
        )
    if guessed and name != "counts" and mean_hz > _IMPLAUSIBLE_HZ:
        raise InputError(
            f"as counts, {name} would mean {mean_hz:.0f} Hz per channel; "
            f"pass --rates {name} if it holds rates in Hz, or --counts {name} to insist"
        )
    return blank, whole


def _unknown_rows(array: Array, progress: Progress) -> list[Ints]:
    blank = []
    for first, piece in array.numbered():
        blank.append(_row_ranges(first, ~np.isfinite(piece).any(axis=1)))
        progress("check", first + len(piece), len(array))
    return blank


def _as_counts(piece: Piece, scale: float | None) -> Piece:
    if piece.dtype.kind == "f":
        piece = np.where(np.isnan(piece).all(axis=1, keepdims=True), 0, piece)
    return piece.astype(np.float64) * scale if scale else piece


def _row_ranges(first: int, marked: Any) -> Ints:
    return first + np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _crossings(array: Array, grid: Grid, scale: float | None, whole: bool) -> Iterator[Crossings]:
    carried = np.full(array.shape[1], 0.5)
    for first, piece in array.numbered():
        counts = _as_counts(piece, scale)
        if not whole:
            running = carried + counts.cumsum(axis=0)
            counts, carried = np.diff(np.floor(running), axis=0, prepend=0), running[-1] % 1
        elif scale:
            counts = np.rint(counts)
        rows, channel = np.nonzero(counts)
        starts_ns = grid.starts_ns(first + np.arange(len(counts)))
        yield Crossings.of(starts_ns[rows], channel, counts[rows, channel])
