"""Joining a struct array or cell array of trials into one stretch of bins."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from .arrays import Array, Piece, computed, in_memory, regrouped
from .contents import Contents
from .hints import Hints


def join_trials(contents: Contents, counts: str, hints: Hints) -> Contents:
    """Every list with a matrix for each trial of `counts` becomes an array with time first."""
    trials = contents.lists[counts]
    axis = _time_axis(contents, counts, hints)
    lengths = [trial.shape[axis] if min(trial.shape) else 0 for trial in trials]
    arrays, lists = dict(contents.arrays), {}
    for name, items in contents.lists.items():
        one_value = _one_number(items)
        joined = None if one_value is not None else _joined(items, lengths, axis, name == counts)
        if joined is not None:
            arrays[name] = joined
        elif one_value is not None:  # such as a bin width that every trial repeats
            arrays[name] = in_memory(one_value)
        else:
            lists[name] = items
    ends = np.cumsum(lengths)
    numbers = computed(int(ends[-1]), lambda rows: np.searchsorted(ends, rows, side="right"))
    result = replace(contents, arrays=arrays, lists=lists)
    if not result.named_like("trial"):
        arrays["trial"] = numbers
    arrays["segment"] = numbers
    return result


def _time_axis(contents: Contents, counts: str, hints: Hints) -> int:
    shapes = [trial.shape for trial in contents.lists[counts] if min(trial.shape)]
    if not shapes or any(len(shape) != 2 for shape in shapes):
        raise InputError(f"{counts} does not hold a matrix for each trial; pass another --counts")
    possible = [axis for axis in (0, 1) if len({shape[1 - axis] for shape in shapes}) == 1]
    if hints.time_axis is not None:
        possible = [axis for axis in possible if axis == hints.time_axis]
    if len(possible) == 2:
        names = [name for role in ("position", "velocity") for name in contents.named_like(role)]
        lengths = {max(contents.lists[name][0].shape) for name in names if name in contents.lists}
        possible = [axis for axis in possible if shapes[0][axis] in lengths] or possible
    if not possible:
        raise InputError(f"the trials of {counts} differ in their channels; check --time-axis")
    if len(possible) == 2:
        raise InputError(
            f"either axis of the trials in {counts} {shapes[0]} could be time; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are"
        )
    return possible[0]


def _one_number(items: list[Any]) -> Any:
    same = all(item.shape == (1, 1) and item[0, 0] == items[0][0, 0] for item in items)
    return items[0] if same else None


def _joined(items: list[Any], lengths: list[int], axis: int, is_counts: bool) -> Array | None:
    if len(items) != len(lengths) or any(len(item.shape) != 2 for item in items):
        return None
    used = [(item, length) for item, length in zip(items, lengths, strict=True) if length]
    for turn in (axis,) if is_counts else (axis, 1 - axis):
        parts = [in_memory(item).along(turn) for item, _ in used]
        if [len(part) for part in parts] == [length for _, length in used]:
            break
    else:  # one point for each trial, such as its target, holds through the trial
        if any(not isinstance(item, np.ndarray) or min(item.shape) != 1 for item, _ in used):
            return None
        parts = [in_memory(np.broadcast_to(item.ravel(), (n, item.size))) for item, n in used]
    if len({part.shape[1] for part in parts}) != 1:
        return None

    def read(_: int) -> Iterator[Piece]:
        return regrouped(piece for part in parts for piece in part.pieces())

    return Array((sum(lengths), parts[0].shape[1]), read, time_axis=0)
