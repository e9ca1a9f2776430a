"""Watching the loop's output: rates, health and drift, and a log line when things go wrong."""

import math
import time
from typing import Any, Final

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.adaptation.windows import BinBatch
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.messages import CHANGED, FAULT, HELD, STALE, had_input
from spikeloop.protocol.names import LOST_FATES
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.status import AdaptState, GuardStatus, Verdict
from ..realtime.engine import Engine, Logged
from ..realtime.plan import Plan
from ..realtime.sources import Sources
from .channel_monitor import CAUSES, ChannelWatch, GuardWatch, why_changed

_RATE_TIME_CONSTANT_S = 1.0
_REPORT_EVERY_S = 10.0
_TROUBLE: Final = ("missed_deadlines", "skipped_bins", "stale_bins", "unsent_bins")


class Monitor:
    def __init__(self, engine: Engine, sources: Sources) -> None:
        self.watch = ChannelWatch(sources.channels, sources.resolution_ns, sources.unspiking)
        self.findings = self.watch.findings()
        self._engine = engine
        self._guard = GuardWatch()
        self._counts = np.zeros(sources.channels)
        self._seconds = 0.0
        self._drift: Drift | None = None
        self._unchecked = True  # until the model that the daemon started with has been judged
        self._was_stale: bool | None = None  # None until input first arrives
        self._was_faulted = {"decoder": False, "shadow": False}
        self._reported: dict[str, int] = {}
        self._reported_at = -math.inf

    @property
    def faulted(self) -> bool:
        return bool(self._engine.last_command["flags"] & FAULT)

    @property
    def stale(self) -> bool:
        return bool(self._engine.last_command["flags"] & STALE)

    @property
    def drift(self) -> float | None:
        return self._drift.score if self._drift else None

    @property
    def verdict(self) -> Verdict | None:
        return self._drift.verdict if self._drift else None

    @property
    def unfit(self) -> bool:
        """Whether the model is not to be trusted with the cursor."""
        return self._unchecked or self.verdict == "changed"

    def guard(self, adapting: AdaptState) -> GuardStatus:
        command = self._engine.last_command.copy()
        causes = CAUSES | {CHANGED: why_changed(adapting, self.verdict)}
        held = causes.get(int(command["guard"])) if command["flags"] & HELD else None
        return {**self._guard.findings, "held": held}

    def rates_hz(self) -> list[float]:
        """Of each channel's crossings, averaged with a time constant of one second."""
        return [round(rate, 2) for rate in (self._counts / (self._seconds or 1)).tolist()]

    def update(self, logged: Logged, plan: Plan) -> None:
        if not len(logged.commands):
            return
        adjustment = plan.adjustment_in_force
        self._watch_channels(logged, plan.active.model if plan.active else None, adjustment)
        seconds = logged.commands["bin_ns"].sum() / SECOND
        kept = math.exp(-seconds / _RATE_TIME_CONSTANT_S)
        crossings = logged.crossings
        fresh = np.bincount(crossings["channel"], crossings["count"], len(self._counts))
        self._counts, self._seconds = kept * self._counts + fresh, kept * self._seconds + seconds
        self._guard.observe(logged.commands, plan.active)
        self._report_input(not had_input(logged.commands["flags"]).any())
        self._report_fault("decoder", logged.commands["flags"])
        self._report_fault("shadow", logged.commands["shadow_flags"])
        if self._was_stale is not None:  # the wait for the first input is no trouble
            self._report_counters()

    def follow_drift(self, bins: BinBatch | None, plan: Plan) -> None:
        model = plan.active.model if plan.active else None
        model = model if model and model.meta.knows_channels else None
        if model is not (self._drift and self._drift.model):
            self._unchecked &= not self._drift
            self._drift = Drift(model, model.bin_s) if model else None
        elif self._drift and bins:
            self._drift.observe(bins.counts[bins.usable], plan.adjustment_in_force, plan.hidden)
        self._unchecked &= bool(model) and not self.verdict

    def _watch_channels(
        self, logged: Logged, model: Model | None, adjustment: Adjustment | None
    ) -> None:
        self.watch.expect(model, adjustment)
        commands = logged.commands
        rows = logged.crossings
        seconds = commands["bin_ns"].sum() / SECOND
        if (commands["flags"] & HELD).any():
            self.watch.wait(seconds)
        elif (commands["flags"] & STALE).any() or rows["expired"].any():
            return  # a source's silence, backlog or artefact says nothing about one electrode
        else:
            self.watch.observe(Crossings.of(rows["t_ns"], rows["channel"], rows["count"]), seconds)
        if self.findings != (findings := self.watch.findings()):
            self.findings = findings
            if found := {name: channels for name, channels in findings.items() if channels}:
                log.warning("some channels look bad", **found)
            else:
                log.info("no channel looks bad any more")

    def _report_input(self, stale: bool) -> None:
        if stale and self._was_stale is False:
            log.warning("input is stale; velocity is zero until it returns")
        elif self._was_stale and not stale:
            log.info("input is back")
        if self._was_stale is not None or not stale:
            self._was_stale = stale

    def _report_fault(self, which: str, flags: Any) -> None:
        if (flags & FAULT).any() and not self._was_faulted[which]:
            log.error(f"the {which} went non-finite and is stopped; load a model or start again")
        self._was_faulted[which] = bool(flags[-1] & FAULT)

    def _report_counters(self) -> None:
        if time.monotonic() - self._reported_at < _REPORT_EVERY_S:
            return
        counters = self._engine.counters()
        totals: dict[str, int] = {name: counters[name] for name in _TROUBLE}
        totals |= {f"{name}_events": counters["events"][name] for name in LOST_FATES}
        new = {name: total - self._reported.get(name, 0) for name, total in totals.items()}
        if self._reported and any(new.values()):
            log.warning("since the last report", **{name: n for name, n in new.items() if n})
            self._reported_at = time.monotonic()
        self._reported = totals
