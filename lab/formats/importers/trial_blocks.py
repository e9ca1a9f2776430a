"""Arrays of trials × time × channels, in any order of those, as a matrix for each trial."""

from itertools import permutations
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from ...options import ImportOptions
from .contents import Contents
from .hints import Missing
from .judging import clock_step

AXES = ("trials", "time", "channels")

_SMOOTHER = 3  # times, for one axis to be time rather than the other


def parse_axes(text: str, names: tuple[str, ...] = AXES) -> tuple[int, ...]:
    """Where each of `names` stands in `text`."""
    spellings = {"trial": "trials", "bins": "time", "channel": "channels", "units": "channels"}
    given = [spellings.get(word, word) for word in text.lower().replace(",", " ").split()]
    if sorted(given) != sorted(names):
        raise InputError(f"--axes is {text!r}; give {', '.join(names)} in the file's order")
    return tuple(given.index(name) for name in names)


def split_blocks(contents: Contents, name: str, hints: ImportOptions) -> Contents:
    """Every array with that one's trials becomes a list, with time first in each item.

    The array `name` is trials × bins × channels in some order, and its items are bins × channels.
    """
    arrays = contents.arrays.items()
    blocks = {n: a.whole() for n, a in arrays if len(a.shape) == 3 and a.size and a.whole}
    if name not in blocks:
        raise InputError(f"{name} is empty; give an array of trials, time and channels")
    order = parse_axes(hints.axes) if hints.axes else _find_axes(contents, name, blocks)
    trials, bins, _ = (blocks[name].shape[axis] for axis in order)
    result = contents.copy()
    result.notes["axes"] = ",".join(AXES[order.index(axis)] for axis in range(3))
    for other, array in contents.arrays.items():
        if other in blocks:
            items = _by_trial(blocks[other], order, trials, bins)
        elif len(array.shape) == 2 and array.size > 1 and {trials, bins} & {*array.shape}:
            items = _matrix_by_trial(np.vstack([*array.pieces()]), order, trials, bins)
        else:
            continue
        if items is not None:
            result.lists[other] = items
            del result.arrays[other]
    return result


def movements_by_trial(contents: Contents) -> Contents:
    """Each movement of three axes as a list, to go with spike times that are split by trial."""
    result = contents.copy()
    for name, array in contents.arrays.items():
        is_narrow = len(array.shape) == 3 and 0 < min(array.shape) <= MAX_DIMS
        if is_narrow and array.whole and (order := _movement_axes(block := array.whole())):
            result.lists[name] = list(block.transpose(order))
            del result.arrays[name]
    return result


def _by_trial(block: Any, order: tuple[int, ...], trials: int, bins: int) -> list[Any] | None:
    """In the spikes' order if that fits. Behaviour may have a rate of its own."""
    orders = [each for each in (order, *permutations(range(3))) if block.shape[each[0]] == trials]
    fitting = [each for each in orders if block.shape[each[1]] == bins]
    fitting += [each for each in orders if block.shape[each[2]] <= MAX_DIMS < block.shape[each[1]]]
    return list(block.transpose(fitting[0])) if fitting else None


def _matrix_by_trial(
    values: Any, order: tuple[int, ...], trials: int, bins: int
) -> list[Any] | None:
    """One dimension for each trial and bin, a time for each bin, or a point for each trial."""
    for turned in (values, values.T) if order[0] < order[1] else (values.T, values):
        if turned.shape == (trials, bins):
            return list(turned[:, :, None])
        if turned.shape == (1, bins) and _is_time(turned[0], trials == bins):
            return [turned.T] * trials
    turned = values if len(values) == trials else values.T
    return list(turned[:, None]) if len(turned) == trials and turned.shape[1] <= MAX_DIMS else None


def _is_time(values: Any, may_count_trials: bool) -> bool:
    steps = np.diff(values.astype(np.float64))
    even = len(steps) > 1 and steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean()
    return bool(even and not (may_count_trials and steps[0] == 1))


def _find_axes(contents: Contents, name: str, blocks: dict[str, Any]) -> tuple[int, ...]:
    """From a movement with the same trials and bins, or else from a vector of times."""
    shape, orders = blocks[name].shape, list(permutations(range(3)))
    for other, block in blocks.items():
        if other != name and (own := _movement_axes(block)):
            trials, bins, _ = (block.shape[axis] for axis in own)
            same_trials = [order for order in orders if shape[order[0]] == trials]
            fitting = [order for order in same_trials if shape[order[1]] == bins]
            fitting = fitting or [order for order in same_trials if order == own]
            if len(fitting) == 1 or own in fitting:
                return fitting[0] if len(fitting) == 1 else own
    vectors = [a.lengthwise() for a in contents.arrays.values() if sorted(a.shape)[:-1] == [1]]
    steps = {
        len(v): clock_step(v.head()[:, 0].astype(np.float64)) for v in vectors if len(v) in shape
    }
    timed = [order for order in orders if steps.get(shape[order[1]]) not in (None, 1)]
    labelled = [order for order in timed if shape[order[0]] in steps]
    if len(labelled) == 1:
        return labelled[0]
    example = max(timed or orders, key=lambda order: _likelihood(blocks[name], order))
    raise Missing(
        f"nothing tells the axes of {contents.listing([name])} apart; pass --axes with their "
        "order, as in trials,time,channels",
        axes=",".join(AXES[example.index(axis)] for axis in range(3)),
    )


def _movement_axes(block: Any) -> tuple[int, ...] | None:
    """A movement has few dimensions, and is far smoother in time than from trial to trial."""
    dims = int(np.argmin(block.shape))
    one, other = (axis for axis in range(3) if axis != dims)
    if block.shape[dims] > MAX_DIMS or min(block.shape[one], block.shape[other]) < 3:
        return None
    bends = [np.diff(block.astype(np.float64), 2, axis) for axis in (one, other)]
    first, second = (float(np.mean(np.nan_to_num(bend) ** 2)) for bend in bends)
    if _SMOOTHER * first < second:
        return other, one, dims
    return (one, other, dims) if _SMOOTHER * second < first else None


def _likelihood(block: Any, order: tuple[int, ...]) -> float:
    """Channels differ most in their means, and the mean moves gradually with time."""
    values = np.nan_to_num(block.transpose(order).astype(np.float32))
    by_time, by_channel = values.mean(axis=(0, 2)), values.mean(axis=(0, 1))
    roughness = np.diff(by_time).var() / max(by_time.var(), 1e-30) if len(by_time) > 2 else 2
    return float(np.log(by_channel.var() + 1e-30) - roughness)
