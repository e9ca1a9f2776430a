"""Finding the spikes and the movement by their content, where no name gives them away."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS
from spikeloop.core.native import Floats
from .contents import USUAL_NAMES, Contents, key
from .judging import (
    FEWEST_ROWS,
    change_per_unit,
    clock_step,
    is_smooth,
    is_whole,
    length_column,
    rate_step,
    sample,
    usual_persistence,
)

_FEWEST_CHANNELS, _MOST_MEAN_COUNT, _MOST_PERSISTENCE = 4, 60, 0.85
_MOST_JUDGED = 60  # arrays
_NOT_MOVEMENT = ("targ", "goal", "trial", "eye", "gaze", "acc", "force", "emg", "time")


class Found(NamedTuple):
    role: str  # counts, rates, spike_times, or power for any other wide array
    name: str
    size: int
    rows: int = 0  # bins, or trials


def neural_by_content(contents: Contents) -> list[Found]:
    """The largest first."""
    found: list[Found] = []
    for name in contents.names()[: 10 * _MOST_JUDGED]:
        with suppress(InputError):
            found += filter(None, [_as_neural(contents, name)])
    return sorted(found, key=lambda each: -each.size)


def _as_neural(contents: Contents, name: str) -> Found | None:
    if name in contents.nested:
        trains = [train for inner in contents.nested[name] for train in inner]
        size, rows = sum(train.size for train in trains), len(contents.nested[name])
        return Found("spike_times", name, size, rows) if _rise(trains) else None
    if name in contents.lists and _rise(items := contents.lists[name]):
        return Found("spike_times", name, sum(item.size for item in items), len(items))
    values, size = _wide_sample(contents, name)
    if values is None or not _FEWEST_CHANNELS <= values.shape[1] <= MAX_CHANNELS + 1:
        return None
    rows = len(contents.lists[name]) if name in contents.lists else max(contents.arrays[name].shape)
    if clock_step(values[:, 0]):
        values = values[:, 1:]
    if len(values) < FEWEST_ROWS or not np.isfinite(values).any():
        return None
    if usual_persistence(values) < _MOST_PERSISTENCE:
        if rate_step(values):
            return Found("rates", name, size, rows)
        if is_whole(values) and 0 < np.nanmean(values) < _MOST_MEAN_COUNT:
            return Found("counts", name, size, rows)
    return Found("power", name, size) if values.shape[1] > 2 * _FEWEST_CHANNELS else None


def _wide_sample(contents: Contents, name: str) -> tuple[Floats | None, int]:
    """Time × channels, as far as the shapes suggest, and the size of the whole."""
    if name in contents.lists:
        items = [item for item in contents.lists[name] if len(item.shape) == 2 and min(item.shape)]
        if not items or min(items[0].shape) < _FEWEST_CHANNELS:
            return None, 0
        rows_vary = len({item.shape[0] for item in items}) > 1
        turned = len({item.shape[1] for item in items}) > 1 or not rows_vary
        dense = (i.toarray() if hasattr(i, "toarray") else i for i in items[:FEWEST_ROWS])
        parts = [part.T if turned else part for part in dense]
        if len({part.shape[1] for part in parts}) > 1:
            return None, 0
        return np.vstack(parts).astype(np.float64), sum(np.prod(item.shape) for item in items)
    array = contents.arrays[name]
    if min(array.shape) < _FEWEST_CHANNELS:
        return None, 0
    if len(array.shape) == 2:
        return sample(array.lengthwise()), array.size
    if len(array.shape) > 3 or not array.whole:
        return None, 0
    block = np.moveaxis(array.whole(), np.argsort(array.shape), [2, 0, 1])[:8]
    return block.reshape(-1, block.shape[2]).astype(np.float64), array.size


def _rise(trains: list[Any]) -> bool:
    """Whether these are vectors of times: they rise, unevenly, and differ in length."""
    if any(not isinstance(train, np.ndarray) or train.squeeze().ndim > 1 for train in trains):
        return False
    long = [train.ravel().astype(np.float64) for train in trains if train.size > 2]
    if len(long) < _FEWEST_CHANNELS or len({len(train) for train in long}) < 2:
        return False
    steps = np.concatenate([np.diff(train) for train in long[:200]])
    return bool((steps > 0).mean() > 0.95 and np.nanstd(steps) > 0.3 * np.nanmean(steps) > 0)


def count_vectors(contents: Contents) -> str | None:
    """As one selection: vectors of one length that look like counts, such as a table's columns."""
    named = {name for role in USUAL_NAMES for name in contents.named_like(role)}
    vectors = {
        name: array.lengthwise()
        for name, array in contents.arrays.items()
        if sorted(array.shape)[:-1] == [1] and array.size >= FEWEST_ROWS and name not in named
    }
    counts, firing = list[str](), 0
    for name, vector in list(vectors.items())[:MAX_CHANNELS]:
        values = vector.head().astype(np.float64)
        fires = usual_persistence(values) < _MOST_PERSISTENCE
        if (
            is_whole(values)
            and np.nanmean(values) < _MOST_MEAN_COUNT
            and (fires or not values.any())
        ):
            counts, firing = [*counts, name], firing + fires
    alike = len({len(vectors[name]) for name in counts}) == 1
    return ",".join(counts) if alike and firing >= 2 * _FEWEST_CHANNELS else None


def event_columns(contents: Contents) -> dict[str, Any]:
    """Hints for a narrow matrix with a time and a channel in each row, if there is just one."""
    found = []
    for name, values in _narrow(contents, None):
        if values.shape[1] == 2 and np.isfinite(values).all():
            for times, channels in ((0, 1), (1, 0)):
                steps, numbers = np.diff(values[:, times]), values[:, [channels]]
                mixed = is_whole(numbers) and usual_persistence(numbers) < _MOST_PERSISTENCE
                if (steps >= 0).all() and mixed and len(np.unique(numbers)) >= _FEWEST_CHANNELS:
                    found.append((f"{name}[{times}]", f"{name}[{channels}]"))
    roles = "spike_times", "channel_column"
    return dict(zip(roles, found[0], strict=True)) if len(found) == 1 else {}


def _narrow(contents: Contents, rows: int | None) -> Iterator[tuple[str, Floats]]:
    """Samples of the arrays that could be behaviour, with this many rows if that is given."""
    names = (name for name, array in contents.arrays.items() if len(array.shape) == 2)
    fitting = [
        (name, array)
        for name in names
        if name not in contents.taken
        and len(array := contents.arrays[name].lengthwise()) >= FEWEST_ROWS
        and 0 < array.shape[1] <= 2 * MAX_DIMS + 2
        and rows in (None, len(array))
    ]
    for name, array in fitting[: _MOST_JUDGED * contents.is_searched]:
        with suppress(InputError):
            yield name, sample(array)


def clocks_by_content(contents: Contents, rows: int) -> list[str]:
    """Vectors of this length that rise evenly, and then such first columns of matrices."""
    rising = [
        (n, v.shape[1]) for n, v in _narrow(contents, rows) if clock_step(v[:, 0]) not in (None, 1)
    ]
    return [n for n, width in rising if width == 1] + [
        f"{n}[0]" for n, width in rising if width > 1
    ]


class Movement(NamedTuple):
    position: str | None = None
    velocity: str | None = None
    row_s: float | None = None  # the time between rows, if their units agree


def movement_by_content(contents: Contents, rows: int | None = None) -> Movement:
    """One signal and its derivative; or else the only ones whose names hint at either."""
    moving = dict(_movements(contents, rows))
    pairs = [
        Movement(one, other, row_s)
        for one, other in permutations(moving, 2)
        if (row_s := change_per_unit(moving[one], moving[other]))
    ]
    pairs = [pair for pair in pairs if pair.position not in {each.velocity for each in pairs}]
    for name, values in moving.items():
        if row_s := halves_follow(values):
            pairs.append(Movement(name, None, row_s))  # it is split when it is read
    if 1 < len(pairs) <= MAX_DIMS and all(moving[str(p.position)].shape[1] == 1 for p in pairs):
        positions, velocities, steps_s = zip(*pairs, strict=True)
        if len({*positions, *velocities}) == 2 * len(pairs):
            return Movement(",".join(positions), ",".join(velocities), float(np.median(steps_s)))
    if len(pairs) == 1:
        return pairs[0]
    named = ([name for name in moving if re.search(word, key(name))] for word in ("pos", "vel|^v$"))
    position, velocity = (names[0] if len(names) == 1 else None for names in named)
    return Movement(position, velocity)


def halves_follow(values: Floats) -> float | None:
    """As `change_per_unit`, for a position with its velocity, and perhaps more, in one matrix.

    `values` is samples × 2 dims, or × 3 dims.
    """
    for width in (values.shape[1] // parts for parts in (2, 3) if not values.shape[1] % parts):
        if width > 1 and (
            row_s := change_per_unit(values[:, :width], values[:, width : 2 * width])
        ):
            return row_s
    return None


def _movements(contents: Contents, rows: int | None) -> Iterator[tuple[str, Floats]]:
    """The arrays that vary smoothly, without any column that is a clock or a speed."""
    for name, values in _narrow(contents, rows):
        values = values[:, 1:] if clock_step(values[:, 0]) else values
        if (speed := length_column(values)) is not None:
            values = np.delete(values, speed, axis=1)
        if is_smooth(values) and not any(word in key(name) for word in _NOT_MOVEMENT):
            yield name, values


def likely_movement(contents: Contents, rows: int | None = None) -> str | None:
    """For an example: the leading columns that look like a movement, rather than like labels."""
    for name, values in _narrow(contents, rows):
        first = int(bool(clock_step(values[:, 0])))
        columns = np.hsplit(values, values.shape[1])[first:]
        moves = [
            is_smooth(column) and (np.diff(column[:, 0]) != 0).mean() > 0.3 for column in columns
        ]
        if (count := [*moves, False].index(False)) and (count > 1 or "pos" in key(name)):
            return (
                name if count == len(columns) <= 3 else f"{name}[{first}:{first + min(count, 2)}]"
            )
    return None
