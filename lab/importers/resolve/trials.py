"""The one treatment of trials: every layout becomes a list, and every list one joined array.

A joined array has time first, and its `lengths` say how many rows each trial has.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Ints
from ..contents import Array, Contents, Piece, end_to_end, in_memory
from .content import clock_step, sample
from .names import LabFile

AXES = ("trials", "time", "channels")

_SMOOTHER = 3  # times, for one axis of a movement to be time rather than the other
_MIN_FASTER = 1.1  # times the bins' rate, for behaviour to have a rate of its own

Order = tuple[int, ...]  # where the trials, time and the columns lie among an array's axes


def parse_axes(text: str) -> list[str]:
    spellings = {"trial": "trials", "bins": "time", "channel": "channels", "unit": "units"}
    words = [spellings.get(word, word) for word in text.lower().replace(",", " ").split()]
    return words if "channels" in words else ["channels" if w == "units" else w for w in words]


def block_order(file: LabFile, name: str) -> Order:
    """Decide the axes of an array of trials, time and channels."""
    if given := file.options.axes:
        if sorted(words := parse_axes(given)) != sorted(AXES):
            raise InputError(f"--axes is {given!r}; give {', '.join(AXES)} in the file's order")
        order: Order | None = tuple(map(words.index, AXES))
    else:
        order = _order_from_others(file.contents, name)
    if order is None:
        file.report.ask(
            f"nothing tells the axes of {file.listing([name])} apart; pass --axes with their "
            "order, as in trials,time,channels",
            axes="ORDER",
        )
        return 0, 1, 2
    words = [AXES[order.index(axis)] for axis in range(3)]
    file.decide("axes", ",".join(words), "content")
    return order


def _order_from_others(contents: Contents, name: str) -> Order | None:
    """Match a movement with the same trials and bins, or else vectors of times and of labels."""
    shape = contents.arrays[name].shape
    orders = list(permutations(range(3)))
    for other, block in contents.arrays.items():
        if other != name and (own := _movement_order(block)):
            trials, bins, _ = (block.shape[axis] for axis in own)
            same_trials = [order for order in orders if shape[order[0]] == trials]
            fitting = [order for order in same_trials if shape[order[1]] == bins]
            if own in (fitting or same_trials):
                return own
            if len(fitting) == 1:
                return fitting[0]
    vectors = [a.lengthwise() for a in contents.arrays.values() if a.is_vector and a.size in shape]
    steps = {len(each): clock_step(sample(each)[:, 0]) for each in vectors if each.size}
    timed = [order for order in orders if steps.get(shape[order[1]]) not in (None, 1)]
    labelled = [order for order in timed if shape[order[0]] in steps]
    return labelled[0] if len(labelled) == 1 else None


def _movement_order(block: Array) -> Order | None:
    """Find a movement's axes: it has few dimensions, and is smooth only in time."""
    if len(block.shape) != 3 or not 0 < min(block.shape) <= MAX_DIMS or sorted(block.shape)[1] < 3:
        return None
    dims = int(np.argmin(block.shape))
    one, other = (axis for axis in range(3) if axis != dims)
    bends = [np.diff(block.whole().astype(np.float64), 2, axis) for axis in (one, other)]
    first, second = (float(np.mean(np.nan_to_num(bend) ** 2)) for bend in bends)
    if _SMOOTHER * first < second:
        return other, one, dims
    return (one, other, dims) if _SMOOTHER * second < first else None


def split_blocks(contents: Contents, trials: int, bins: int, order: Order | None) -> Contents:
    """Make a list of every array that has an axis of these trials.

    `order` is that of the counts, if they are such a block. It is tried first.
    """
    lists = dict(contents.lists)
    for name, array in contents.arrays.items():
        if len(array.shape) == 3:
            orders = [order or _movement_order(array), *permutations(range(3))]
            shape = array.shape
            by_trial = [each for each in orders if each and shape[each[0]] == trials]
            fitting = [each for each in by_trial if shape[each[1]] == bins]
            # Behaviour may have a rate of its own.
            fitting += [each for each in by_trial if shape[each[2]] <= MAX_DIMS < shape[each[1]]]
            items = list(array.whole().transpose(fitting[0])) if fitting else []
        elif len(array.shape) == 2 and array.size > 1 and {trials, bins} & {*array.shape}:
            items = _split_matrix(array.whole(), trials, bins, bool(order and order[0] > order[1]))
        else:
            continue
        if items:
            lists[name] = [replace(in_memory(item), time_axis=0) for item in items]
    arrays = {name: array for name, array in contents.arrays.items() if name not in lists}
    return replace(contents, arrays=arrays, lists=lists)


def _split_matrix(values: Piece, trials: int, bins: int, is_time_first: bool) -> list[Piece]:
    """Split a value for each trial and bin, a time for each bin, or a point for each trial."""
    for turned in (values.T, values) if is_time_first else (values, values.T):
        if turned.shape == (trials, bins):
            return list(turned[:, :, None])
        if turned.shape == (1, bins) and bins > 2:
            steps = np.diff(turned[0].astype(np.float64))
            is_even = steps.min() > 0 and np.ptp(steps) < 0.01 * steps.mean()
            if is_even and not (trials == bins and steps[0] == 1):
                return [turned.T] * trials
    turned = values if len(values) == trials else values.T
    return list(turned[:, None]) if len(turned) == trials and turned.shape[1] <= MAX_DIMS else []


def split_table(contents: Contents, labels: Array, numbers: Piece) -> Contents:
    """Make a list of every column of a table, with an item for each of these trial numbers."""
    own = labels.whole()[:, 0]
    order = np.argsort(own, kind="stable")
    firsts, ends = (np.searchsorted(own[order], numbers, side) for side in ("left", "right"))
    lists = {}
    for name, array in contents.arrays.items():
        if len(array.shape) == 2 and len(array.lengthwise()) == len(own):
            values = array.lengthwise().whole()[order]
            parts = (in_memory(values[first:end]) for first, end in zip(firsts, ends, strict=True))
            lists[name] = [replace(part, time_axis=0) for part in parts]
    arrays = {name: array for name, array in contents.arrays.items() if name not in lists}
    return replace(contents, arrays=arrays, lists=lists)


def trial_bins(file: LabFile, name: str) -> Array:
    """Decide which axis of each trial's counts is time, and join them."""
    items = file.contents.lists[name]
    full = [item for item in items if item.size]
    if not full or any(len(item.shape) != 2 for item in full):
        raise InputError(f"{name} does not hold a matrix for each trial; pass another --counts")
    stated = file.options.time_axis if full[0].time_axis is None else full[0].time_axis
    axes = [axis for axis in time_axes(full) if stated in (None, axis)]
    if len(axes) == 2:  # so the trials are all alike
        others = [other for n, other in file.contents.lists.items() if n != name]
        narrow = [i.shape for other in others for i in other if 0 < min(i.shape) <= MAX_DIMS]
        lengths = {max(shape) for shape in narrow if shape != full[0].shape and min(shape) > 1}
        lengths = lengths or set(map(max, narrow))
        axes = [axis for axis in axes if full[0].shape[axis] in lengths] or axes
    if not axes:
        raise InputError(f"the trials of {name} differ in their channels; check --time-axis")
    if len(axes) == 2:
        file.report.ask(
            f"either axis of the trials in {name} {full[0].shape} could be time; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are",
            time_axis="AXIS",
        )
        axes = [int(np.argmax(full[0].shape))]
    if full[0].time_axis is None:
        file.report.decide("time_axis", axes[0], "content" if stated is None else "option")
    return end_to_end([item.along(axes[0]) for item in items])


def time_axes(items: list[Array]) -> list[int]:
    """List the axes along which these matrices can be joined."""
    return [axis for axis in (0, 1) if len({item.shape[1 - axis] for item in items}) == 1]


def join_lists(contents: Contents, trials: int, bins: Ints | None) -> Contents:
    """Join every list that has an item for each trial; onto their bins, if they have those."""
    arrays = dict(contents.arrays)
    for name, items in contents.lists.items():
        full = [item for item in items if item.size]
        if len(items) != trials or not full or any(len(item.shape) != 2 for item in full):
            continue
        if all(item.size == 1 and item.whole() == full[0].whole() for item in full):
            arrays[name] = replace(full[0], lengths=np.ones(1, np.int64))  # such as the bins' width
        elif (joined := _joined(items) if bins is None else _on_bins(items, bins)) is not None:
            arrays[name] = joined
    lists = {name: items for name, items in contents.lists.items() if name not in arrays}
    return replace(contents, arrays=arrays, lists=lists)


def _are_points(items: list[Array]) -> bool:
    """Tell whether each trial has one point, such as its target."""
    sizes = {item.size if item.is_vector else np.inf for item in items if item.size}
    return len(sizes) == 1 and sizes.pop() <= MAX_DIMS


def _joined(items: list[Array]) -> Array | None:
    """Join samples that go with spike times, and so may have any lengths."""
    full = [item for item in items if item.size]
    if _are_points(items) and full[0].time_axis is None:
        return end_to_end([in_memory(item.whole().reshape(1, item.size)) for item in items])
    if all(item.is_vector and item.time_axis is None for item in full):
        return end_to_end([item.lengthwise() for item in items])
    axes = [axis for axis in time_axes(full) if full[0].time_axis in (None, axis)]
    axis = max(axes, key=lambda each: full[0].shape[each], default=None)
    return None if axis is None else end_to_end([item.along(axis) for item in items])


def _on_bins(items: list[Array], bins: Ints) -> Array | None:
    """Join trials with a row for each of their bins. A trial that lacks the signal is unknown."""
    known = [trial for trial, item in enumerate(items) if item.size and bins[trial]]
    parts = _to_bins([items[trial] for trial in known], bins[known]) if known else []
    if len({part.shape[1] for part in parts}) != 1:
        return None
    by_trial = dict(zip(known, parts, strict=True))
    unknown = np.full(parts[0].shape[1], np.nan)
    return end_to_end([by_trial.get(i, _held(unknown, rows)) for i, rows in enumerate(bins)])


def _to_bins(items: list[Array], bins: Ints) -> list[Array]:
    """Give each trial's samples a row for each of its bins. Empty if they do not go with those."""
    rows_by_axis = np.array([item.shape for item in items]).T
    pairs = list(zip(items, bins.tolist(), strict=True))
    for axis, rows in enumerate(rows_by_axis):
        if (rows == bins).all():
            return [item.along(axis) for item in items]
    if _are_points(items):
        return [_held(item.whole().ravel(), count) for item, count in pairs]
    for axis, rows in enumerate(rows_by_axis):
        ratio = rows.sum() / bins.sum()
        whole_ratio = max(round(ratio - 0.25), 1)  # with less than a bin's worth left over
        if (rows // whole_ratio == bins).all():
            ratio = whole_ratio
        is_narrow = rows_by_axis[1 - axis].max() <= MAX_DIMS
        if is_narrow and ratio > _MIN_FASTER and (np.abs(rows / ratio - bins) <= 1).all():
            return [_averaged(item.along(axis).whole(), count, ratio) for item, count in pairs]
    return []


def _held(point: Piece, rows: int) -> Array:
    return in_memory(np.broadcast_to(point, (rows, len(point))))


def _averaged(values: Piece, bins: int, samples_per_bin: float) -> Array:
    """Average the samples in each bin, so that what is faster than the bins does not alias."""
    firsts = np.ceil(np.arange(bins) * samples_per_bin - 1e-6).astype(int).clip(0, len(values) - 1)
    values = values[: max(round(bins * samples_per_bin), firsts[-1] + 1)].astype(np.float64)
    if (np.diff(values, axis=0) == 0).mean() > 0.9 and (values == np.rint(values)).all():
        return in_memory(values[firsts])  # labels
    samples = np.diff(firsts, append=len(values)).clip(1)
    return in_memory(np.add.reduceat(values, firsts) / samples[:, None])
