"""A whole recording as binned counts, with its behaviour brought onto the same bins."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MS, SECOND, check_bin_width
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.data import LAST_SELECTION, Binned
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import EVAL_MASK, EVENT, SELECTIONS, TASK_EVENT, TRACK_TASKS
from spikeloop.protocol.recording import Recording, Samples, count_span, spans
from spikeloop.protocol.session.reader import outline_of, power_grid
from spikeloop.protocol.thresholds import AllThresholds, mismatch

_MOVEMENTS = ("position", "velocity", "cursor")
_INTERPOLATED = (*_MOVEMENTS, EVAL_MASK)  # the rest hold their last value
_MAX_GAP_NS = 250 * MS  # samples further apart are not interpolated between
_STRETCH_S = 90  # the longest stretch that `bin_sample` takes in one place
_TASK_MARK = EVENT + TASK_EVENT  # prefix of the event with which a task starts


class Movement(NamedTuple):
    """The kind of movement that is wanted from a session with several."""

    on_track: bool
    dims: int | None = None


def bin_recording(
    recording: Recording,
    bin_ns: int,
    blocks: Sequence[str] = (),
    power: bool = False,
    movement: Movement | None = None,
) -> Binned:
    """Bin the recording, or its named blocks. Behaviour is taken at the middle of each bin.

    Counts and any `power` are bins × channels. Each signal is bins × dims, in the recording's
    units. If it holds tasks of different kinds, those of this `movement` count.
    """
    return _bin_between(recording, bin_ns, _block_edges(recording, blocks), power, movement)


def bin_for_model(model: Model, recording: Recording, blocks: Sequence[str] = ()) -> Binned:
    """Bin a recording for a model. `counts` is what its step takes, as bins × inputs."""
    model.check_recording(recording)
    movement = Movement(model.decoder.locomotion or model.meta.dims == 1, model.meta.dims)
    data = bin_recording(recording, model.meta.bin_ns, blocks, model.takes_power, movement)
    if difference := mismatch(model.thresholds, data.thresholds):
        log.warning(difference, recording=recording.name)
    return as_inputs(data, model.meta.features, model.arrays)


def bins_in_blocks(recording: Recording, data: Binned, blocks: Sequence[str]) -> NDArray[np.bool_]:
    """Flag the bins of the whole recording that lie in those of the named blocks which it has."""
    if not blocks:
        return np.ones(len(data), bool)
    marked = [name for _, name, _ in outline_of(recording).marks if name in blocks]
    if not marked:
        return np.zeros(len(data), bool)
    zero_ns = power_grid(recording, data.power is not None).offset_ns
    middles_ns = zero_ns + np.arange(len(data)) * data.bin_ns + data.bin_ns // 2
    return _within(_block_edges(recording, marked), middles_ns)


def bin_sample(
    recording: Recording,
    bin_ns: int,
    blocks: Sequence[str],
    share: float,
    max_s: float,
    power: bool = False,
    movement: Movement | None = None,
) -> Binned | None:
    """Bin stretches that add up to `max_s`, spaced evenly over the first `share` of the blocks.

    Shaped as by `bin_recording`. None if that share is no longer than `max_s`.
    """
    edges_ns = _block_edges(recording, blocks)
    end_ns = outline_of(recording).end_ns
    closed_ns = np.append(edges_ns, [end_ns] if len(edges_ns) % 2 else [])
    starts_ns, stops_ns = closed_ns.astype(np.int64).reshape(-1, 2).T
    lengths_ns = stops_ns - starts_ns
    if (total_ns := share * lengths_ns.sum()) <= max_s * SECOND:
        return None
    count = math.ceil(max_s / _STRETCH_S)
    stretch_ns = max_s * SECOND / count
    before_ns = np.cumsum(lengths_ns) - lengths_ns
    chunks = []
    for first_ns in np.linspace(0, total_ns - stretch_ns, count):
        wanted = np.add.outer(-before_ns, (first_ns, first_ns + stretch_ns))
        chunks.append(starts_ns[:, None] + np.clip(wanted, 0, lengths_ns[:, None]))
    kept = np.vstack(chunks).astype(np.int64)
    return _bin_between(recording, bin_ns, kept[kept[:, 0] < kept[:, 1]].ravel(), power, movement)


def _bin_between(
    recording: Recording, bin_ns: int, edges_ns: Ints, power: bool, movement: Movement | None = None
) -> Binned:
    check_bin_width(recording.name, recording.info.resolution_ns, bin_ns)
    counts = np.zeros((0, recording.info.channels), np.uint8)
    valid = []
    starts = []
    parts = defaultdict(list)
    powers = np.zeros_like(counts, np.float32)
    widths_ns: Counter[int] = Counter()
    changes: list[tuple[int, AllThresholds]] = []
    task_starts: list[tuple[int, bool]] = []
    zero_ns = power_grid(recording, power).offset_ns
    edges_ns = edges_ns - zero_ns
    for span in spans(recording, bin_ns, zero_ns, power):
        changes += span.thresholds
        inside = _within(edges_ns, span.end_ns - bin_ns // 2)
        if inside.any():
            counts = _extended(counts, count_span(span, recording.info.channels)[inside])
            if power:
                powers = _extended(powers, span.power[inside])
                widths_ns.update(span.power_ns[inside].tolist())
            valid.append(span.valid[inside])
            starts.append(span.end_ns[inside] - bin_ns)
        for samples in span.behavior:
            if "/" not in samples.name:  # events and block marks are moments, not signals
                parts[samples.name].append(samples)
            elif samples.name.removeprefix(EVENT) in SELECTIONS:
                times = Samples(LAST_SELECTION, samples.t_ns, samples.t_ns[:, None] / SECOND)
                parts[LAST_SELECTION].append(times)
            elif samples.name.startswith(_TASK_MARK):
                on_track = samples.name.removeprefix(_TASK_MARK) in TRACK_TASKS
                task_starts += [(t_ns, on_track) for t_ns in samples.t_ns.tolist()]
    if not len(counts):
        raise InputError(f"{recording.name} is empty; give a recording with at least one bin")
    if widths_ns:
        check_bin_width(f"the power of {recording.name}", widths_ns.most_common(1)[0][0], bin_ns)
    wanted = _select_movement(movement, parts, task_starts, edges_ns) if movement else parts
    joined = {name: _join(samples, edges_ns) for name, samples in wanted.items()}
    starts_ns = np.concatenate(starts)
    signals, segment = bin_behavior(joined, starts_ns, bin_ns)
    segment += np.searchsorted(edges_ns, starts_ns + bin_ns // 2, side="right") // 2
    data = Binned(counts, bin_ns, segment, np.concatenate(valid), signals)
    data = replace(data, starts_ns=starts_ns + zero_ns)
    thresholds = _main_thresholds(changes, starts_ns, recording.name)
    return replace(data, power=powers if power else None, thresholds=thresholds)


def bin_behavior(
    behavior: dict[str, Samples], starts_ns: Ints, bin_ns: int
) -> tuple[dict[str, Floats], Ints]:
    """Resample time-sorted signals at the bins' middles, and count the breaks up to each bin."""
    breaks_ns = behavior["break"].t_ns if "break" in behavior else np.zeros(0, np.int64)
    segment = np.searchsorted(breaks_ns, starts_ns, side="right")
    straddles = np.searchsorted(breaks_ns, starts_ns + bin_ns) > segment
    signals = {}
    for name, samples in behavior.items():
        if name == "break":
            continue
        signals[name] = _resample(samples, starts_ns + bin_ns // 2, breaks_ns)
        if name == "click":  # one may be briefer than a bin
            _mark_presses(signals[name], samples, starts_ns, bin_ns)
        if name in _INTERPOLATED:
            signals[name][straddles] = np.nan
    return signals, segment


def _mark_presses(clicks: Floats, samples: Samples, starts_ns: Ints, bin_ns: int) -> None:
    down = samples.values[:, 0] > 0.5
    pressed_ns = samples.t_ns[down & ~np.append(False, down[:-1])]
    rows = np.searchsorted(starts_ns, pressed_ns, side="right") - 1
    clicks[rows[(rows >= 0) & (pressed_ns < starts_ns[rows] + bin_ns)]] = 1


def _main_thresholds(
    changes: list[tuple[int, AllThresholds]], starts_ns: Ints, name: str
) -> AllThresholds:
    """Find the thresholds that most of the bins were made with."""
    firsts = np.searchsorted(starts_ns, [t_ns for t_ns, _ in changes])
    bins: Counter[tuple[str, ...]] = Counter()
    by_ids = {}
    for (_, each), count in zip(changes, np.diff(firsts, append=len(starts_ns)), strict=False):
        by_ids[ids := tuple(thresholds.id for thresholds in each)] = each
        bins[ids] += int(count)
    if len(+bins) > 1:
        log.warning("the thresholds change within these bins; choose a block", recording=name)
    return by_ids[max(bins, key=bins.__getitem__)] if bins else ()


def _extended(counts: NDArray[Any], more: NDArray[Any]) -> NDArray[Any]:
    """Append rows in place: joining chunks at the end would hold a long session twice."""
    start = len(counts)
    counts = counts.astype(np.result_type(counts, more), copy=False)
    counts.resize((start + len(more), counts.shape[1]), refcheck=False)
    counts[start:] = more
    return counts


def _block_edges(recording: Recording, names: Sequence[str]) -> Ints:
    """List the named blocks' start and end times, in turn. The last may still be open."""
    if not names:
        return np.array([0])
    marks = outline_of(recording).marks
    known = dict.fromkeys(name for _, name, _ in marks)
    for name in names:
        if name not in known:
            remedy = suggest(name, known) if known else "record one with `ctl record start NAME`"
            raise InputError(f"{recording.name} has no block {name!r}; {remedy}")
    edges_ns: list[int] = []
    for mark_ns, inside in sorted((t_ns, inside) for t_ns, name, inside in marks if name in names):
        if inside != len(edges_ns) % 2:
            edges_ns.append(mark_ns)
    return np.array(edges_ns, np.int64)


def _within(edges_ns: Ints, t_ns: Ints) -> NDArray[np.bool_]:
    return np.asarray(np.searchsorted(edges_ns, t_ns, side="right") % 2 == 1)


def _select_movement(
    movement: Movement,
    parts: dict[str, list[Samples]],
    task_starts: list[tuple[int, bool]],
    edges_ns: Ints,
) -> dict[str, list[Samples]]:
    """Leave out the movements and targets of other kinds, where the session has a choice."""
    starts_ns, on_track = np.array(sorted(task_starts), np.int64).reshape(-1, 2).T
    both_kinds = len(set(on_track[_within(edges_ns, starts_ns)])) > 1
    right_task = np.append(not movement.on_track, on_track == movement.on_track)
    widths = {each.values.shape[1] for name in _MOVEMENTS for each in parts.get(name, ())}

    def is_own(samples: Samples) -> NDArray[np.bool_]:
        if movement.dims in widths and samples.values.shape[1] != movement.dims:
            return np.zeros(len(samples.t_ns), bool)
        tasks = np.searchsorted(starts_ns, samples.t_ns, side="right")
        return right_task[tasks] if both_kinds else np.ones(len(tasks), bool)

    kept = dict(parts)
    for name in parts.keys() & {*_MOVEMENTS, "target"}:
        flags = [is_own(samples) for samples in parts[name]]
        own = [each.take(rows) for each, rows in zip(parts[name], flags, strict=True) if rows.any()]
        if own and name == "target":  # or the last one would be held through the other task
            pairs = zip(parts[name], flags, strict=True)
            others_ns = np.concatenate([each.t_ns[~rows] for each, rows in pairs])
            unknown = np.full((len(others_ns), own[0].values.shape[1]), np.nan)
            own.append(Samples(name, others_ns, unknown))
        kept[name] = own
    return {name: samples for name, samples in kept.items() if samples}


def _join(parts: list[Samples], edges_ns: Ints) -> Samples:
    """Join a signal's parts in time order, keeping the dimensions most used between the edges."""
    uses: Counter[int] = Counter()
    for part in parts:
        uses[part.values.shape[1]] += int(_within(edges_ns, part.t_ns).sum())
    dims = max(uses, key=uses.__getitem__)
    if uses.total() > uses[dims]:
        log.warning("ignoring samples of other dimensions", signal=parts[0].name, kept=dims)
    parts = [part for part in parts if part.values.shape[1] == dims]
    t_ns = np.concatenate([part.t_ns for part in parts])
    joined = Samples(parts[0].name, t_ns, np.concatenate([part.values for part in parts]))
    return joined.take(np.argsort(t_ns, kind="stable"))


def _resample(samples: Samples, at_ns: Ints, breaks_ns: Ints) -> Floats:
    t_ns = samples.t_ns
    values = samples.values
    if not len(t_ns):
        return np.full((len(at_ns), values.shape[1]), np.nan)
    before = np.searchsorted(t_ns, at_ns, side="right") - 1
    result = np.where(before[:, None] >= 0, values[before], np.nan)
    if samples.name not in _INTERPOLATED:
        return result
    between = np.flatnonzero((before >= 0) & (t_ns[before] != at_ns))
    left = before[between]
    right = np.minimum(left + 1, len(t_ns) - 1)
    width_ns = t_ns[right] - t_ns[left]
    stretch = np.searchsorted(breaks_ns, t_ns, side="right")
    bridged = (width_ns > 0) & (width_ns <= _MAX_GAP_NS) & (stretch[left] == stretch[right])
    share = (at_ns[between] - t_ns[left]) / np.where(bridged, width_ns, np.nan)
    result[between] += share[:, None] * (values[right] - values[left])
    return result
