"""Searching a file's arrays by their content, where no name gives them away."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS
from spikeloop.core.native import Floats, Ints
from ..contents import Array, Contents, changes, end_to_end, in_memory, key
from . import content
from .content import MIN_ROWS, clock_step, sample
from .names import USUAL_NAMES, LabFile
from .trials import time_axes

MAX_COLUMNS = 2 * MAX_DIMS + 2  # of behaviour: a position, its velocity, a clock and a speed

_MIN_CHANNELS = 4
_MAX_SEARCHED = 60  # narrow arrays; ten times as many are searched for spikes
_MAX_LABELS = 8  # columns of an array that is searched for trial numbers
_NOT_MOVEMENT = re.compile("targ|goal|trial|acc|force|emg|time")
_NOT_CHANNEL = re.compile("lick|stim|reward|cue|button|laser|opto|sync|trig|flag|event|label")


class Candidate(NamedTuple):
    role: str  # counts, rates, spike_times, or power for any other wide array
    name: str
    size: int
    rows: int  # bins, or trials


def neural_candidates(contents: Contents, names: list[str]) -> list[Candidate]:
    """List those of the arrays that look neural, the largest first."""
    found: list[Candidate] = []
    for name in names[: 10 * _MAX_SEARCHED]:
        with suppress(InputError):
            found += filter(None, [_as_neural(contents, name)])
    return sorted(found, key=lambda each: -each.size)


def _as_neural(contents: Contents, name: str) -> Candidate | None:
    if name in contents.arrays:
        parts = [contents.arrays[name]]
        rows = max(parts[0].shape)
    else:
        cells = contents.grids.get(name) or [[item] for item in contents.lists[name]]
        parts = [cell for row in cells for cell in row if cell.size]
        rows = len(cells)
    size = sum(part.size for part in parts)
    if all(part.is_vector for part in parts):
        return Candidate("spike_times", name, size, rows) if _are_trains(parts) else None
    values = _time_by_channels(parts)
    if len(values) < MIN_ROWS or not _MIN_CHANNELS <= values.shape[1] <= MAX_CHANNELS + 1:
        return None
    values = values[:, 1:] if clock_step(values[:, 0]) else values
    if content.is_spiking(values) and content.rate_step(values):
        return Candidate("rates", name, size, rows)
    if content.looks_like_counts(values):
        return Candidate("counts", name, size, rows)
    return Candidate("power", name, size, rows) if values.shape[1] > 2 * _MIN_CHANNELS else None


def _time_by_channels(parts: list[Array]) -> Floats:
    """Sample an array or its trials, turned as the shapes suggest. Empty if they suggest none."""
    first = parts[0]
    is_block = len(parts) == 1 and len(first.shape) == 3
    if min(first.shape) < _MIN_CHANNELS or not (is_block or {len(p.shape) for p in parts} == {2}):
        return np.zeros((0, 0))
    if is_block:
        block = np.moveaxis(first.whole(), np.argsort(first.shape), [2, 0, 1])[:8]
        return sample(in_memory(block.reshape(-1, block.shape[2])))
    axes = time_axes(parts)
    if not axes:
        return np.zeros((0, 0))
    turned = [part.along(axes[0]) if len(axes) == 1 else part.lengthwise() for part in parts]
    return sample(end_to_end(turned[:MIN_ROWS]))


def _are_trains(vectors: list[Array]) -> bool:
    """Tell whether these are spike times: they rise, unevenly, and differ in length."""
    long = [vector for vector in vectors if vector.size > 2]
    if len(long) < _MIN_CHANNELS or len({vector.size for vector in long}) < 2:
        return False
    steps = np.concatenate([np.diff(sample(each.lengthwise())[:, 0]) for each in long[:200]])
    return bool((steps > 0).mean() > 0.95 and np.nanstd(steps) > 0.3 * np.nanmean(steps) > 0)


def count_vectors(file: LabFile) -> list[str]:
    """List vectors of one length that look like counts, such as a table's columns, if many do."""
    named = {name for role in USUAL_NAMES for name in file.named_like(role)}
    found = []
    firing = 0
    for name, array in list(file.arrays.items())[:MAX_CHANNELS]:
        if array.is_vector and array.size >= MIN_ROWS and name not in named:
            values = array.lengthwise().head().astype(np.float64)
            fires = content.looks_like_counts(values)
            if (fires or not values.any()) and not _NOT_CHANNEL.search(key(name)):
                found.append(name)
                firing += int(fires)
    is_alike = len({file.arrays[name].size for name in found}) == 1
    return found if is_alike and firing >= 2 * _MIN_CHANNELS else []


def event_columns(file: LabFile) -> list[tuple[str, str]]:
    """List the matrices of two columns, of which one rises and the other holds mixed numbers."""
    found = []
    for name, values in _narrow(file):
        for times, channels in permutations((0, 1)) if values.shape[1] == 2 else ():
            numbers = values[:, [channels]]
            is_mixed = content.is_whole(numbers) and content.is_spiking(numbers)
            rises = (np.diff(values[:, times]) >= 0).all()
            if rises and is_mixed and len(np.unique(numbers)) >= _MIN_CHANNELS:
                found.append((f"{name}[{times}]", f"{name}[{channels}]"))
    return found


def _narrow(file: LabFile, rows: int | None = None) -> Iterator[tuple[str, Floats]]:
    """Sample the arrays that could be behaviour, with this many rows if that is given."""
    free = (name for name in file.arrays if name not in file.taken)
    matrices = (name for name in free if len(file.arrays[name].shape) == 2)
    fitting = [
        (name, array)
        for name in matrices
        if len(array := file.arrays[name].lengthwise()) >= MIN_ROWS
        and 0 < array.shape[1] <= MAX_COLUMNS
        and rows in (None, len(array))
    ]
    for name, array in fitting[:_MAX_SEARCHED] if file.contents.is_searched else ():
        with suppress(InputError):
            yield name, sample(array)


def clock_candidates(file: LabFile, rows: int) -> list[str]:
    """List the vectors of this length that rise evenly, and then such first columns of matrices."""
    steps = ((n, v.shape[1], clock_step(v[:, 0])) for n, v in _narrow(file, rows))
    widths = {name: width for name, width, step in steps if step not in (None, 1)}
    return [
        name if widths[name] == 1 else f"{name}[0]"
        for name in sorted(widths, key=widths.__getitem__)
    ]


class Movement(NamedTuple):
    position: str | None = None  # it may hold the velocity too, in the columns that follow
    velocity: str | None = None
    row_s: float | None = None  # the time between rows, if their units agree


def find_movement(file: LabFile, rows: int | None = None) -> Movement:
    """Find one smooth signal and its derivative, or else the only ones that hint at either."""
    moving = dict(_smooth_arrays(file, rows))
    pairs = [
        Movement(one, other, row_s)
        for one, other in permutations(moving, 2)
        if (row_s := content.change_per_unit(moving[one], moving[other]))
    ]
    pairs = [pair for pair in pairs if pair.position not in {each.velocity for each in pairs}]
    pairs += [Movement(n, None, found[1]) for n in moving if (found := content.halves(moving[n]))]
    if 1 < len(pairs) <= MAX_DIMS and all(moving[str(p.position)].shape[1] == 1 for p in pairs):
        positions, velocities, steps_s = zip(*pairs, strict=True)
        if len({*positions, *velocities}) == 2 * len(pairs):
            return Movement(",".join(positions), ",".join(velocities), float(np.median(steps_s)))
    if len(pairs) == 1:
        (pair,) = pairs
        is_velocity = "vel" in key(str(pair.position)) and "pos" not in key(str(pair.position))
        return Movement(None, pair.position, pair.row_s) if is_velocity else pair
    words = r"pos", r"vel|(^|\.)v$"
    named = ([name for name in moving if re.search(word, name, re.I)] for word in words)
    position, velocity = (names[0] if len(names) == 1 else None for names in named)
    return Movement(None if position == velocity else position, velocity)


def _smooth_arrays(file: LabFile, rows: int | None) -> Iterator[tuple[str, Floats]]:
    """Sample the arrays that vary smoothly, without any column that is a clock or a speed."""
    for name, values in _narrow(file, rows):
        values = values[:, 1:] if clock_step(values[:, 0]) else values
        if speed := content.length_column(values):
            values = np.delete(values, speed[0], axis=1)
        if content.is_smooth(values) and not _is_other_signal(name):
            yield name, values


def _is_other_signal(name: str) -> bool:
    return bool(_NOT_MOVEMENT.search(key(name)) or re.search("eye|gaze|pupil", name, re.I))


def movement_candidates(file: LabFile) -> list[str]:
    """List the arrays whose leading columns look like a movement, rather than like labels."""
    found = []
    for name, values in _narrow(file):
        first = 1 if clock_step(values[:, 0]) else 0
        columns = np.hsplit(values, values.shape[1])[first:]
        moves = [content.is_smooth(c) and (np.diff(c[:, 0]) != 0).mean() > 0.3 for c in columns]
        count = [*moves, False].index(False)
        if 1 < count <= MAX_DIMS and not _is_other_signal(name):
            found.append(name if count == len(columns) else f"{name}[{first}:{first + count}]")
    return found


def labels_changing_at(file: LabFile, rows: Ints, length: int) -> str:
    """Find a column that changes at these rows and at few others."""
    for name, values in _narrow(file, length):
        array = file.arrays[name].lengthwise()
        for column in range(values.shape[1]) if values.shape[1] <= _MAX_LABELS else ():
            edges = (
                changes(array.columns([column]))
                if content.is_whole(values[:, column])
                else rows[:0]
            )
            if len(edges) <= 2 * len(rows) and np.isin(rows, edges).all():
                return name if array.shape[1] == 1 else f"{name}[{column}]"
    return ""
