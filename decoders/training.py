"""From binned data to a model: the checks and metadata that all decoders share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.dimensions import parse_names
from spikeloop.protocol.names import BOTH, CROSSINGS, Features
from spikeloop.protocol.thresholds import AllThresholds
from .base import CHOSEN, Arrays, Options, StreamingFit
from .data import Binned, known_rows, varies
from .intention import labelled
from .pipeline.channel_statistics import channel_statistics
from .pipeline.features import as_inputs, fit_scale
from .pipeline.model import Model
from .pipeline.model_file import ModelMeta
from .pipeline.validation import check_plugin_model
from .registry import DECODERS, find_decoder

_MIN_BINS = 100
_MIN_TRIALS = 10
_FRESH_EVIDENCE_NS = 20 * MS
_EXTREMES = "peak_rate_hz", "longest_silence_s", "peak_total"  # of the channel statistics
_PEAK_QUANTILE = 0.999  # of the speeds while moving, so that no one sample sets the limit


def train_decoder(
    name: str,
    data: Binned | Iterable[Binned],
    options: Options | None = None,
    *,
    units: str = "",
    features: Features = CROSSINGS,
    dim_names: str | Sequence[str] = (),
    progress: Progress = no_progress,
    checkpoint: Path | None = None,
) -> Model:
    """Train one decoder, once, on all of one day's bins or of several days'.

    This is one step of `lab.analysis.fitting.fit`, which makes the models that users get.
    """
    decoder = find_decoder(name)
    options = options or decoder.options()
    days = _prepared([data] if isinstance(data, Binned) else data, name, options, dim_names)
    source = _Source(features, features == BOTH and decoder.independent_noise)
    summary = _Summary()
    if isinstance(decoder.fit, StreamingFit):
        inputs = summary.gather(map(source.inputs, days))
        fitted = decoder.fit.fit(inputs, options, progress, checkpoint)
    else:
        (pooled,) = summary.gather([source.inputs(_pooled(list(days)))])
        fitted = decoder.fit(pooled, options, progress)
    position_range, _ = np.hsplit(summary.range, 2)
    # The papers give the blend per bin; as a time constant it carries over to any width.
    blend = options.blend ** (summary.bin_ns / MS / decoder.paper_bin_ms)
    dims = position_range.shape[1]
    names = parse_names(dim_names, dims) if dim_names else list(decoder.dim_names)
    meta = ModelMeta(
        dim_names=names,
        peak_speeds=summary.peak_speeds.tolist() if names or dims > FIRST_DIMS else [],
        features=features,
        decoder=name,
        channels=len(summary.statistics["mean_counts"]),
        bin_ns=summary.bin_ns,
        dims=dims,
        blend=blend if varies(position_range).any() else 1.0,
        center=(summary.position_sum / summary.known_bins).tolist(),
        peak_speed=summary.peak_speed,
        **summary.trial_starts(),
        units=units,
        options=options.model_dump(mode="json") | _chosen_in(fitted),
    )
    arrays = {**fitted, **summary.statistics, **source.scale}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"the {name} fit diverged; check the recording's kinematics for outliers")
    model = Model(meta, arrays).with_thresholds(source.thresholds)
    if name not in DECODERS:
        check_plugin_model(model)
    return model


def _prepared(
    days: Iterable[Binned], name: str, options: Options, dim_names: str | Sequence[str]
) -> Iterator[Binned]:
    """Label each day, and check its dimensions before the fit, which may be long."""
    for day in days:
        day = labelled(day.valid_only(), options.relabel, options.target_radius, options.lead_ms)
        dims = day.velocity().shape[1]
        find_decoder(name).check_dims(name, dims)
        if dim_names:
            parse_names(dim_names, dims)
        yield day


def _pooled(days: list[Binned]) -> Binned:
    """Join the days. That keeps only the signals that all have, and a label must not be lost."""
    if any("velocity" in day.signals for day in days):
        days = [replace(day, signals={**day.signals, "velocity": day.velocity()}) for day in days]
    return Binned.join(days)


class _Source:
    """What a model keeps of its input: the first day's scale, and the last one's thresholds."""

    def __init__(self, features: Features, less_counts: bool) -> None:
        self._features = features
        self._less_counts = less_counts
        self.scale: Arrays = {}
        self.thresholds: AllThresholds = ()

    def inputs(self, day: Binned) -> Binned:
        if self._features != CROSSINGS and not self.scale:
            self.scale = fit_scale(day, self._less_counts)
        self.thresholds = day.thresholds
        return as_inputs(day, self._features, self.scale)


def _peak(speeds: Floats) -> float:
    moving = speeds[speeds > 0]
    return float(np.quantile(moving, _PEAK_QUANTILE, method="lower")) if len(moving) else 0.0


def _chosen_in(arrays: Arrays) -> dict[str, float]:
    chosen = {name: float(arrays[name][0]) for name in arrays if name.startswith(CHOSEN)}
    return {name.removeprefix(CHOSEN): v if v % 1 else int(v) for name, v in chosen.items()}


class _Summary:
    """What a model keeps of its training data, gathered one day at a time."""

    range: Floats  # the lowest and the highest kinematics
    position_sum: Floats
    peak_speeds: Floats  # of each dimension
    statistics: Arrays

    def __init__(self) -> None:
        self.known_bins = self.bin_ns = self._bins = self._longest_day = 0
        self.peak_speed = 0.0
        self._squares = 0.0
        self._starts: list[Floats] = []

    def gather(self, days: Iterable[Binned]) -> Iterator[Binned]:
        """Pass on the days that have something to learn from, and refuse if that is too little."""
        for day in days:
            kinematics = day.kinematics()
            known = kinematics[known_rows(kinematics)]
            if len(known):
                self._add(day, known)
                yield day
        self._check()

    def _add(self, day: Binned, known: Floats) -> None:
        position, velocity = np.hsplit(known, 2)
        today = channel_statistics(day)
        if not self.known_bins:
            self.range, self.position_sum = known[:1], np.zeros(position.shape[1])
            self.bin_ns = day.bin_ns
            self.statistics = today
            self.peak_speeds = np.zeros(velocity.shape[1])
        seen = np.vstack([self.range, known])
        self.range = np.stack([seen.min(axis=0), seen.max(axis=0)])
        self.position_sum += position.sum(axis=0)
        self.peak_speed = max(self.peak_speed, _peak(np.linalg.norm(velocity, axis=1)))
        self.peak_speeds = np.maximum(self.peak_speeds, [_peak(each) for each in abs(velocity.T)])
        self.known_bins += len(known)
        self._squares += float(((position - position.mean(axis=0)) ** 2).sum())
        if (places := day.position()) is not None:
            self._starts.append((starts := places[day.segment_starts()])[known_rows(starts)])
        self._merge(today, len(day))

    def _merge(self, today: Arrays, bins: int) -> None:
        """Means and extremes span all days. The covariance is the longest day's."""
        before = self.statistics
        self._bins = self._bins + bins
        change = today["mean_counts"] - before["mean_counts"]
        self.statistics = {
            **(today if bins >= self._longest_day else before),
            **{name: np.maximum(before[name], today[name]) for name in _EXTREMES},
            "mean_counts": before["mean_counts"] + change * bins / self._bins,
        }
        self._longest_day = max(self._longest_day, bins)

    def trial_starts(self) -> dict[str, Any]:
        """Trials that all begin in one place leave little for the cursor to catch up on."""
        if sum(map(len, self._starts)) < _MIN_TRIALS or not self._squares:
            return {}
        starts = np.vstack(self._starts)
        unknown = starts.var(axis=0).sum() * self.known_bins / self._squares
        share = min(unknown * self.bin_ns / _FRESH_EVIDENCE_NS, 1.0)
        return {"trial_start": starts.mean(axis=0).tolist(), "catching_up": float(share)}

    def _check(self) -> None:
        if self.known_bins < _MIN_BINS:
            raise InputError(
                f"only {self.known_bins} bins have both spikes and kinematics, and a fit needs at "
                f"least {_MIN_BINS}; give a longer recording"
            )
        if not varies(np.hsplit(self.range, 2)[1]).any():
            raise InputError(
                "the velocity never changes; give a recording in which the subject moves"
            )
