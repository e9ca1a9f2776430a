"""Saying what the guard is doing, and whether the array still looks as it did in training."""

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Records, unpack
from spikeloop.decoders.pipeline import guard
from spikeloop.decoders.pipeline.running import Running
from spikeloop.protocol.messages import (
    ARTEFACT,
    BLANKED,
    CHANGED,
    FEW_CHANNELS,
    HELD,
    SILENT,
    STALE,
)
from spikeloop.protocol.status import AdaptState, GuardStatus, Verdict

CAUSES = {
    SILENT: "the array is silent; check the headstage, its cable and the thresholds",
    ARTEFACT: "the array fires far more than in training; check for noise, and the thresholds",
    FEW_CHANNELS: "too few of the model's channels are in use; check the cables and the mask",
    CHANGED: "the channels' rates are not known to be as the model expects; `ctl status` says more",
}
_TOUCH_UP = "run `spikeloop calibrate --touch-up`"

_LASTING_S = 1.0  # anything shorter is dealt with, but not reported
_CALM_S = 1.0  # a hold that comes and goes is reported once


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
        self._running: Running | None = None
        self.findings: GuardStatus = {"held": None, "changed": None, "lost": [], "noisy": []}

    def observe(self, commands: Records, running: Running | None) -> None:
        """Take a fraction of a second: a COMMAND record for each bin."""
        seconds = commands["bin_ns"].sum() / SECOND
        held = (commands["flags"] & HELD != 0) & (commands["guard"] > BLANKED)
        self._report_hold(commands["guard"][held], seconds)
        if running is not self._running:
            self._running = running
            inputs = running.model.meta.channels if running else 0
            self._untrusted_s, self._shifted_s = np.zeros(inputs), 0.0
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

    def _judge(self, seconds: float, running: Running) -> None:
        memory = unpack(running.guard_memory)  # for display only: the loop may be writing it
        summary, trust = memory[guard.SUMMARY], memory[guard.TRUST].copy()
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
