"""Joining a struct array or cell array of trials into one stretch of bins."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from ...options import ImportOptions
from .arrays import Array, Piece, computed, in_memory, regrouped
from .contents import Contents
from .hints import Missing


def join_trials(contents: Contents, counts: str, hints: ImportOptions) -> Contents:
    """Every list with a matrix for each trial of `counts` becomes an array with time first."""
    trials = contents.lists[counts]
    axis = _time_axis(contents, counts, hints)
    lengths = [trial.shape[axis] if min(trial.shape) else 0 for trial in trials]
    contents = with_repeated_numbers(contents)
    arrays, lists = dict(contents.arrays), {}
    for name, items in contents.lists.items():
        if (joined := _joined(items, lengths, axis, name == counts)) is not None:
            arrays[name] = joined
        else:
            lists[name] = items
    ends = np.cumsum(lengths)
    numbers = computed(int(ends[-1]), lambda rows: np.searchsorted(ends, rows, side="right"))
    notes = {} if "axes" in contents.notes else {"time_axis": axis}
    notes |= {"trials": len(lengths) - lengths.count(0), "empty_trials": lengths.count(0)}
    result = replace(contents, arrays=arrays, lists=lists, notes=contents.notes | notes)
    if not result.named_like("trial"):
        arrays["trial"] = numbers
    arrays["segment"] = numbers
    return result


def _time_axis(contents: Contents, counts: str, hints: ImportOptions) -> int:
    shapes = [trial.shape for trial in contents.lists[counts] if min(trial.shape)]
    if not shapes or any(len(shape) != 2 for shape in shapes):
        raise InputError(f"{counts} does not hold a matrix for each trial; pass another --counts")
    possible = [axis for axis in (0, 1) if len({shape[1 - axis] for shape in shapes}) == 1]
    if hints.time_axis is not None:
        possible = [axis for axis in possible if axis == hints.time_axis]
    if len(possible) == 2:
        others = (items for name, items in contents.lists.items() if name != counts)
        sizes = [
            item.shape for items in others for item in items if 0 < min(item.shape) <= MAX_DIMS
        ]
        lengths = {max(size) for size in sizes if size != shapes[0] and min(size) > 1}
        lengths = lengths or {max(size) for size in sizes}
        possible = [axis for axis in possible if shapes[0][axis] in lengths] or possible
    if not possible:
        raise InputError(f"the trials of {counts} differ in their channels; check --time-axis")
    if len(possible) == 2:
        raise Missing(
            f"either axis of the trials in {counts} {shapes[0]} could be time; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are",
            time_axis=int(np.argmax(shapes[0])),
        )
    return possible[0]


def with_repeated_numbers(contents: Contents) -> Contents:
    """A number that every trial repeats, such as the bin width, as one."""
    result = contents.copy()
    for name, items in contents.lists.items():
        full = [item for item in items if min(item.shape)]
        if full and all(item.shape == (1, 1) and item[0, 0] == full[0][0, 0] for item in full):
            result.arrays[name] = in_memory(full[0])
            del result.lists[name]
    return result


def _joined(items: list[Any], lengths: list[int], axis: int, is_counts: bool) -> Array | None:
    if len(items) != len(lengths) or any(len(item.shape) != 2 for item in items):
        return None
    used = [(item, length) for item, length in zip(items, lengths, strict=True) if length]
    full = [(item, length) for item, length in used if min(item.shape)]
    if not full or not (filled := _per_bin(full, (axis,) if is_counts else (axis, 1 - axis))):
        return None
    if len(widths := {part.shape[1] for part in filled}) != 1:
        return None
    width, rest = widths.pop(), iter(filled)
    parts = [
        next(rest) if min(item.shape) else in_memory(np.broadcast_to(np.nan, (length, width)))
        for item, length in used
    ]

    def read(_: int) -> Iterator[Piece]:
        return regrouped(piece for part in parts for piece in part.pieces())

    return Array((sum(lengths), parts[0].shape[1]), read, time_axis=0)


def _per_bin(trials: list[tuple[Any, int]], turns: tuple[int, ...]) -> list[Array] | None:
    """Each trial's item with a row for each of its bins."""
    bins = np.array([length for _, length in trials])
    for turn in turns:
        if [item.shape[turn] for item, _ in trials] == bins.tolist():
            return [in_memory(item).along(turn) for item, _ in trials]
    if any(not isinstance(item, np.ndarray) for item, _ in trials):
        return None
    if all(min(item.shape) == 1 and item.size <= MAX_DIMS for item, _ in trials):
        # One point for each trial, such as its target, holds through the trial.
        return [in_memory(np.broadcast_to(item.ravel(), (n, item.size))) for item, n in trials]
    for turn in turns:  # at a higher rate of its own
        rows = np.array([item.shape[turn] for item, _ in trials])
        ratio = rows.sum() / bins.sum()
        ratio = (
            round(ratio - 0.25) if np.all(rows // max(round(ratio - 0.25), 1) == bins) else ratio
        )
        narrow = all(item.shape[1 - turn] <= MAX_DIMS for item, _ in trials)
        if narrow and ratio > 1.1 and (np.abs(rows / ratio - bins) <= 1).all():
            return [in_memory(_at_middles(i.T if turn else i, n, ratio)) for i, n in trials]
    return None


def _at_middles(values: Any, bins: int, ratio: float) -> Any:
    middles, rows = (np.arange(bins) + 0.5) * ratio, np.arange(len(values))
    return np.column_stack([np.interp(middles, rows, column) for column in values.T])
