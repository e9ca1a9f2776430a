"""Saying what the guard is doing, and whether the array still looks as it did in training."""

import math

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Records, unpack
from spikeloop.decoders.pipeline import guard
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.running import Running
from spikeloop.protocol.messages import ARTEFACT, FEW_CHANNELS, HELD, SILENT, STALE
from spikeloop.protocol.status import GuardStatus

CAUSES = {
    SILENT: "the array is silent; check the headstage, its cable and the thresholds",
    ARTEFACT: "the array fires far more than in training; check for noise, and the thresholds",
    FEW_CHANNELS: "too few of the model's channels are in use; check the cables and the mask",
}

_LASTING_S = 1.0  # anything shorter is dealt with, but not reported
_CALM_S = 1.0  # a hold that comes and goes is reported once
_PATTERN_S, _PATTERN_AFTER_S = 10.0, 5.0
_LEAST_LIKENESS = 0.5  # the correlation between today's and the training rates, as square roots


class GuardWatch:
    def __init__(self) -> None:
        self._held: int | None = None
        self._calm_s = 0.0
        self._running: Running | None = None
        self.findings: GuardStatus = {"held": None, "changed": None, "lost": [], "noisy": []}

    def observe(
        self,
        commands: Records,
        counts: Floats,
        running: Running | None,
        adjustment: Adjustment | None = None,
    ) -> None:
        """Take a fraction of a second: a COMMAND record for each bin, and a count per channel.

        `counts` are the crossings of all those bins together.
        """
        seconds = commands["bin_ns"].sum() / SECOND
        self._report_hold(commands["guard"][commands["flags"] & HELD != 0], seconds)
        if running is not self._running:
            self._running, self._counts, self._seconds = running, np.zeros(len(counts)), 0.0
            inputs = running.model.meta.channels if running else 0
            self._untrusted_s, self._shifted_s = np.zeros(inputs), 0.0
        if not running:
            self._report(changed=None, lost=[], noisy=[])
        elif not (commands["flags"] & STALE).any():
            usual = adjustment.mean if adjustment else running.model.arrays["mean_counts"]
            self._judge(counts, seconds, running, usual)

    def _report_hold(self, causes: Records, seconds: float) -> None:
        self._calm_s = 0.0 if len(causes) else self._calm_s + seconds
        if len(causes) and causes[-1] != self._held:
            self._held = int(causes[-1])
            log.warning("the cursor is held", cause=CAUSES[self._held])
        elif self._held and self._calm_s >= _CALM_S:
            self._held = None
            log.info("the cursor is no longer held")

    def _judge(self, counts: Floats, seconds: float, running: Running, usual: Floats) -> None:
        memory = unpack(running.guard_memory)  # for display only: the loop may be writing it
        summary, trust = memory[guard.SUMMARY], memory[guard.TRUST].copy()
        untrusted = np.isin(trust, (guard.LOST, guard.NOISY))
        self._untrusted_s = (self._untrusted_s + seconds) * untrusted
        self._shifted_s = (self._shifted_s + seconds) * summary[guard.SHIFTED]
        kept = math.exp(-seconds / _PATTERN_S)
        self._counts, self._seconds = kept * self._counts + counts, self._seconds + seconds
        changed, counted = None, running.model.counted
        if self._shifted_s >= _LASTING_S:
            way = "higher" if summary[guard.RATIO_LESS_1] > 0 else "lower"
            changed = (
                f"all rates are far {way} than in training; check the thresholds, or fit again"
            )
        elif self._seconds >= _PATTERN_AFTER_S and not _alike(
            self._counts[:counted], usual[:counted], trust[:counted]
        ):
            changed = "the channels' rates are unlike the model's; check that it is of this array"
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


def _alike(counts: Floats, usual: Floats, trust: Floats) -> bool:
    """True also where the channels in use are too few, or too even, to tell."""
    used = trust == guard.TRUSTED
    now, then = np.sqrt(counts[used]), np.sqrt(usual[used].clip(0))
    if used.sum() < 16 or then.std() < 0.1 * then.mean() or not now.std() or not then.std():
        return True
    return bool(np.corrcoef(now, then)[0, 1] >= _LEAST_LIKENESS)
