"""The one way to score a model offline: on bins that it has not seen, against `labelled`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder
from spikeloop.decoders.click.fitting import pressed
from spikeloop.decoders.data import Binned, finite_rows, runs, varies
from spikeloop.decoders.fingerprints import fingerprints_among, training_bins_in
from spikeloop.decoders.intention import is_closed_loop, labelled
from spikeloop.decoders.pipeline.instance import ChannelSettings
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.decoders.registry import NETWORK
from spikeloop.decoders.training import without_outlier_samples
from spikeloop.decoders.validation_trace import validation_trace
from spikeloop.protocol.messages import BLANKED
from spikeloop.protocol.names import OFF
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.tasks.metrics import Scores, mean
from ..formats.binning import bin_for_model, bins_in_blocks
from ..options import EvaluateOptions
from .cycling import PedalledPart, cycling_scores, is_pedalling
from .electrodes import top_electrodes, with_dead_electrodes
from .training_set import split_at, warn_of_unseen_directions

_EARLY_S = 0.3  # a decoded click this long before a press still counts as that press
_LATE_S = 0.5  # a decoded click this long after a press still counts as that press

MOVEMENT = "the recorded movement"
INTENTION = "the inferred intention"

MIN_UNSEEN_S = 1.0  # less is only the edge of the training data


def click_scores(parts: Sequence[tuple[Binned, NDArray[np.bool_]]]) -> Scores:
    """Score decoded clicks. Each part is some bins, and a mask of those with a decoded click.

    A click from 0.3 s before a press to 0.5 s after it counts as that press. A second one is false.
    """
    presses = false_clicks = 0
    seconds = 0.0
    delays_s = list[float]()
    for data, clicked in (part for part in parts if "click" in part[0].signals):
        known = finite_rows(data.signals["click"]) & data.valid
        unmatched = clicked & known
        seconds += int(known.sum()) * data.bin_s
        for start, stop in runs(pressed(data)).tolist():
            first = max(start - round(_EARLY_S / data.bin_s), 0)
            found = first + np.flatnonzero(unmatched[first : stop + round(_LATE_S / data.bin_s)])
            unmatched[found[:1]] = False
            presses += 1
            delays_s += ((found[:1] + 1 - start) * data.bin_s).tolist()
        false_clicks += int(unmatched.sum())
    scores: Scores = {"clicks": sum(int(clicked.sum()) for _, clicked in parts)}
    if seconds:
        scores["clicks_found"] = len(delays_s) / presses if presses else None
        scores["false_clicks_per_minute"] = 60 * false_clicks / seconds
        scores["click_delay_ms"] = 1000 * float(np.median(delays_s)) if delays_s else None
    return scores


class ScoredPart(NamedTuple):
    """Bins to decode from their start, with a mask of those to be scored."""

    data: Binned
    wanted: NDArray[np.bool_]

    def wanted_only(self) -> Binned:
        return replace(self.data, valid=self.data.valid & self.wanted).valid_only()

    def needs_intention(self) -> bool:
        """Whether the wanted bins have targets and a cursor, but no hand."""
        target = self.data.signals.get("target")
        shown = target is not None and finite_rows(target[self.wanted]).any()
        return bool(shown) and is_closed_loop(self.data, self.wanted)

    def labels(self, model: Model) -> Binned:
        source = "cursor" if self.needs_intention() else "none"
        return labelled(self.data, source, model.meta.options.get("target_radius"))


_DEFAULTS = EvaluateOptions()


class NothingToScore(InputError):
    pass


def r_squared(true: Floats, decoded: Floats) -> list[float | None]:
    """Compute each dimension's 1 - Σ (true - decoded)² / Σ (true - mean)², or None if constant.

    Both are bins × dims, in the same units. Bins in which `true` is unknown are left out.
    """
    known = finite_rows(true)
    if known.sum() < 2:
        return [None] * true.shape[1]
    true = true[known]
    decoded = decoded[known]
    errors = ((true - decoded) ** 2).mean(axis=0)
    variances = true.var(axis=0)
    return [
        float(1 - error / variance) if moving else None
        for error, variance, moving in zip(errors, variances, varies(true), strict=True)
    ]


def mean_r_squared(true: Floats, decoded: Floats) -> float | None:
    """Average `r_squared`, of bins × dims, over the dimensions that move. None if none does."""
    return mean(score for score in r_squared(true, decoded) if score is not None)


def evaluate(
    model: Model, recordings: Sequence[Recording], options: EvaluateOptions = _DEFAULTS
) -> dict[str, Any]:
    """Score the offline decoder on what follows `split`, less whatever it was trained on.

    If that leaves nothing, the scores are those that its fit took on held-out data.
    """
    model = model.offline
    parts = UnseenData(model, recordings, options.split)
    try:
        scores = score(model, parts, options)
    except NothingToScore:
        if not parts.training_bins:
            raise
        scores = _from_fit(model, options)
    return {
        "decoder": model.meta.decoder,
        **scores,
        "training_bins_left_out": parts.training_bins or None,
        "simulated": any(recording.info.simulated for recording in recordings),
    }


def _from_fit(model: Model, options: EvaluateOptions) -> dict[str, Any]:
    is_default = replace(options, split=0.0, mask=options.mask or None) == _DEFAULTS
    if not (model.meta.held_out and is_default):
        raise InputError(
            "the model was trained on all of that; give another recording, or fit with --split 0.8"
        )
    log.warning("the model was trained on all of that, so this is the held-out score of its fit")
    return {**model.meta.held_out, "from_fit": True}


class UnseenData:
    """The recordings as `ScoredPart`s in the model's bins. Counts the training bins left out."""

    def __init__(self, model: Model, recordings: Sequence[Recording], split: float) -> None:
        model.check_output()
        self.training_bins = 0
        self._model = model
        self._recordings = recordings
        self._split = split

    def __iter__(self) -> Iterator[ScoredPart]:
        for recording in self._recordings:
            data = self._read(recording)
            first = split_at(data, self._split)
            if not self._model.meta.values:
                warn_of_unseen_directions(data, first, recording.name)
            late = np.arange(len(data)) >= first
            trained = late & trained_on(self._model, recording, data)
            self.training_bins += int(trained.sum())
            part = ScoredPart(data, late & ~trained)
            known = finite_rows(part.labels(self._model).velocity()) & part.wanted & data.valid
            if known.sum() * data.bin_s >= MIN_UNSEEN_S or not trained.any():
                yield part

    def _read(self, recording: Recording) -> Binned:
        data = bin_for_model(self._model, recording)
        if self._model.meta.values:
            data = data.as_values()
        data, outliers = without_outlier_samples(data, self._model.decoder.locomotion)
        if outliers.any():
            log.warning(
                "wild samples are not scored", bins=int(outliers.sum()), recording=recording.name
            )
        dims = data.velocity().shape[1]
        if dims != self._model.meta.dims:
            raise InputError(
                f"the model has {self._model.meta.dims} dimensions but {recording.name} has "
                f"{dims}; score it on a recording of the same task"
            )
        return data


def trained_on(model: Model, recording: Recording, data: Binned) -> NDArray[np.bool_]:
    """Mask the bins that the model was trained on: by fingerprint, or else by name and length."""
    if fingerprints_among(model.arrays) or model.meta.decoder == NETWORK:
        return training_bins_in(model.arrays, data)
    several = len(model.meta.training) > 1
    for source in model.meta.training:
        if several and source.get("file") != Path(recording.name).name:
            continue
        inside = bins_in_blocks(recording, data, source.get("blocks", ()))
        mask = inside & (np.cumsum(inside) <= source.get("bins", 0)) & data.valid
        if several or _has_training_means(model, data, mask):
            return np.asarray(mask)
    return np.zeros(len(data), bool)


def first_unseen(model: Model, recording: Recording, data: Binned, split: float) -> int:
    """Find the first bin after both `split` and the training data, or else after `split` alone."""
    first = split_at(data, split)
    trained_until = int(np.flatnonzero(trained_on(model, recording, data)).max(initial=-1)) + 1
    unseen_s = data.valid[trained_until:].sum() * data.bin_s
    return max(first, trained_until) if unseen_s >= MIN_UNSEEN_S else first


def _has_training_means(model: Model, data: Binned, mask: NDArray[np.bool_]) -> bool:
    means = data.counts[mask].mean(axis=0, dtype=np.float64) if mask.any() else np.nan
    return bool(np.allclose(means, model.arrays["mean_counts"], rtol=1e-3))


def score(
    model: Model, parts: Iterable[ScoredPart], options: EvaluateOptions = _DEFAULTS
) -> dict[str, Any]:
    """Decode each part as the daemon would, afresh after each break, and score its wanted bins."""
    true = []
    decoded = []
    verdicts = []
    pedalled = []
    clicked = []
    dropped: set[int] = set()
    inferred = False
    for part in parts:
        labels = part.labels(model)
        data = part.data
        if options.drop_top:
            first = int(part.wanted.argmax())
            top = top_electrodes(labelled(data).take(slice(first or None)), options.drop_top)
            data = with_dead_electrodes(model, data, top, first)
            dropped.update(top)
        decoder = OfflineDecoder.of(model)
        settings = ChannelSettings(guard=options.guard, baseline_s=options.baseline_s)
        decoder.mask_channels(options.mask or (), settings)
        output = AdaptiveDecoder(decoder, model, options.adapt).run(data)
        scored = part.wanted & data.valid
        inferred |= part.needs_intention()
        true.append(labels.kinematics()[scored])
        decoded.append(output.kinematics()[scored])
        verdicts += output.verdicts[scored].tolist()
        for rows in (slice(*span) for span in runs(part.wanted)):
            if model.meta.click:
                clicked.append((data.take(rows), output.buttons["clicked"][rows]))
            if is_pedalling(model):
                pedalled.append(PedalledPart(labels.take(rows), output.velocity[rows]))
    empty = np.zeros((0, 2 * model.meta.dims))
    true_position, true_velocity = np.hsplit(np.vstack([empty, *true]), 2)
    position, velocity = np.hsplit(np.vstack([empty, *decoded]), 2)
    velocity_r2 = mean_r_squared(true_velocity, velocity)
    if velocity_r2 is None:
        raise NothingToScore(
            "the part to be scored has no movement; lower --split or give more data"
        )
    pedal_scores = cycling_scores(model, pedalled) if pedalled else {}
    # A pure integral of velocity, or a place on a track, is no estimate of where the limb is.
    on_track = model.decoder.locomotion or pedal_scores
    has_position = model.meta.blend < 1 and not on_track and not inferred
    return {
        **({} if options.adapt == OFF else {"adapt": options.adapt}),
        "against": INTENTION if inferred else MOVEMENT,
        "bins": len(velocity),
        "velocity_r2": velocity_r2,
        "velocity_r2_by_dim": r_squared(true_velocity, velocity),
        "position_r2": mean_r_squared(true_position, position) if has_position else None,
        **({"dim_names": model.dim_names} if model.meta.peak_speeds else {}),
        **pedal_scores,
        **(click_scores(clicked) if clicked else {}),
        "blanked_bins": verdicts.count(BLANKED),
        "held_bins": sum(verdict > BLANKED for verdict in verdicts),
        "dropped": sorted(dropped),
    }


def unseen_validation_trace(
    model: Model, recordings: Sequence[Recording], split: float
) -> Floats | None:
    """Take the `validation_trace` where `evaluate` would score. None if all was trained on."""
    model.check_cursor()
    parts = UnseenData(model, recordings, split)
    traces = [validation_trace(model, part.wanted_only()) for part in parts]
    return np.vstack(traces) if traces else None
