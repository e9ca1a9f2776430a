"""Watching the loop's log: rates, drift, the bins for adaptation, and a report of each fault."""

import math
import time
from typing import Any, Final

import numpy as np

from spikeloop.core.limits import MAX_COUNT, MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints, Records
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.data import finite_rows
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.protocol.messages import (
    ARTEFACT,
    BLANKED,
    CHANGED,
    FAULT,
    FEW_CHANNELS,
    HELD,
    PAUSED,
    SILENT,
    STALE,
    had_input,
)
from spikeloop.protocol.names import LOST_FATES, SELECTIONS
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.status import AdaptState, GuardStatus, Verdict
from ..realtime.engine import Engine, LoopLog, Plan
from ..realtime.sources import Sources
from .channel_monitor import ChannelMonitor

_MAX_BINS = 3000  # in one batch for adaptation; more mean a long stall
_VALID_FOR_NS = {"target": 1 << 62, "cursor": 250 * MS, "position": 250 * MS}  # each sample
_RATE_TIME_CONSTANT_S = 1.0
_REPORT_EVERY_S = 10.0
_PROBLEM_COUNTERS: Final = ("missed_deadlines", "skipped_bins", "stale_bins", "unsent_bins")
CAUSES = {
    SILENT: "the array is silent; check the headstage, its cable and the thresholds",
    ARTEFACT: "the array fires far more than in training; check for noise, and the thresholds",
    FEW_CHANNELS: "too few of the model's channels are in use; check the cables and the mask",
    CHANGED: "the channels' rates are not known to be as the model expects; `ctl status` says more",
}
_TOUCH_UP = "run `spikeloop calibrate --touch-up`"
_CALM_S = 1.0  # a hold or a shift that comes and goes within this is reported once at most


class BinnedLog:
    """Joins the loop's log and the task's behaviour into bins, for adaptation and drift."""

    def __init__(self) -> None:
        self._signals: dict[str, Samples] = {}  # each from the last sample before the next bin
        self._clicks = 0

    def take(self, logged: LoopLog, behavior: list[Samples], plan: Plan) -> BinBatch | None:
        """Make a row for each command. None without a model or a command, or after a long stall.

        Its counts are bins × the model's inputs, with zeros for hidden channels. Its cursor and
        target are bins × dims, in the task's units.
        """
        commands = logged.commands
        rows = logged.crossings
        end_ns = logged.commands["end_ns"]
        self._note(behavior)
        target, cursor, hand = (self._at(name, end_ns, plan.dims) for name in _VALID_FOR_NS)
        clicks_before = self._clicks
        self._clicks = int(commands["clicks"].max(initial=clicks_before))
        if not plan.active or not 0 < len(commands) <= _MAX_BINS:
            return None
        channels = plan.active.model.meta.electrodes
        bin_of = np.repeat(np.arange(len(commands)), commands["rows"])
        cells = bin_of * channels + rows["channel"]
        decoded = rows["count"] * (rows["expired"] == 0)
        summed = np.bincount(cells, decoded, len(commands) * channels)
        counts = np.minimum(summed, MAX_COUNT).astype(np.uint16).reshape(-1, channels)
        counts = plan.active.model.inputs(counts, logged.power)
        counts[:, list(plan.active.model.inputs_of(plan.hidden))] = 0
        valid = (commands["flags"] & (STALE | FAULT) == 0) & (commands["guard"] == 0)
        usable = valid | (commands["guard"] == CHANGED)
        usable &= commands["bin_ns"] == plan.bin_ns

        running = commands["flags"] & PAUSED == 0
        selected = np.zeros(len(commands), bool)
        for name, t_ns, _ in behavior:
            if name.removeprefix("event/") in SELECTIONS:
                selected[np.searchsorted(end_ns[:-1], t_ns)] = True
        clicked = np.diff(commands["clicks"], prepend=clicks_before) > 0
        by_hand = finite_rows(hand) & ~finite_rows(cursor)
        cursor = np.where(finite_rows(cursor)[:, None], cursor, commands["pos"][:, : plan.dims])
        cursor[by_hand] = hand[by_hand]
        target[~running] = np.nan
        steered = running & valid & ~by_hand
        selected = (selected | clicked) & running
        return BinBatch(counts, usable, steered, cursor, target, selected, clicked)

    def _note(self, behavior: list[Samples]) -> None:
        for new in behavior:
            old = self._signals.get(new.name)
            if old and old.values.shape[1] == new.values.shape[1]:
                t_ns = np.append(old.t_ns, new.t_ns)
                joined = Samples(new.name, t_ns, np.vstack([old.values, new.values]))
                self._signals[new.name] = joined.take(np.argsort(t_ns, kind="stable"))
            elif new.name in _VALID_FOR_NS and len(new.t_ns):
                self._signals[new.name] = new

    def _at(self, name: str, t_ns: Ints, dims: int) -> Floats:
        values = np.full((len(t_ns), dims), np.nan)
        if not (samples := self._signals.get(name)) or not len(t_ns):
            return values
        last = np.searchsorted(samples.t_ns, t_ns, side="right") - 1
        lasting = (last >= 0) & (t_ns - samples.t_ns[last] < _VALID_FOR_NS[name])
        if samples.values.shape[1] == dims:
            values[lasting] = samples.values[last[lasting]]
        self._signals[name] = samples.take(slice(max(last[-1], 0), None))
        return values


def why_changed(adapting: AdaptState, verdict: Verdict | None) -> str:
    """Explain a hold by CHANGED, and say what to do."""
    if verdict != "changed":
        return "the model is being checked against the array; wait a moment"
    if adapting == "unfit":
        return (
            f"the model does not fit this array; check the subject and the cables, or {_TOUCH_UP}"
        )
    if adapting in ("off", "frozen", "failed"):
        return f"the array has changed, and adaptation is {adapting}; let it run, or {_TOUCH_UP}"
    return "the array has changed, and its baselines are being taken; rest for a few seconds"


class Monitor:
    def __init__(self, engine: Engine, sources: Sources) -> None:
        self.channels = ChannelMonitor(sources.channels, sources.resolution_ns, sources.power_only)
        self._engine = engine
        self._held: int | None = None  # the cause of the hold that was last logged
        self._calm_s = 0.0
        self._shift: str | None = None
        self._shifted_s = 0.0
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
        found = self.channels.guarded
        return {
            "held": held,
            "changed": self._shift,
            "lost": found["lost"],
            "noisy": found["noisy"],
        }

    def rates_hz(self) -> list[float]:
        """Return each channel's crossing rate, averaged with a time constant of one second."""
        return [round(rate, 2) for rate in (self._counts / (self._seconds or 1)).tolist()]

    def update(self, logged: LoopLog, plan: Plan) -> None:
        if not len(logged.commands):
            return
        self.channels.update(logged, plan)
        seconds = logged.commands["bin_ns"].sum() / SECOND
        decay = math.exp(-seconds / _RATE_TIME_CONSTANT_S)
        crossings = logged.crossings
        fresh = np.bincount(crossings["channel"], crossings["count"], len(self._counts))
        self._counts = decay * self._counts + fresh
        self._seconds = decay * self._seconds + seconds
        self._report_hold(logged.commands, seconds)
        is_stale = (logged.commands["flags"] & STALE).any()
        self._report_shift(plan.active, 0.0 if is_stale else seconds)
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

    def _report_hold(self, commands: Records, seconds: float) -> None:
        causes = commands["guard"][(commands["flags"] & HELD != 0) & (commands["guard"] > BLANKED)]
        self._calm_s = 0.0 if len(causes) else self._calm_s + seconds
        if len(causes) and causes[-1] != self._held:
            self._held = int(causes[-1])
            log.warning("the cursor is held", cause=CAUSES[self._held])
        elif self._held and self._calm_s >= _CALM_S:
            self._held = None
            log.info("the cursor is no longer held")

    def _report_shift(self, instance: DecoderInstance | None, seconds: float) -> None:
        """Report a lasting change of all rates together, which the guard scales back."""
        ratio = instance.rate_shift() if instance else None
        self._shifted_s = self._shifted_s + seconds if ratio else 0.0
        shift = None
        if ratio and self._shifted_s >= _CALM_S:
            way = "higher" if ratio > 1 else "lower"
            shift = f"all rates are far {way} than in training; check the thresholds, or fit again"
        if shift and shift != self._shift:
            log.warning(shift)
        elif self._shift and not shift:
            log.info("the rates are as in training again")
        self._shift = shift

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
        totals: dict[str, int] = {name: counters[name] for name in _PROBLEM_COUNTERS}
        totals |= {f"{name}_events": counters["events"][name] for name in LOST_FATES}
        new = {name: total - self._reported.get(name, 0) for name, total in totals.items()}
        if self._reported and any(new.values()):
            log.warning("since the last report", **{name: n for name, n in new.items() if n})
            self._reported_at = time.monotonic()
        self._reported = totals
