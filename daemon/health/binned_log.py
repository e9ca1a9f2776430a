"""The loop's log as the live decoder's bins, with what the task was showing in each."""

import numpy as np

from spikeloop.core.limits import MAX_COUNT, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.adaptation.windows import BinBatch
from spikeloop.decoders.data import known_rows
from spikeloop.protocol.messages import CHANGED, FAULT, PAUSED, STALE
from spikeloop.protocol.names import SELECTIONS
from spikeloop.protocol.recording import Samples
from ..realtime.engine import Logged
from ..realtime.plan import Plan

_MAX_BINS = 3000
_LASTS_NS = {"target": 1 << 62, "cursor": 250 * MS, "position": 250 * MS}


class BinnedLog:
    def __init__(self) -> None:
        self._signals: dict[str, Samples] = {}  # each from the last sample before the next bin
        self._clicks = 0

    def take(self, logged: Logged, behavior: list[Samples], plan: Plan) -> BinBatch | None:
        """A row for each logged command. None without a model or a command, or after a long stall.

        Its counts are bins × the model's inputs, with zeros for hidden channels. Its cursor and
        target are bins × dims, in the task's units.
        """
        commands = logged.commands
        rows = logged.crossings
        end_ns = logged.commands["end_ns"]
        self._note(behavior)
        target, cursor, hand = (self._at(name, end_ns, plan.dims) for name in _LASTS_NS)
        clicks_before = self._clicks
        self._clicks = int(commands["clicks"].max(initial=clicks_before))
        if not plan.active or not 0 < len(commands) <= _MAX_BINS:
            return None
        channels = plan.active.model.meta.electrodes
        bin_of = np.repeat(np.arange(len(commands)), commands["rows"])
        cells = bin_of * channels + rows["channel"]
        summed = np.bincount(
            cells, rows["count"] * (rows["expired"] == 0), len(commands) * channels
        )
        counts = np.minimum(summed, MAX_COUNT).astype(np.uint16).reshape(-1, channels)
        counts = plan.active.model.inputs(counts, logged.power)
        counts[:, list(plan.active.model.inputs_of(plan.hidden))] = 0
        sound = (commands["flags"] & (STALE | FAULT) == 0) & (commands["guard"] == 0)
        usable = sound | (commands["guard"] == CHANGED)
        usable &= commands["bin_ns"] == plan.bin_ns

        running = commands["flags"] & PAUSED == 0
        selected = np.zeros(len(commands), bool)
        for name, t_ns, _ in behavior:
            if name.removeprefix("event/") in SELECTIONS:
                selected[np.searchsorted(end_ns[:-1], t_ns)] = True
        clicked = np.diff(commands["clicks"], prepend=clicks_before) > 0
        by_hand = known_rows(hand) & ~known_rows(cursor)
        cursor = np.where(known_rows(cursor)[:, None], cursor, commands["pos"][:, : plan.dims])
        cursor[by_hand] = hand[by_hand]
        target[~running] = np.nan
        steered = running & sound & ~by_hand
        selected = (selected | clicked) & running
        return BinBatch(counts, usable, steered, cursor, target, selected, clicked)

    def _note(self, behavior: list[Samples]) -> None:
        for new in behavior:
            old = self._signals.get(new.name)
            if old and old.values.shape[1] == new.values.shape[1]:
                both = np.append(old.t_ns, new.t_ns), np.vstack([old.values, new.values])
                self._signals[new.name] = Samples(new.name, *both).take(
                    np.argsort(both[0], kind="stable")
                )
            elif new.name in _LASTS_NS and len(new.t_ns):
                self._signals[new.name] = new

    def _at(self, name: str, t_ns: Ints, dims: int) -> Floats:
        values = np.full((len(t_ns), dims), np.nan)
        if not (samples := self._signals.get(name)) or not len(t_ns):
            return values
        last = np.searchsorted(samples.t_ns, t_ns, side="right") - 1
        lasting = (last >= 0) & (t_ns - samples.t_ns[last] < _LASTS_NS[name])
        if samples.values.shape[1] == dims:
            values[lasting] = samples.values[last[lasting]]
        self._signals[name] = samples.take(slice(max(last[-1], 0), None))
        return values
