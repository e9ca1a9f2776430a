"""Adaptation away from the daemon: on recordings, in simulations, and as a touch-up.

An update takes effect at the next bin. A touch-up is a short calibration, whose labels can be
trusted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.protocol.messages import CHANGED
from ..data import LAST_SELECTION, Binned
from ..pipeline.adjustment import Adjustment
from ..pipeline.model import Model
from ..pipeline.offline import DecoderOutput, OfflineDecoder
from .adapter import Adapter
from .baseline import BinBatch, TrainingBaseline, labelled_windows, windows_in
from .drift import Drift, active_channels, is_same_array, rate_shift
from .settings import adapts
from .state import AdaptationState
from .updates import Readouts

_LOOK_EVERY_S = 0.2  # between looks at the decoded bins, as in the daemon
_MIN_TOUCH_UP_S = 3.0  # of labelled windows


class AdaptiveDecoder:
    """An `OfflineDecoder` of this model that learns from what it decodes, unless `method` is off.

    If it `holds`, the cursor is held while the array is not as expected, as in the daemon.
    """

    def __init__(
        self, decoding: OfflineDecoder, model: Model | None, method: str, holds: bool = False
    ) -> None:
        self._decoding = decoding
        self._model = model
        self.adapter = Adapter(model, method) if model and adapts(model, method) else None
        self._drift = Drift(model, model.bin_s) if model and self.adapter and holds else None
        self._unseen: list[tuple[BinBatch, DecoderOutput]] = []
        self.bins_to_look = self._bins_between_looks()

    def _bins_between_looks(self) -> int:
        if not (self._model and self.adapter):
            return 0
        return min(max(round(_LOOK_EVERY_S / self._model.bin_s), 1), self.adapter.bins_to_tick)

    @property
    def held(self) -> bool:
        """Whether the cursor is held: the array has changed, or is not yet known to fit."""
        return bool(self._drift and self._drift.verdict in (None, "changed"))

    def run(self, data: Binned) -> DecoderOutput:
        """Decode a recording's bins, starting again after each break."""
        return self.steps(recorded(data, self._decoding.dims), data.after_breaks())

    def steps(self, bins: BinBatch, fresh: NDArray[np.bool_] | None = None) -> DecoderOutput:
        """Decode as `OfflineDecoder.steps`, and learn. `bins.usable` says where there was input."""
        if not self.adapter:
            return self._decoding.steps(bins.counts, bins.usable, fresh)
        outputs: list[DecoderOutput] = []
        first = 0
        count = len(bins.counts)
        while first < count:
            rows = slice(first, first + self.bins_to_look)
            first = rows.stop
            chunk = bins.take(rows)
            after_breaks = None if fresh is None else fresh[rows]
            outputs.append(self._decoding.steps(chunk.counts, chunk.usable, after_breaks))
            self.observe(chunk, outputs[-1])
        return DecoderOutput.join(outputs)

    def observe(self, bins: BinBatch, output: DecoderOutput) -> None:
        """Take in bins that the decoder has been given. Any update waits for `bins_to_look`."""
        assert self.adapter
        self._unseen.append((bins, output))
        self.bins_to_look -= len(bins.counts)
        if self.bins_to_look <= 0:
            self._look(self.adapter)

    def _look(self, adapter: Adapter) -> None:
        bins = BinBatch.join([chunk for chunk, _ in self._unseen])
        verdicts = np.concatenate([output.verdicts for _, output in self._unseen])
        clicked = np.concatenate([output.buttons["clicked"] for _, output in self._unseen]) != 0
        seen = bins._replace(
            counts=self._decoding.masked_counts(bins.counts),
            usable=bins.usable & ((verdicts == 0) | (verdicts == CHANGED)),
            steered=bins.steered & (verdicts == 0),
            selected=bins.selected | clicked,
            clicked=clicked,
        )
        if adapter.observe(seen, self._decoding.failed_inputs()):
            self._decoding.adjust(adapter.adjustment)
        if self._drift:
            self._drift.observe(seen.counts[seen.usable], adapter.adjustment)
            self._decoding.hold(self._drift.verdict == "changed")
        self._unseen = []
        self.bins_to_look = self._bins_between_looks()

    def model(self) -> Model | None:
        """The model with all that has been learned."""
        learned = self.adapter and self.adapter.learned()
        return self._model.adapted(learned) if self._model and learned else self._model


def updates(model: Model, data: Binned, method: str) -> Iterator[tuple[int, Adjustment]]:
    """Yield each adjustment that a recording leads to, with the bin from which it applies."""
    adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, method)
    bins = recorded(data, model.meta.dims)
    first = 0
    last = model.adjustment
    fresh = data.after_breaks()
    while (adapter := adapting.adapter) and first < len(data):
        rows = slice(first, first + adapter.bins_to_tick)
        first = rows.stop
        adapting.steps(bins.take(rows), fresh[rows])
        if adapter.adjustment and adapter.adjustment is not last:
            last = adapter.adjustment
            yield first, last


def recorded(data: Binned, dims: int) -> BinBatch:
    """Make a batch of a recording's bins. Nobody steered by what is decoded from them now."""
    bins = BinBatch.unprompted(data.counts, data.valid, dims)
    cursor = data.signals.get("cursor", data.position())
    target = data.signals.get("target")
    if cursor is not None and cursor.shape == bins.cursor.shape:
        bins = bins._replace(cursor=cursor)
    if target is not None and target.shape == bins.target.shape:
        bins = bins._replace(target=target)
    last = np.nan_to_num(data.signals.get(LAST_SELECTION, np.zeros((len(data), 1)))[:, 0], nan=-1)
    return bins._replace(selected=np.diff(last, prepend=last[:1]) != 0)


def touched_up(model: Model, data: Binned) -> Model:
    """Refit to a short calibration. The more the array changed, the less the old tuning counts."""
    baseline = TrainingBaseline(model)
    counts, labels = labelled_windows(model, data)
    if len(labels) < windows_in(_MIN_TOUCH_UP_S):
        raise InputError("too little of the calibration was recorded; check the source")
    old = AdaptationState.of(baseline, model.arrays)
    channel_mask = active_channels(counts)
    same = is_same_array(counts, old.mean, old.shared)
    moved = rate_shift(old.standardized(counts), old.shared, channel_mask)[0] if same else np.inf
    first = old.after_change(counts.mean(axis=0), moved, baseline.min_std)
    labels = labels - baseline.encoding.usual
    state = first.updated(first.standardized(counts), labels, np.ones(len(labels)))
    state = state.with_noise(first, 0, counts, labels)
    state = replace(state, promoted=state.learned)
    adjustment = Readouts(state, baseline, ~channel_mask).adjustment(counts)
    return model.adapted({**state.arrays(), **adjustment.arrays()})
