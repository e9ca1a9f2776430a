"""From binned data to a model: the checks and metadata that all decoders share."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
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
from .base import CHOSEN, Arrays, DayByDay, Options
from .click.fitting import ClickFit
from .click.settings import Clicking
from .data import Binned, known_rows, varies
from .intention import relabel
from .pipeline.channels import channel_statistics
from .pipeline.features import as_inputs, fit_scale
from .pipeline.model import Model
from .pipeline.model_file import MODEL_VERSION, ModelMeta
from .registry import DECODERS, find_decoder
from .velocities import FITTED, HELD_OUT, keeping

_FEWEST_BINS, _FEWEST_TRIALS = 100, 10
_FRESH_EVIDENCE_NS = 20 * MS
_END, _LONGEST_END_S, _MOST_ENDS = 0.15, 120, 4
_EXTREMES = "peak_rate_hz", "longest_silence_s", "peak_total"  # of the channel statistics


def fit_model(
    name: str,
    data: Binned | Iterable[Binned],
    options: Options | None = None,
    *,
    units: str = "",
    training: Sequence[dict[str, Any]] = (),
    progress: Progress = no_progress,
    checkpoint: Path | None = None,
    hold_out: bool = False,
    features: Features = CROSSINGS,
    click: Clicking | None = None,
    dim_names: str | Sequence[str] = (),
) -> Model:
    """`data` is one day or several, and `training` is read only after the last of them.

    A cursor model keeps its `velocities` over the end of its data. A network holds that end out
    by itself. With `hold_out`, any other decoder is first fitted without it.
    """
    decoder = find_decoder(name)
    options = options or decoder.options()
    days = [data] if isinstance(data, Binned) else data
    if decoder.locomotion and features != CROSSINGS:
        raise InputError(f"{name} decodes from crossings alone; fit with --features crossings")
    if decoder.locomotion and click:
        raise InputError(f"{name} has no cursor to click with; fit without --click")
    source = _Source(features, features == BOTH and decoder.independent_noise)
    if isinstance(decoder.fit, DayByDay):
        days = map(source.inputs, days)
    else:
        days = [source.inputs(Binned.join(list(days)))]
    fit = partial(_fit, name, source, options, units, dim_names, training, progress, checkpoint)
    clicks = ClickFit(click) if click else None
    ends: deque[Binned] = deque(maxlen=_MOST_ENDS)
    watched = map(clicks.add, days) if clicks else days
    model = fit(_noting_ends(watched, getattr(options, "held_out", _END), ends))
    model = model.with_click(*clicks.fit()) if clicks else model
    if decoder.locomotion or not (hold_out or name in DECODERS):  # a plugin's step is untried
        return model
    judged, kind = model, FITTED
    if isinstance(decoder.fit, DayByDay):
        judged, kind = Model(model.meta, decoder.fit.held_out(model.arrays)), HELD_OUT
    elif hold_out:
        with suppress(InputError):  # the rest alone is too little to fit on
            judged, kind = fit(day.take(slice(len(day) - len(ends[0]))) for day in days), HELD_OUT
    return keeping(model, kind, judged, Binned.join(list(ends)))


def _noting_ends(days: Iterable[Binned], share: float, ends: deque[Binned]) -> Iterator[Binned]:
    for day in days:
        bins = min(math.ceil(share * len(day)), round(_LONGEST_END_S / day.bin_s))
        ends.append(day.take(np.arange(len(day) - bins, len(day))))  # a copy, so the day can go
        yield day


class _Source:
    """What a model keeps of its input: the first day's scale, and the last one's thresholds."""

    def __init__(self, features: Features, less_counts: bool) -> None:
        self.features, self._less_counts = features, less_counts
        self.scale: Arrays = {}
        self.thresholds: AllThresholds = ()

    def inputs(self, day: Binned) -> Binned:
        if self.features != CROSSINGS and not self.scale:
            self.scale = fit_scale(day, self._less_counts)
        self.thresholds = day.thresholds
        return as_inputs(day, self.features, self.scale)


def _fit(
    name: str,
    source: _Source,
    options: Options,
    units: str,
    dim_names: str | Sequence[str],
    training: Sequence[dict[str, Any]],
    progress: Progress,
    checkpoint: Path | None,
    days: Iterable[Binned],
) -> Model:
    decoder, summary = find_decoder(name), _Summary()
    days = _checked(days, name, dim_names)
    if isinstance(decoder.fit, DayByDay):
        fitted = decoder.fit.fit(_prepared(days, options, summary), options, progress, checkpoint)
    else:
        (pooled,) = _prepared(days, options, summary)
        fitted = decoder.fit(pooled, options, progress)
    position_range, _ = np.hsplit(summary.range, 2)
    # The papers give the blend per bin; as a time constant it carries over to any width.
    blend = options.blend ** (summary.bin_ns / MS / decoder.paper_bin_ms)
    dims = position_range.shape[1]
    names = parse_names(dim_names, dims) if dim_names else list(decoder.dim_names)
    peaks = (
        np.abs(summary.range[:, dims:]).max(axis=0).tolist() if names or dims > FIRST_DIMS else []
    )
    meta = ModelMeta(
        version=1 if source.features == CROSSINGS and not peaks else MODEL_VERSION,
        dim_names=names,
        peak_speeds=peaks,
        features=source.features,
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
        training=list(training),
    )
    arrays = {**fitted, **summary.statistics, **source.scale}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"the {name} fit diverged; check the recording's kinematics for outliers")
    return Model(meta, arrays).with_thresholds(source.thresholds)


def _chosen_in(arrays: Arrays) -> dict[str, float]:
    chosen = {name: float(arrays[name][0]) for name in arrays if name.startswith(CHOSEN)}
    return {name.removeprefix(CHOSEN): v if v % 1 else int(v) for name, v in chosen.items()}


def _checked(days: Iterable[Binned], name: str, dim_names: str | Sequence[str]) -> Iterator[Binned]:
    """Before the fit, which may be long."""
    for day in days:
        dims = day.take(slice(3)).velocity().shape[1]
        find_decoder(name).check_dims(name, dims)
        if dim_names:
            parse_names(dim_names, dims)
        yield day


class _Summary:
    """What a model keeps of its training data, gathered one day at a time."""

    range: Floats  # the lowest and the highest kinematics
    position_sum: Floats
    statistics: Arrays

    def __init__(self) -> None:
        self.known_bins = self.bin_ns = self._bins = self._longest_day = 0
        self.peak_speed, self._squares = 0.0, 0.0
        self._starts: list[Floats] = []

    def add(self, day: Binned, known: Floats) -> None:
        position, velocity = np.hsplit(known, 2)
        today = channel_statistics(day)
        if not self.known_bins:
            self.range, self.position_sum = known[:1], np.zeros(position.shape[1])
            self.bin_ns, self.statistics = day.bin_ns, today
        seen = np.vstack([self.range, known])
        self.range = np.stack([seen.min(axis=0), seen.max(axis=0)])
        self.position_sum += position.sum(axis=0)
        self.peak_speed = max(self.peak_speed, float(np.linalg.norm(velocity, axis=1).max()))
        self.known_bins += len(known)
        self._squares += float(((position - position.mean(axis=0)) ** 2).sum())
        if (places := day.position()) is not None:
            self._starts.append((starts := places[day.segment_starts()])[known_rows(starts)])
        self._merge(today, len(day))

    def _merge(self, today: Arrays, bins: int) -> None:
        """Means and extremes span all days. The covariance is the longest day's."""
        before, self._bins = self.statistics, self._bins + bins
        change = today["mean_counts"] - before["mean_counts"]
        self.statistics = {
            **(today if bins >= self._longest_day else before),
            **{name: np.maximum(before[name], today[name]) for name in _EXTREMES},
            "mean_counts": before["mean_counts"] + change * bins / self._bins,
        }
        self._longest_day = max(self._longest_day, bins)

    def trial_starts(self) -> dict[str, Any]:
        """Trials that all begin in one place leave little for the cursor to catch up on."""
        if sum(map(len, self._starts)) < _FEWEST_TRIALS or not self._squares:
            return {}
        starts = np.vstack(self._starts)
        unknown = starts.var(axis=0).sum() * self.known_bins / self._squares
        share = min(unknown * self.bin_ns / _FRESH_EVIDENCE_NS, 1.0)
        return {"trial_start": starts.mean(axis=0).tolist(), "catching_up": float(share)}

    def check(self) -> None:
        if self.known_bins < _FEWEST_BINS:
            raise InputError(
                f"only {self.known_bins} bins have both spikes and kinematics, and a fit needs at "
                f"least {_FEWEST_BINS}; give a longer recording"
            )
        if not varies(np.hsplit(self.range, 2)[1]).any():
            raise InputError(
                "the velocity never changes; give a recording in which the subject moves"
            )


def _prepared(days: Iterable[Binned], options: Options, summary: _Summary) -> Iterator[Binned]:
    """The days that have something to learn from. Refuses, after the last, if it is too little."""
    for day in days:
        day = day.valid_only()
        if options.relabel != "none":
            day = relabel(day, options.relabel, options.target_radius)
        day = day.leading(options.lead_to_apply_ms())
        kinematics = day.kinematics()
        if len(known := kinematics[known_rows(kinematics)]):
            summary.add(day, known)
            yield day
    summary.check()
