"""Counts, rates or power that came binned: which way round, how wide, and whether they are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT, MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.names import POWER
from spikeloop.protocol.signals import Crossings
from ...options import ImportOptions, flag
from .arrays import Array, Piece, computed
from .bin_timing import find_timing, per_bin, time_axis
from .contents import Contents
from .grid import Grid, make_grid
from .guards import check_channels
from .hints import FOR_EVENT_ROWS, Missing
from .intervals import merged, without
from .judging import rate_step, sample, usual_persistence
from .notes import warn
from .power import power_pieces
from .timeline import Spikes

_FLOOR_SHARE = 0.15  # of its mean, below which a rate often falls
_SMOOTHED = 0.7  # the correlation of a rate with the next
_ROUNDING = 0.01  # of a count, in rates that were saved with few digits
_STRAY_SHARE = 0.01  # with fewer unsound values, it is a damaged array of counts
_ENOUGH_VALUES = 10
_IMPLAUSIBLE_HZ = 300  # as the mean of all channels


def read_binned(
    contents: Contents, role: str, name: str, hints: ImportOptions, progress: Progress
) -> Spikes:
    """`role` is counts, rates or power."""
    hints.refuse(f"the binned {role} in {name}", *FOR_EVENT_ROWS)
    stored = contents.matrix(name, role)
    if not stored.size:
        raise InputError(f"{name} is empty; pass {flag(role)} with an array of bins × channels")
    axis = time_axis(contents, name, stored, hints)
    array = stored.along(axis)
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    read_as: dict[str, Any] = {role: name, "time_axis": axis}
    array, bin_ns, clock, unit = find_timing(contents, role, name, array, hints, read_as)
    if hints.channels not in (None, array.shape[1]):
        raise InputError(f"{name} has {array.shape[1]} channels; check --channels and --time-axis")
    grid = make_grid(len(array), bin_ns, clock)
    scale = bin_ns / SECOND if role == "rates" else None
    if role == POWER:
        blank, whole = _unknown_rows(array, progress), True
    else:
        blank, whole = _survey(name, array, scale, bin_ns, getattr(hints, role) is None, progress)
    if not whole:
        _check_fractional_rates(name, array, read_as)
        read_as["rounding"] = "rates became whole counts, with remainders carried to the next bin"
    valid = per_bin(contents, "valid", len(array))
    if valid is not None:
        blank += [_row_ranges(first, piece[:, 0] == 0) for first, piece in valid.numbered()]
    rows = np.vstack(blank)
    holes = np.column_stack([grid.starts_ns(rows[:, 0]), grid.starts_ns(rows[:, 1] - 1) + bin_ns])
    breaks_ns = grid.starts_ns(grid.first_rows[1:])
    segment = per_bin(contents, "segment", len(array))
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
    """The numbers of the rows whose label differs from the one before. `labels` is rows × 1."""
    found, last = [], labels.head()[0, 0]
    for first, piece in labels.numbered():
        values = np.nan_to_num(np.append(last, piece).astype(np.float64), nan=-np.inf)
        found.append(first + np.flatnonzero(values[1:] != values[:-1]))
        last = piece[-1, 0]
    return np.concatenate(found)


def _survey(
    name: str, array: Array, scale: float | None, bin_ns: int, guessed: bool, progress: Progress
) -> tuple[list[Ints], bool]:
    """Checks every value. Returns the ranges of blank rows, and whether all counts are whole."""
    blank, whole, total, nonzero = [], True, 0.0, 0
    like_rates = scale is None and bin_ns <= SECOND // 2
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
            likely = "rates" if scale and counts.min() >= 0 else POWER
            likely = "rates" if not scale and rate_step(sample(array)) else likely
            raise Missing(
                f"{name} holds {piece[row, channel]} at bin {first + row}, channel {channel}, "
                f"which is not a spike count; pass --power {name} if it holds continuous "
                f"features, such as band power or z-scores, --rates {name} if it holds rates in "
                f"Hz, --spike-times {name} if it holds times, or --counts with another array",
                **_instead(likely, name) if (~sound).mean() > _STRAY_SHARE else {},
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
        raise Missing(
            f"every value in {name} is a multiple of {SECOND / bin_ns:.4g}, as rates in Hz are "
            f"with {bin_ns / MS:g} ms bins; pass --rates {name}",
            **_instead("rates", name),
        )
    if guessed and name != "counts" and mean_hz > _IMPLAUSIBLE_HZ:
        raise Missing(
            f"as counts, {name} would mean {mean_hz:.0f} Hz per channel; "
            f"pass --rates {name} if it holds rates in Hz, or --counts {name} to insist",
            **_instead("rates", name),
        )
    return blank, whole


def _instead(role: str, name: str) -> dict[str, str | None]:
    return {"counts": "none" if role == POWER else None, "rates": None, role: name}


def _check_fractional_rates(name: str, array: Array, read_as: dict[str, Any]) -> None:
    """Rates come near zero, or have been smoothed. Band power does neither."""
    values = sample(array)
    values = values[np.isfinite(values).all(axis=1)]
    is_rough = len(values) > _ENOUGH_VALUES and usual_persistence(values) < _SMOOTHED
    if is_rough and np.mean(values.min(axis=0) > _FLOOR_SHARE * values.mean(axis=0)) > 0.5:
        raise Missing(
            f"{name} is neither whole spikes nor smoothed rates, but a continuous feature such as "
            f"band power; pass --power {name}, which keeps it as it is",
            **_instead(POWER, name),
        )
    warn(
        read_as,
        f"{name} is not whole spikes in each bin, so spikes were made up to match it; "
        f"--power {name} keeps it as it is",
    )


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
