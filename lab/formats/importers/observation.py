"""When a file of spike times was recording: as it states, or else as its silences suggest."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.limits import MS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints
from spikeloop.protocol.signals import Crossings
from .guards import check_duration
from .intervals import merged
from .notes import count_left_out, warn
from .scratch import EventSorter
from .stamps import LONGEST_SILENCE_NS, judge
from .timeline import Spikes, zero_for

_SHORTEST_PAUSE_NS = 2 * SECOND
_PAUSE_INTERVALS = 100  # times the usual wait for a spike
_FEWEST_CHANNELS = 4  # fewer may well fall silent together


class Stated(NamedTuple):
    """What a file says of its own times. `intervals` is rows of start and end, in ns."""

    intervals: Ints | None = None  # in which it was recording
    is_final: bool = False  # otherwise spikes outside those show that it was recording there too
    resets_ns: Sequence[int] = ()  # the first time after each


_NOTHING = Stated()


def timestamped(
    events: EventSorter,
    channels: int,
    read_as: dict[str, Any],
    stated: Stated = _NOTHING,
    resolution_ns: int = 0,
) -> Spikes:
    """At least one event, on the file's clock."""
    pause_ns, step_ns = _pause_ns(events, channels), resolution_ns or MS
    active = _activity((piece.t_ns for piece in events.pieces()), pause_ns, stated.resets_ns)
    verdict = judge(active)
    count_left_out(read_as, wild_times=verdict.wild_rows)
    active = active[~verdict.wild]
    first_ns, last_ns = int(active[0, 0]), int(active[-1, 1])
    if stated.intervals is None or not len(stated.intervals):
        observed, zero_ns = _whole(active, step_ns), zero_for(first_ns, resolution_ns or SECOND)
        if not zero_ns and first_ns <= pause_ns and not resolution_ns:
            observed[0, 0] = 0
    elif stated.is_final:
        observed = stated.intervals
        zero_ns = zero_for(min(first_ns, int(observed[0, 0])))
    else:
        observed = _confirmed(_whole(stated.intervals - np.arange(2), MS), events, active, pause_ns)
        zero_ns = int(observed[0, 0]) // SECOND * SECOND * bool(observed[0, 0] > pause_ns)
        _note_silences(active, observed, read_as)
    end_ns = max(last_ns + 1, int(observed[-1, 1]))
    check_duration(end_ns - zero_ns)
    if zero_ns:
        read_as["time_zero_s"] = int(zero_ns) / SECOND
    if not stated.is_final and (pauses := len(observed) - 1 - len(stated.resets_ns)) > 0:
        read_as["pauses"] = pauses

    def pieces() -> Iterator[Crossings]:
        for piece in events.pieces():
            if verdict.wild_rows:
                piece = piece.take((first_ns <= piece.t_ns) & (piece.t_ns <= last_ns))
            yield piece._replace(t_ns=piece.t_ns - zero_ns)

    return Spikes(
        channels,
        pieces,
        int(end_ns - zero_ns),
        observed - zero_ns,
        lambda t_ns: t_ns - zero_ns,
        read_as,
        resolution_ns=resolution_ns,
        open_ended=not (stated.is_final or resolution_ns),
    )


def _pause_ns(events: EventSorter, channels: int) -> int:
    """The longest that all channels may be silent while the recording runs."""
    busiest = np.zeros(0, np.int64)
    for piece in events.pieces():
        busiest = max(busiest, piece.t_ns, key=len)
        if len(busiest) > _PAUSE_INTERVALS:
            break
    if channels < _FEWEST_CHANNELS or len(busiest) < _PAUSE_INTERVALS // 10:
        return LONGEST_SILENCE_NS
    usual_ns = np.quantile(np.diff(busiest[:4096]), 0.75)
    return int(np.clip(_PAUSE_INTERVALS * usual_ns, _SHORTEST_PAUSE_NS, LONGEST_SILENCE_NS))


def _activity(pieces: Iterable[Ints], pause_ns: int, edges_ns: Sequence[int] | Ints) -> Ints:
    """Rows of first time, last time and spikes. A pause or an edge ends each."""
    runs = [np.zeros((0, 3), np.int64)]
    for t_ns in filter(len, pieces):
        apart = np.diff(t_ns) > pause_ns
        if len(edges_ns):
            apart |= np.diff(np.searchsorted(edges_ns, t_ns, side="right")) > 0
        firsts = np.append(0, np.flatnonzero(apart) + 1)
        ends = np.append(firsts[1:], len(t_ns))
        runs.append(np.column_stack([t_ns[firsts], t_ns[ends - 1], ends - firsts]))
    starts_ns, ends_ns, spikes = (joined := np.vstack(runs)).T
    if not len(joined):
        return joined
    sides = np.searchsorted(edges_ns, starts_ns, side="right")
    firsts = np.flatnonzero((starts_ns[1:] - ends_ns[:-1] > pause_ns) | (np.diff(sides) > 0)) + 1
    lasts, firsts = np.append(firsts, len(joined)) - 1, np.append(0, firsts)
    return np.column_stack([starts_ns[firsts], ends_ns[lasts], np.add.reduceat(spikes, firsts)])


def _whole(runs: Ints, step_ns: int) -> Ints:
    """From the step of each run's first time to that of its last."""
    return merged((runs[:, :2] // step_ns + np.arange(2)) * step_ns)


def _confirmed(stated: Ints, events: EventSorter, active: Ints, pause_ns: int) -> Ints:
    """With any time in which there were spikes after all, and without a tail that has none."""
    edges_ns, (first_ns, end_ns) = stated.ravel(), _whole(active, MS)[[0, -1], [0, 1]]
    outside = (
        piece.t_ns[np.searchsorted(edges_ns, piece.t_ns, side="right") % 2 == 0]
        for piece in events.pieces()
    )
    stray = _whole(_activity(outside, pause_ns, edges_ns), MS)
    lasting = np.diff(stray)[:, 0] > SMALL_STEP_NS
    at_an_end = (stray[:, 0] == first_ns) | (stray[:, 1] == end_ns)
    added = np.clip(stray[lasting | at_an_end] + [-SMALL_STEP_NS, SMALL_STEP_NS], first_ns, end_ns)
    observed = merged(np.vstack([stated, added]))
    # A NEV that was cut short leaves the NSx beside it running on.
    return merged(np.minimum(observed, end_ns)) if observed[-1, 1] > end_ns + pause_ns else observed


def _note_silences(active: Ints, observed: Ints, read_as: dict[str, Any]) -> None:
    silent_ns = np.diff(merged(np.vstack([observed, active[:, :2]]))).sum()
    silent_ns -= np.diff(merged(active[:, :2] + np.array([-SECOND, SECOND]))).sum()
    if silent_ns > _SHORTEST_PAUSE_NS:
        warn(
            read_as,
            f"for about {silent_ns / SECOND:.0f} s it says that it was recording, but no channel "
            "fired; that counts as silence, so check `info --plot`",
        )
