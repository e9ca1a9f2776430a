"""The one status of each channel: ok, masked, dead, lost, noisy, bursting, blanked or unstable.

The guard finds the fast faults, bin by bin. The monitor adds the slow ones, judging each channel
against its own behaviour in the model's training data, and joins all findings into the status.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.guard import LOST, NOISY
from spikeloop.decoders.pipeline.instance import DecoderInstance, max_rate_hz
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.messages import HELD, STALE
from spikeloop.protocol.names import CHANNEL_FAULTS
from spikeloop.protocol.signals import Crossings
from ..realtime.engine import LoopLog, Plan

_DEAD, _NOISY, _BURSTING = range(len(CHANNEL_FAULTS))

_WINDOW_S = 2.0  # rates and bursts are judged over this long
_RECOVERY_S = 3.0  # a finding stands this long after it was last seen
_SILENCE_HEADROOM = 2.5  # to be dead, a silence must be this many times the longest in training
_MISSING_EVENTS = 60.0  # to be dead, a channel must also miss this many of its usual crossings
_UNTRAINED_SILENCE_S = 10.0  # the longest silence allowed without training data
_UNTRAINED_PEAK_HZ = 150.0  # the peak rate assumed without training data
_SLOT_NS = MS // 4  # bursts are sought in time slots this wide
_BURST_SIGMAS = 7.0  # a burst exceeds twice the usual count by this many standard deviations
_MIN_BURSTS = 4  # separate bursts in a window, before any channel is blamed
_MIN_EXCESS_PER_BURST = 0.5  # a bursting channel's crossings beyond chance, for each burst
_MIN_BURST_GAP_NS = 20 * MS  # closer bursts are one event
_ARTEFACT_FRACTION = 0.6  # bursts on more of the channels than this are an artefact
_LASTING_S = 1.0  # a shorter finding of the guard is dealt with, but not reported


class _Interval(NamedTuple):
    seconds: float
    counts: Floats
    bursts: int
    onsets: int  # of runs of bursts
    in_bursts: Floats  # each channel's counts in them
    expected_in_bursts: Floats


class ChannelMonitor:
    """Judges the channels on the crossings of each fraction of a second."""

    def __init__(self, channels: int, resolution_ns: int = 0, power_only: Any = False) -> None:
        """`power_only` is a bool for each channel, or for all: its source gives no crossings."""
        self._power_only = power_only
        self._slot_ns = max(_SLOT_NS, resolution_ns)
        self._intervals: deque[_Interval] = deque()
        self._silent_s = np.zeros(channels)
        self._healthy_s = np.full((len(CHANNEL_FAULTS), channels), np.inf)  # since each fault
        self._instance: DecoderInstance | None = None
        self._guarded_s = np.zeros(0)  # for which the guard has done without each input
        self._logged: dict[str, list[int]] = {}
        self.guarded: dict[str, list[int]] = {"lost": [], "noisy": []}  # the guard's findings
        self.expect(None)

    def update(self, logged: LoopLog, plan: Plan) -> None:
        """Take in the latest bins, and log any change."""
        flags = logged.commands["flags"]
        rows = logged.crossings
        seconds = logged.commands["bin_ns"].sum() / SECOND
        self.expect(plan.active.model if plan.active else None, plan.adjustment_in_force)
        # A source's silence, backlog or artefact says nothing about one electrode.
        is_stale = (flags & STALE).any()
        if (flags & HELD).any():
            self.wait(seconds)
        elif not is_stale and not rows["expired"].any():
            self.observe(Crossings.of(rows["t_ns"], rows["channel"], rows["count"]), seconds)
        self._follow_guard(plan, 0.0 if is_stale else seconds)
        faults = _first_status(self._faults())
        if faults and faults != self._logged:
            log.warning("some channels look bad", **faults)
        elif self._logged and not faults:
            log.info("no channel looks bad any more")
        self._logged = faults

    def status(self, plan: Plan, blanked: Sequence[int]) -> dict[str, list[int]]:
        """List the channels under each status but ok. `blanked` is by the front end."""
        others = {"blanked": blanked, "unstable": _unstable(plan)}
        return _first_status({"masked": plan.masked, **self._faults(), **others})

    def unused(self, plan: Plan, blanked: Sequence[int]) -> list[int]:
        """List the channels that the live decoder does without."""
        guarded = self.guarded["lost"] + self.guarded["noisy"]
        return sorted({*plan.hidden, *guarded, *blanked, *_unstable(plan)})

    def failed(self) -> list[int]:
        """List the channels with any fault, even one that the guard has only just found."""
        inputs = np.flatnonzero(self._guarded_s)
        guarded = self._instance.model.electrodes_of(inputs) if self._instance else []
        return sorted({*self.bad_channels(), *guarded})

    def _faults(self) -> dict[str, list[int]]:
        found = self.findings()
        return {
            "dead": found["dead"],
            "lost": self.guarded["lost"],
            "noisy": found["noisy"] + self.guarded["noisy"],
            "bursting": found["bursting"],
        }

    def _follow_guard(self, plan: Plan, seconds: float) -> None:
        instance = plan.active if plan.channels.guard else None
        if instance is not self._instance:
            self._instance = instance
            self._guarded_s = np.zeros(instance.model.meta.channels if instance else 0)
        if not instance:
            self.guarded = {"lost": [], "noisy": []}
            return
        failing = instance.channels_with(LOST, NOISY)
        self._guarded_s = np.where(failing, self._guarded_s + seconds, 0.0)
        for name, status in (("lost", LOST), ("noisy", NOISY)):
            lasting = instance.channels_with(status) & (self._guarded_s >= _LASTING_S)
            self.guarded[name] = instance.model.electrodes_of(np.flatnonzero(lasting))

    def expect(self, model: Model | None, adjustment: Adjustment | None = None) -> None:
        """Judge by this model's training data, or by wide limits if there is none.

        A channel that adaptation has found in another place is judged as itself.
        """
        self._max_silence_s: Floats | float = _UNTRAINED_SILENCE_S
        peak_hz: Floats | float = _UNTRAINED_PEAK_HZ
        if model and not model.counted:  # it was fitted on power, which needs no crossings
            self._max_silence_s = np.inf
        elif model and model.meta.knows_channels:
            peak_hz = model.arrays["peak_rate_hz"]
            with np.errstate(divide="ignore", over="ignore"):  # one silent in training never dies
                self._max_silence_s = np.maximum(
                    _SILENCE_HEADROOM * model.arrays["longest_silence_s"],
                    _MISSING_EVENTS * model.bin_s / model.arrays["mean_counts"],
                )
            inverse = np.argsort(adjustment.permutation) if adjustment else np.arange(model.counted)
            limits = np.array([peak_hz, self._max_silence_s])
            peak_hz, self._max_silence_s = limits[:, inverse[: model.counted]]
        self._max_hz = max_rate_hz(peak_hz)

    def observe(self, crossings: Crossings, seconds: float) -> None:
        """Take the crossings of the next `seconds` of good input: a fraction of a second."""
        interval = self._summarize(crossings, seconds)
        recent = self._intervals
        recent.append(interval)
        while sum(kept.seconds for kept in recent) - recent[0].seconds >= _WINDOW_S:
            recent.popleft()
        window = _Interval._make(sum(column) for column in zip(*recent, strict=True))
        alive = (interval.counts > 0) | self._power_only
        self._silent_s = np.where(alive, 0, self._silent_s + seconds)
        self._healthy_s += seconds
        # A channel that fires again is back at once: it may only have been silent while at rest.
        self._healthy_s[_DEAD] = np.where(self._silent_s > self._max_silence_s, 0, np.inf)
        self._healthy_s[_NOISY, window.counts > self._max_hz * max(window.seconds, _WINDOW_S)] = 0
        self._healthy_s[_BURSTING, _burst_members(window)] = 0

    def wait(self, seconds: float) -> None:
        """Let the findings age while the guard holds the cursor, and nothing can be judged.

        The hold may be for want of the very channels that were taken out.
        """
        self._healthy_s += seconds

    def findings(self) -> dict[str, list[int]]:
        """List the channels that fail each of the slow tests."""
        recent = self._healthy_s < _RECOVERY_S
        return {name: np.flatnonzero(recent[i]).tolist() for i, name in enumerate(CHANNEL_FAULTS)}

    def bad_channels(self) -> tuple[int, ...]:
        """List the channels that fail any slow test, which `remove_bad` takes out."""
        return tuple(np.flatnonzero((self._healthy_s < _RECOVERY_S).any(axis=0)).tolist())

    def _summarize(self, crossings: Crossings, seconds: float) -> _Interval:
        t_ns, channel, weights = crossings
        counts = np.bincount(channel, weights, len(self._silent_s)).astype(np.float64)
        if not len(t_ns):
            return _Interval(seconds, counts, 0, 0, counts, counts)
        slots, slot = np.unique(t_ns // self._slot_ns, return_inverse=True)
        totals = np.bincount(slot, weights)
        # A source that stamps a whole chunk with one time has few slots in use, each of them full.
        level = totals.sum() * self._slot_ns / SECOND / seconds
        if len(totals) >= 2 * _MIN_BURSTS:
            level = max(level, float(np.median(totals)))
        is_burst = totals > 2 * level + _BURST_SIGMAS * np.sqrt(2 * level + 1)
        bursts = int(is_burst.sum())
        in_bursts = np.bincount(channel, weights * is_burst[slot], len(counts)).astype(np.float64)
        expected = bursts * level * counts / totals.sum()
        if (in_bursts > 3 * expected).mean() > _ARTEFACT_FRACTION:  # no channel's fault
            return _Interval(seconds, counts - in_bursts, 0, 0, 0 * counts, 0 * counts)
        gaps_ns = np.diff(slots[is_burst], prepend=-(1 << 62)) * self._slot_ns
        onsets = int((gaps_ns > _MIN_BURST_GAP_NS).sum())
        return _Interval(seconds, counts, bursts, onsets, in_bursts, expected)


def _first_status(findings: Mapping[str, Sequence[int]]) -> dict[str, list[int]]:
    """Keep each channel only under the first status that lists it."""
    statuses = {}
    seen: set[int] = set()
    for name, channels in findings.items():
        if new := set(channels) - seen:
            statuses[name] = sorted(new)
            seen |= new
    return statuses


def _unstable(plan: Plan) -> list[int]:
    """List the channels that adaptation does without."""
    adjustment = plan.adjustment_in_force
    if not (plan.active and adjustment):
        return []
    return plan.active.model.electrodes_of(adjustment.permutation[adjustment.weights == 0])


def _burst_members(window: _Interval) -> NDArray[np.bool_]:
    excess = window.in_bursts - 3 * window.expected_in_bursts
    members = excess >= _MIN_EXCESS_PER_BURST * max(window.bursts, 2 * _MIN_BURSTS)
    return np.asarray(members & (window.onsets >= _MIN_BURSTS))
