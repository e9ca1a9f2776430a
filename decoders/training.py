"""From binned data to a model: the outliers, checks and metadata that all decoders share."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.names import BOTH, CROSSINGS, Features, parse_names
from spikeloop.protocol.thresholds import AllThresholds
from .base import CHOSEN, Arrays, Options, StreamingFit
from .data import Binned, finite_rows, varies
from .intention import labelled
from .pipeline.features import as_inputs, channel_statistics, fit_scale
from .pipeline.model import Model
from .pipeline.model_file import ModelMeta
from .pipeline.offline import check_plugin_model
from .registry import DECODERS, find_decoder

Flags: TypeAlias = NDArray[np.bool_]

# Real movement fills its range, so values beyond an empty stretch are a tracker's dropout codes.
GAP_RATIO = 3.0  # a step by this factor in the sorted distances from the median is a gap
MAX_DROPOUT_SHARE = 0.05  # of the samples that may lie beyond a gap
MIN_DROPOUT_OF_MEDIAN = 0.1  # so that a gap just above perfect rest does not count
# Real movement also lasts, so it survives a running median. A glitch does not.
GLITCH_RATIO = 4.0  # a glitch is this many times faster than the fastest windowed median
GLITCH_WINDOW_S = 0.1
MIN_GLITCH_WINDOW_BINS = 5
MAX_GLITCH_SHARE = 0.01  # of the samples; if more are that fast, they are real movement

ARTEFACT_WINDOW_S = 0.1
PEAK_RANK = 20  # a channel's usual peak leaves out this many of its busiest windows
TOTAL_PEAK_SHARE = 0.02  # the array's usual peak leaves out at least this share of the windows
PEAK_HEADROOM = 1.5  # a window's count is an artefact beyond this many times the usual peak,
POISSON_SIGMAS = 4.0  # plus this many Poisson standard deviations,
COUNT_MARGIN = 5.0  # plus this many counts
MAX_CHANNEL_POWER = 10.0  # above the median, in units of the usual peak's height
MAX_MEAN_POWER = 2.0  # the same limit, for the mean over all channels
MAX_SINGLE_CHANNEL_SHARE = 0.05  # of windows; one channel's bursts are normal if more common

_MIN_BINS = 100  # with both spikes and kinematics, for a fit
_MIN_TRIALS = 10  # to estimate where trials begin
_FRESH_EVIDENCE_NS = 20 * MS  # decoded positions this far apart count as independent
_EXTREMES = "peak_rate_hz", "longest_silence_s", "peak_total"  # of the channel statistics
_PEAK_QUANTILE = 0.999  # of the speeds while moving, so that no one sample sets the limit


def without_outlier_samples(data: Binned, may_wrap: bool = False) -> tuple[Binned, Flags]:
    """Set each outlier sample of the movement to NaN. Also returns a flag for each such bin.

    A position that `may_wrap`, as a pedal's angle does, may jump.
    """
    signals = dict(data.signals)
    found = np.zeros(len(data), bool)
    for name in signals.keys() & {"position", "velocity", "cursor", "target"}:
        values = signals[name]
        outliers = _beyond_gap(values)
        if name == "velocity":
            outliers |= _glitches(_unknown_at(values, outliers), data.bin_s)
        if name == "position" and not may_wrap:
            outliers |= _jumps(_unknown_at(values, outliers), data)
        if outliers.any():
            # A neighbour may have been interpolated toward it.
            signals[name] = _unknown_at(values, _dilated(outliers))
            found |= outliers
    return replace(data, signals=signals), found


def without_artefacts(data: Binned) -> tuple[Binned, Flags]:
    """Mark bins with an artefact in their counts or power as missing. Also returns their flags."""
    width = max(round(ARTEFACT_WINDOW_S / data.bin_s), 1)
    starts = np.arange(0, len(data), width)
    observed = np.logical_or.reduceat(data.valid, starts)
    found = np.zeros(len(starts), bool)
    if observed.any():
        found[observed] = _count_artefacts(_window_sums(data.counts, width)[observed])
    if observed.any() and data.power is not None:
        found[observed] |= _power_artefacts(_window_sums(data.power, width)[observed])
    bins = np.repeat(_dilated(found), width)[: len(data)] & data.valid
    return replace(data, valid=data.valid & ~bins), bins


def _unknown_at(values: Floats, rows: Flags) -> Floats:
    return np.where(rows[:, None], np.nan, values)


def _dilated(flags: Flags) -> Flags:
    padded = np.pad(flags, 1)
    return np.asarray(padded[:-2] | flags | padded[2:])


def _beyond_gap(values: Floats) -> Flags:
    """Flag the few rows that lie far beyond all the others, with nothing in between."""
    finite = finite_rows(values)
    outliers = np.zeros(len(values), bool)
    if not finite.any():
        return outliers
    distances = np.abs(values[finite] - np.median(values[finite], axis=0)).max(axis=1)
    largest = np.sort(distances)[-1 - int(MAX_DROPOUT_SHARE * len(distances)) :]
    gaps = (largest[1:] > GAP_RATIO * largest[:-1]) & (largest[:-1] > 0)
    for first in np.flatnonzero(gaps) + 1:
        if largest[first] >= MIN_DROPOUT_OF_MEDIAN * np.median(largest[first:]):
            outliers[finite] = distances >= largest[first]
            break
    return outliers


def _glitches(velocity: Floats, bin_s: float) -> Flags:
    """Flag the rows in which a dimension is far faster than it ever is for long."""
    width = max(round(GLITCH_WINDOW_S / bin_s), MIN_GLITCH_WINDOW_BINS)
    speeds = np.abs(np.where(np.isfinite(velocity), velocity, 0))
    windows = speeds[: len(speeds) // width * width].reshape(-1, width, speeds.shape[1])
    sustained = np.median(windows, axis=1).max(axis=0, initial=0)
    fast = (speeds > GLITCH_RATIO * sustained) & (sustained > 0)
    rare = fast.sum(axis=0) <= MAX_GLITCH_SHARE * finite_rows(velocity).sum()
    return np.asarray(fast[:, rare].any(axis=1))


def _jumps(position: Floats, data: Binned) -> Flags:
    steps = np.diff(position, axis=0, prepend=position[:1])
    return _glitches(_unknown_at(steps, data.after_breaks()), data.bin_s)


def _window_sums(values: NDArray[Any], width: int) -> Floats:
    """Sum bins into windows × channels. NaN counts as zero, and the last window may be short."""
    sums = np.zeros((math.ceil(len(values) / width), values.shape[1]), np.float32)
    for offset in range(width):
        rows = values[offset::width]
        sums[: len(rows)] += np.nan_to_num(rows) if rows.dtype.kind == "f" else rows
    return sums


def _usual_peak(windows: Floats, share: float = 0.0) -> Floats:
    left_out = min(max(PEAK_RANK, int(share * len(windows))), len(windows) // 5)
    return np.asarray(np.partition(windows, -1 - left_out, axis=0)[-1 - left_out])


def _count_limit(peak: Floats) -> Floats:
    return np.asarray(PEAK_HEADROOM * peak + POISSON_SIGMAS * np.sqrt(peak + 1) + COUNT_MARGIN)


def _count_artefacts(windows: Floats) -> Flags:
    totals = windows.sum(axis=1)
    shared = totals > _count_limit(_usual_peak(totals, TOTAL_PEAK_SHARE))
    single = (windows > _count_limit(_usual_peak(windows[~shared]))).any(axis=1)
    return _combined(shared, np.asarray(single))


def _power_artefacts(windows: Floats) -> Flags:
    median = np.median(windows, axis=0)
    height = _usual_peak(windows, TOTAL_PEAK_SHARE) - median
    excess = (windows - median) / np.where(height > 0, height, np.inf)
    return _combined(excess.mean(axis=1) > MAX_MEAN_POWER, excess.max(axis=1) > MAX_CHANNEL_POWER)


def _combined(shared: Flags, single: Flags) -> Flags:
    """Merge the array's artefacts with those of single channels, unless the latter are common."""
    return shared | single if (single & ~shared).mean() <= MAX_SINGLE_CHANNEL_SHARE else shared


def train_decoder(
    name: str,
    data: Binned | Iterable[Binned],
    options: Options | None = None,
    *,
    units: str = "",
    features: Features = CROSSINGS,
    dim_names: str | Sequence[str] = (),
    values: bool = False,
    progress: Progress = no_progress,
    checkpoint: Path | None = None,
) -> Model:
    """Train one decoder, once, on all of one day's bins or of several days'.

    This is one step of `lab.analysis.fitting.fit`, which makes the models that users get. With
    `values`, the data is from `Binned.as_values`.
    """
    decoder = find_decoder(name)
    options = options or decoder.options()
    days = _prepared([data] if isinstance(data, Binned) else data, name, options, dim_names)
    source = _InputRecord(features, features == BOTH and decoder.independent_noise)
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
        values=values,
        blend=blend if varies(position_range).any() else 1.0,
        center=(summary.position_sum / summary.known_bins).tolist(),
        peak_speed=summary.peak_speed,
        **summary.trial_starts(),
        units=units,
        options=options.model_dump(mode="json") | _chosen_in(fitted),
    )
    model = source.model(meta, {**fitted, **summary.statistics})
    if name not in DECODERS:
        check_plugin_model(model)
    return model


def train_latents(
    name: str, days: Iterable[Binned], options: Options, features: Features, progress: Progress
) -> Model:
    """Train a decoder's latent state alone, on days with no movement. The model has 0 `dims`."""
    decoder = find_decoder(name)
    assert not isinstance(decoder.fit, StreamingFit)
    source = _InputRecord(features, features == BOTH and decoder.independent_noise)
    pooled = Binned.join([day.valid_only() for day in days])
    if len(pooled) < _MIN_BINS:
        raise InputError(
            f"only {len(pooled)} bins have input, and a fit needs at least {_MIN_BINS}; give a "
            "longer recording"
        )
    pooled = source.inputs(pooled)
    fitted = decoder.fit(pooled, options, progress)
    meta = ModelMeta(
        features=features,
        decoder=name,
        channels=pooled.channels,
        bin_ns=pooled.bin_ns,
        dims=0,
        blend=1.0,
        center=[],
        peak_speed=1.0,  # every model has one
        options=options.model_dump(mode="json") | _chosen_in(fitted),
    )
    return source.model(meta, {**fitted, **channel_statistics(pooled)})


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


class _InputRecord:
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

    def model(self, meta: ModelMeta, fitted: Arrays) -> Model:
        arrays = {**fitted, **self.scale}
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError(
                f"the {meta.decoder} fit diverged; check the recording's kinematics for outliers"
            )
        return Model(meta, arrays).with_thresholds(self.thresholds)


def _peak(speeds: Floats) -> float:
    moving = speeds[speeds > 0]
    return float(np.quantile(moving, _PEAK_QUANTILE, method="lower")) if len(moving) else 0.0


def _chosen_in(arrays: Arrays) -> dict[str, float]:
    """The option values that a fit chose for itself, from its `CHOSEN` arrays."""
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
            known = kinematics[finite_rows(kinematics)]
            if len(known):
                self._add(day, known)
                yield day
        self._check()

    def _add(self, day: Binned, known: Floats) -> None:
        position, velocity = np.hsplit(known, 2)
        today = channel_statistics(day)
        if not self.known_bins:
            self.range = known[:1]
            self.position_sum = np.zeros(position.shape[1])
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
        if (positions := day.position()) is not None:
            starts = positions[day.segment_starts()]
            self._starts.append(starts[finite_rows(starts)])
        self._merge(today, len(day))

    def _merge(self, today: Arrays, bins: int) -> None:
        """Add a day's statistics. Means and extremes pool; the covariance is the longest day's."""
        before = self.statistics
        self._bins += bins
        change = today["mean_counts"] - before["mean_counts"]
        self.statistics = {
            **(today if bins >= self._longest_day else before),
            **{name: np.maximum(before[name], today[name]) for name in _EXTREMES},
            "mean_counts": before["mean_counts"] + change * bins / self._bins,
        }
        self._longest_day = max(self._longest_day, bins)

    def trial_starts(self) -> dict[str, Any]:
        """Find where trials begin. The less that varies, the less the cursor must catch up."""
        if sum(map(len, self._starts)) < _MIN_TRIALS or not self._squares:
            return {}
        starts = np.vstack(self._starts)
        variance_ratio = starts.var(axis=0).sum() * self.known_bins / self._squares
        share = min(variance_ratio * self.bin_ns / _FRESH_EVIDENCE_NS, 1.0)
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
