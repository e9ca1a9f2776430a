"""Watching the channels: which have failed, and what the guard is doing about it.

A channel may die, run away or join others in bursts, and may recover. Each is judged against its
own behaviour in the model's training data.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Records, unpack
from spikeloop.decoders.pipeline import guard
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.inputs import most_rate_hz
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.messages import (
    ARTEFACT,
    BLANKED,
    CHANGED,
    FEW_CHANNELS,
    HELD,
    SILENT,
    STALE,
)
from spikeloop.protocol.names import AILMENTS
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.status import AdaptState, GuardStatus, Verdict

_DEAD, _NOISY, _BURSTING = range(len(AILMENTS))

_WINDOW_S = 2.0  # rates and bursts are judged over this long
_RECOVERY_S = 3.0
# Dead: silent for this many times its longest silence in training, and for this many usual events.
_SILENCE_HEADROOM = 2.5
_MISSING_EVENTS = 60.0
_UNTRAINED_SILENCE_S = 10.0
_UNTRAINED_PEAK_HZ = 150.0
# A burst is a slot with this much more than the current level: twice, plus standard deviations.
_SLOT_NS = MS // 4
_BURST_SIGMAS = 7.0
_MIN_BURSTS = 4
_MIN_EXCESS_PER_BURST = 0.5
_APART_NS = 20 * MS  # closer bursts are one event
_ARRAY_WIDE = 0.6  # of the channels

CAUSES = {
    SILENT: "the array is silent; check the headstage, its cable and the thresholds",
    ARTEFACT: "the array fires far more than in training; check for noise, and the thresholds",
    FEW_CHANNELS: "too few of the model's channels are in use; check the cables and the mask",
    CHANGED: "the channels' rates are not known to be as the model expects; `ctl status` says more",
}
_TOUCH_UP = "run `spikeloop calibrate --touch-up`"

_LASTING_S = 1.0  # anything shorter is dealt with, but not reported
_CALM_S = 1.0  # a hold that comes and goes is reported once


class _Look(NamedTuple):
    seconds: float
    counts: Floats
    bursts: int
    onsets: int  # of runs of bursts
    in_bursts: Floats  # each channel's counts in them
    expected_in_bursts: Floats


class ChannelWatch:
    def __init__(self, channels: int, resolution_ns: int = 0, unspiking: Any = False) -> None:
        """`unspiking` is a bool for each channel, or for all: its source gives no crossings."""
        self._unspiking = unspiking
        self._slot_ns = max(_SLOT_NS, resolution_ns)
        self._looks: deque[_Look] = deque()
        self._silent_s = np.zeros(channels)
        self._well_s = np.full((len(AILMENTS), channels), np.inf)  # since each was last seen
        self.expect(None)

    def expect(self, model: Model | None, adjustment: Adjustment | None = None) -> None:
        """Judge by this model's training data, or by wide limits if there is none.

        A channel that adaptation has found in another place is judged as itself.
        """
        self._most_silence_s: Floats | float = _UNTRAINED_SILENCE_S
        peak_hz: Floats | float = _UNTRAINED_PEAK_HZ
        if model and not model.counted:  # it was fitted on power, which needs no crossings
            self._most_silence_s = np.inf
        elif model and model.meta.knows_channels:
            peak_hz = model.arrays["peak_rate_hz"]
            with np.errstate(divide="ignore", over="ignore"):  # one silent in training never dies
                self._most_silence_s = np.maximum(
                    _SILENCE_HEADROOM * model.arrays["longest_silence_s"],
                    _MISSING_EVENTS * model.bin_s / model.arrays["mean_counts"],
                )
            taken_for = np.argsort(adjustment.order) if adjustment else np.arange(model.counted)
            limits = np.array([peak_hz, self._most_silence_s])
            peak_hz, self._most_silence_s = limits[:, taken_for[: model.counted]]
        self._most_hz = most_rate_hz(peak_hz)

    def observe(self, crossings: Crossings, seconds: float) -> None:
        """Take the crossings of the next `seconds` of good input: a fraction of a second."""
        look = self._look(crossings, seconds)
        self._looks.append(look)
        while sum(kept.seconds for kept in self._looks) - self._looks[0].seconds >= _WINDOW_S:
            self._looks.popleft()
        window = _Look._make(sum(column) for column in zip(*self._looks, strict=True))
        self._silent_s = np.where((look.counts > 0) | self._unspiking, 0, self._silent_s + seconds)
        self._well_s += seconds
        # One that fires again is back at once: it may only have been silent while at rest.
        self._well_s[_DEAD] = np.where(self._silent_s > self._most_silence_s, 0, np.inf)
        self._well_s[_NOISY, window.counts > self._most_hz * max(window.seconds, _WINDOW_S)] = 0
        self._well_s[_BURSTING, _burst_members(window)] = 0

    def wait(self, seconds: float) -> None:
        """Let the findings age while the guard holds the cursor, and nothing can be judged.

        The hold may be for want of the very channels that were taken out.
        """
        self._well_s += seconds

    def findings(self) -> dict[str, list[int]]:
        ailing = self._well_s < _RECOVERY_S
        return {name: np.flatnonzero(ailing[i]).tolist() for i, name in enumerate(AILMENTS)}

    def ailing(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero((self._well_s < _RECOVERY_S).any(axis=0)).tolist())

    def _look(self, crossings: Crossings, seconds: float) -> _Look:
        t_ns, channel, weights = crossings
        counts = np.bincount(channel, weights, len(self._silent_s)).astype(np.float64)
        if not len(t_ns):
            return _Look(seconds, counts, 0, 0, counts, counts)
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
        if (in_bursts > 3 * expected).mean() > _ARRAY_WIDE:  # an artefact, and no channel's fault
            return _Look(seconds, counts - in_bursts, 0, 0, 0 * counts, 0 * counts)
        onsets = int(
            (np.diff(slots[is_burst], prepend=-(1 << 62)) * self._slot_ns > _APART_NS).sum()
        )
        return _Look(seconds, counts, bursts, onsets, in_bursts, expected)


def _burst_members(window: _Look) -> NDArray[np.bool_]:
    excess = window.in_bursts - 3 * window.expected_in_bursts
    members = excess >= _MIN_EXCESS_PER_BURST * max(window.bursts, 2 * _MIN_BURSTS)
    return np.asarray(members & (window.onsets >= _MIN_BURSTS))


def why_changed(adapting: AdaptState, verdict: Verdict | None) -> str:
    """The reason for a hold by CHANGED, and what to do."""
    if verdict != "changed":
        return "the model is being checked against the array; wait a moment"
    if adapting == "unfit":
        return (
            f"the model does not fit this array; check the subject and the cables, or {_TOUCH_UP}"
        )
    if adapting in ("off", "frozen", "failed"):
        return f"the array has changed, and adaptation is {adapting}; let it run, or {_TOUCH_UP}"
    return "the array has changed, and its baselines are being taken; rest for a few seconds"


class GuardWatch:
    def __init__(self) -> None:
        self._held: int | None = None
        self._calm_s = 0.0
        self._running: DecoderInstance | None = None
        self.findings: GuardStatus = {"held": None, "changed": None, "lost": [], "noisy": []}

    def observe(self, commands: Records, running: DecoderInstance | None) -> None:
        """Take a fraction of a second: a COMMAND record for each bin."""
        seconds = commands["bin_ns"].sum() / SECOND
        held = (commands["flags"] & HELD != 0) & (commands["guard"] > BLANKED)
        self._report_hold(commands["guard"][held], seconds)
        if running is not self._running:
            self._running = running
            inputs = running.model.meta.channels if running else 0
            self._untrusted_s = np.zeros(inputs)
            self._shifted_s = 0.0
        if not running:
            self._report(changed=None, lost=[], noisy=[])
        elif not (commands["flags"] & STALE).any():
            self._judge(seconds, running)

    def _report_hold(self, causes: Records, seconds: float) -> None:
        self._calm_s = 0.0 if len(causes) else self._calm_s + seconds
        if len(causes) and causes[-1] != self._held:
            self._held = int(causes[-1])
            log.warning("the cursor is held", cause=CAUSES[self._held])
        elif self._held and self._calm_s >= _CALM_S:
            self._held = None
            log.info("the cursor is no longer held")

    def _judge(self, seconds: float, running: DecoderInstance) -> None:
        memory = unpack(running.guard_memory)  # for display only: the loop may be writing it
        summary = memory[guard.SUMMARY]
        trust = memory[guard.TRUST].copy()
        untrusted = np.isin(trust, (guard.LOST, guard.NOISY))
        self._untrusted_s = (self._untrusted_s + seconds) * untrusted
        self._shifted_s = (self._shifted_s + seconds) * summary[guard.SHIFTED]
        changed = None
        if self._shifted_s >= _LASTING_S:
            way = "higher" if summary[guard.RATIO_LESS_1] > 0 else "lower"
            changed = (
                f"all rates are far {way} than in training; check the thresholds, or fit again"
            )
        lasting = self._untrusted_s >= _LASTING_S
        lost, noisy = (
            running.model.electrodes_of(np.flatnonzero(lasting & (trust == t)))
            for t in (guard.LOST, guard.NOISY)
        )
        self._report(changed, lost, noisy)

    def _report(self, changed: str | None, lost: list[int], noisy: list[int]) -> None:
        before = self.findings
        if changed != before["changed"]:
            (log.warning if changed else log.info)(changed or "the rates are as in training again")
        if (bool(lost), bool(noisy)) != (bool(before["lost"]), bool(before["noisy"])):
            if lost or noisy:
                log.warning("decoding without some channels", lost=lost, noisy=noisy)
            else:
                log.info("decoding with all channels again")
        self.findings = {"held": None, "changed": changed, "lost": lost, "noisy": noisy}
