"""What a fit is asked to do, and the bins that it learns from: read, split and rid of outliers."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.base import Arrays, Options
from spikeloop.decoders.click.fitting import has_click_signal, pressed
from spikeloop.decoders.data import Binned, finite_rows, runs
from spikeloop.decoders.fingerprints import fingerprints_among, fingerprints_of
from spikeloop.decoders.intention import is_closed_loop, labelled
from spikeloop.decoders.pipeline.features import check_features, default_features
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import without_artefacts, without_outlier_samples
from spikeloop.protocol.names import CONTROL, CROSSINGS, Features, Purpose, cortex_metadata
from spikeloop.protocol.recording import Recording, RecordingInfo
from spikeloop.protocol.session.reader import outline_of, power_grid
from ..formats.binning import Movement, bin_recording, bin_sample
from ..options import FitOptions

_MIN_USEFUL_S = 30.0  # less training data gets a warning
_SECTORS = 8  # into which movement directions are sorted
_FAST_SHARE = 0.5  # of the 90th percentile of speed; slower bins have no direction
_MAX_UNSEEN_SHARE = 0.2  # of the test movements, that may go in unseen directions
_MIN_SEEN_SHARE = 0.02  # of the training movements; a direction with less is unseen

MAX_KEPT_BYTES = 1 << 25  # of days that a streaming fit need not read again
MAX_TIMES_SHOWN = 5  # of outliers, in a warning


@dataclass(frozen=True)
class FitSpec(FitOptions):
    decoder: str
    options: Mapping[str, Any] = field(default_factory=dict)  # only those that were chosen
    steers: bool = True  # False spares the work for a model that will only be scored
    checkpoint: Path | None = None
    # How often to fit again on less, to see the errors: 1 leaves out the end, and more each
    # stretch in turn, which short data needs. With 0 the model has no score.
    folds: int = 1

    def options_for(self, purpose: Purpose, closed_loop: Sequence[bool] = ()) -> Options:
        """Resolve the decoder's options. `closed_loop` flags each day that has no hand."""
        options_type = find_decoder(self.decoder).options
        if self.values:
            return self._options_for_values(purpose)
        if not any(closed_loop):
            return options_type.for_purpose(purpose, self.options)
        required: dict[str, Any] = {"blend": 1}
        if all(closed_loop):
            required["relabel"] = "cursor"
        asked = options_type.for_purpose(purpose, self.options)
        for name in required.keys() & self.options.keys():
            if getattr(asked, name) != required[name]:
                raise InputError(
                    f"with --{name} {self.options[name]}, the fit would learn from the last "
                    "decoder's cursor, since no hand was recorded; leave that option out"
                )
        try:
            options_type.for_purpose(purpose, {"relabel": "cursor"})
            return options_type.for_purpose(purpose, {**self.options, **required})
        except ValidationError:
            raise InputError(
                f"{self.decoder} learns from the hand, and the recording has only a cursor; choose "
                "another decoder, or record while the task sends a position"
            ) from None

    def max_training_s(self) -> float:
        options_type = find_decoder(self.decoder).options
        return options_type.for_purpose(self.purpose, self.options).max_training_s()

    def _options_for_values(self, purpose: Purpose) -> Options:
        decoder = find_decoder(self.decoder)
        options = decoder.options.for_purpose(purpose, self.options)
        if purpose == CONTROL or self.click or "relabel" in self.options:
            raise InputError(
                "--for control, --click and --relabel are for a cursor; with --values, drop them"
            )
        if decoder.gated or decoder.locomotion or options.relabel != "none":
            raise InputError(
                f"{self.decoder} decodes only a movement; with --values, choose another decoder, "
                "such as wiener"
            )
        return options


def subject_of(recordings: Sequence[Recording], pooled: bool = False) -> str | None:
    """Whose model it will be. One of several subjects is nobody's."""
    subjects = sorted({recording.info.subject_id or "" for recording in recordings} - {""})
    if len({subject.lower() for subject in subjects}) < 2:
        return subjects[0] if subjects else None
    if not pooled:
        raise InputError(
            f"the recordings are of {' and '.join(subjects)}; give those of one subject, or pass "
            "--pool-subjects"
        )
    return None


def features_for(recordings: Sequence[Recording], requested: Features | None) -> Features:
    """Choose the features to fit on, and check that every recording has them."""
    features = requested or default_features(recordings[0].info.features)
    for recording in recordings:
        check_features(features, recording.info.features, recording.name)
    return features


def bin_ns_for(
    decoder: str, recordings: Sequence[Recording], features: Features, bin_ms: float | None
) -> int:
    """Choose the bin: `bin_ms`, the recordings' own, or the paper's rounded to the power's grid."""
    if bin_ms is not None:
        return bin_ns_from_ms(bin_ms)
    power = features != CROSSINGS
    if own_ns := max(recording.info.resolution_ns for recording in recordings):
        return own_ns
    paper_ns = bin_ns_from_ms(find_decoder(decoder).paper_bin_ms)
    step_ns = max(power_grid(each, power).width_ns for each in recordings) or paper_ns
    return max(round(paper_ns / step_ns), 1) * step_ns


def split_at(data: Binned, split: float) -> int:
    """Find the first bin of the test part. Missing time before the first input does not count."""
    check_split(split)
    begin = int(data.valid.argmax()) if len(data) and split else 0
    return begin + int((len(data) - begin) * split)


def check_split(split: float) -> None:
    if not 0 <= split <= 1:
        raise InputError(f"--split is {split:g}; give a share from 0 to 1, such as 0.8")


def warn_if_short(seconds: float) -> None:
    if seconds < _MIN_USEFUL_S:
        log.warning(
            f"only {seconds:.3g} s of data to fit on, so the model will probably be useless; "
            "give a few minutes"
        )


def warn_of_unseen_directions(data: Binned, first: int, name: str) -> None:
    """Warn if bins from `first` on move in new directions, as when trials are sorted by angle."""
    if not 0 < first < len(data) or (data.position() is None and "velocity" not in data.signals):
        return
    velocity = data.velocity()[:, :2]
    speed = np.where(finite_rows(velocity), np.linalg.norm(velocity, axis=1), 0)
    fast = np.flatnonzero(speed > _FAST_SHARE * np.quantile(speed, 0.9))
    angles = np.arctan2(velocity[fast, -1] * (velocity.shape[1] > 1), velocity[fast, 0])
    for turn in (0, 0.5):  # a direction may lie on the edge between two sectors
        sectors = np.floor(angles / (2 * np.pi) * _SECTORS + turn).astype(int) % _SECTORS
        fitted, tested = (
            np.bincount(part, minlength=_SECTORS) / max(len(part), 1)
            for part in np.split(sectors, [np.searchsorted(fast, first)])
        )
        if (unseen := tested[fitted < _MIN_SEEN_SHARE].sum()) > _MAX_UNSEEN_SHARE and fitted.any():
            log.warning(
                f"the split holds out whole directions: {unseen:.0%} of the later movements go "
                "where the earlier ones never do; shuffle the trials before splitting them",
                recording=name,
            )
            return


class TrainingSet:
    """The first `split` of each recording, or of its named blocks. Iterating gives each day's bins.

    Of a long recording, only stretches that add up to its share of `max_s` are read. For a
    `streaming` fit, days are read anew at each pass, so that memory does not grow with them.
    A `quiet` one leaves the warnings to the fit that follows. With `values`, each day is as from
    `Binned.as_values`. Unless it `needs_movement`, the days may all be without one.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        bin_ns: int,
        features: Features,
        blocks: Sequence[str] = (),
        split: float = 1.0,
        max_s: float = math.inf,
        on_track: bool = False,
        streaming: bool = False,
        progress: Progress = no_progress,
        quiet: bool = False,
        values: bool = False,
        needs_movement: bool = True,
    ) -> None:
        check_split(split)
        check_alike(recordings)
        self.bin_ns = bin_ns
        self.features = features
        self.units = next((each.info.units for each in recordings if each.info.units), "")
        self.dim_names = next((r.info.dim_names for r in recordings if r.info.dim_names), [])
        self.sources: list[dict[str, Any]] = []  # for the model's `training`
        self.fingerprints: Arrays = {}
        self.closed_loop: list[bool] = []  # for each day, whether it has a cursor but no hand
        self.clicks: list[int | None] = []  # for each day; None if it has no click signal
        self.dims = 0  # of the movement
        self._values = values
        self._needs_movement = needs_movement
        self._blocks = _blocks_in(recordings, blocks)
        self._recordings = recordings
        self._split = split
        self.on_track = on_track
        self._max_day_s = max_s / len(self._blocks)
        self._kept: dict[int, Binned] = {}
        self._as_read: dict[int, Binned] = {}  # the same days, with their outliers
        self._scan_days(streaming, progress, quiet)

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[Binned]:
        for index in self._blocks:
            if index in self._kept:
                yield self._kept[index]
            else:
                yield without_outliers(self._read(index), on_track=self.on_track)[0]

    def with_outliers(self) -> Iterator[tuple[Recording, Binned]]:
        """Yield each day as it was read, with its recording."""
        for index in self._blocks:
            day = self._as_read[index] if index in self._as_read else self._read(index)
            yield self._recordings[index], day

    def narrowed_to(self, days: Sequence[Binned]) -> "TrainingSet":
        """Make a copy that gives only these bins, which are part of its own."""
        narrowed = copy.copy(self)
        narrowed._kept = dict(enumerate(days))
        narrowed._blocks = {index: [] for index in narrowed._kept}
        return narrowed

    def _scan_days(self, streaming: bool, progress: Progress, quiet: bool) -> None:
        first: tuple[Recording, int] | None = None
        kept_bytes = 0
        for index, blocks in self._blocks.items():
            recording = self._recordings[index]
            data = as_read = self._read(index, warn=not quiet)
            if data.has_movement or self._needs_movement or self.dims:
                self.dims = _dimensions(recording, data)
            first = first or (recording, self.dims)
            _check_same("dimensions", *first, recording, self.dims)
            self.fingerprints = fingerprints_among(self.fingerprints, fingerprints_of(data))
            data, left_out = without_outliers(
                data, None if quiet else recording.name, self.on_track
            )
            self.sources.append(source_of(recording, data, blocks, left_out))
            self.closed_loop.append(is_closed_loop(data))
            self.clicks.append(len(runs(pressed(data))) if has_click_signal(data) else None)
            kept_bytes += data.counts.nbytes
            if not streaming or len(self) == 1 or kept_bytes <= MAX_KEPT_BYTES:
                self._kept[index] = data
                self._as_read[index] = as_read
            progress("reading", len(self.sources), len(self))

    def _read(self, index: int, warn: bool = False) -> Binned:
        recording = self._recordings[index]
        blocks = self._blocks[index]
        power = self.features != CROSSINGS
        movement = Movement(self.on_track)
        if self._max_day_s < math.inf:
            sample = bin_sample(
                recording, self.bin_ns, blocks, self._split, self._max_day_s, power, movement
            )
            if sample:
                log.info(
                    "fitting on stretches of a long recording; --most-minutes sets how much",
                    seconds=self._max_day_s,
                )
                return sample.as_values() if self._values else sample
        data = bin_recording(recording, self.bin_ns, blocks, power, movement)
        stop = split_at(data, self._split)
        if self._values:
            data = data.as_values()
        elif warn:
            warn_of_unseen_directions(data, stop, recording.name)
        return data.take(slice(stop))


def without_outliers(
    data: Binned, name: str | None = None, on_track: bool = False
) -> tuple[Binned, dict[str, Any]]:
    """Leave out outlier samples and artefacts, and say how much. With a `name`, also warn."""
    data, outliers = without_outlier_samples(data, on_track)
    data, artefacts = without_artefacts(data)
    left_out: dict[str, Any] = {}
    if outliers.any():
        left_out["wild_samples"] = int(outliers.sum())
    if artefacts.any():
        left_out["artefacts_s"] = round(int(artefacts.sum()) * data.bin_s, 3)
    if name and left_out:
        at_s = _first_times_s(outliers | artefacts, data.bin_s)
        log.warning("outliers were left out", **left_out, at_s=at_s, recording=name)
    return data, left_out


def _first_times_s(mask: NDArray[np.bool_], bin_s: float) -> list[float]:
    return [round(first * bin_s, 1) for first in runs(mask)[:MAX_TIMES_SHOWN, 0].tolist()]


def source_of(
    recording: Recording, data: Binned, blocks: Sequence[str], left_out: dict[str, Any]
) -> dict[str, Any]:
    """Make the recording's entry in a model's `training`."""
    info = recording.info
    source = {"file": Path(recording.name).name, "bins": len(data), "simulated": info.simulated}
    source |= cortex_metadata(info.origin.get("cortex"))
    details = {"array": _simulated_array(info), "blocks": list(blocks), "left_out": left_out}
    return source | {name: value for name, value in details.items() if value not in (None, [], {})}


def _simulated_array(info: RecordingInfo) -> int | None:
    """Find the array's number, which a simulation and a daemon note in different places."""
    config = info.origin.get("config")
    sources = config.get("source", []) if isinstance(config, dict) else []
    for settings in (info.origin, info.origin.get("simulator"), *sources):
        if info.simulated and isinstance(settings, dict) and isinstance(settings.get("array"), int):
            return int(settings["array"])
    return None


def _blocks_in(recordings: Sequence[Recording], blocks: Sequence[str]) -> dict[int, list[str]]:
    """Map each recording's index to the `blocks` that it has. One with none is left out."""
    everywhere = {index: list(blocks) for index in range(len(recordings))}
    if not blocks or len(recordings) == 1:
        return everywhere
    marked = [{name for _, name, _ in outline_of(each).marks} for each in recordings]
    if set(blocks) - set().union(*marked):
        return everywhere  # reading them names the block that is missing
    for recording, names in zip(recordings, marked, strict=True):
        if names.isdisjoint(blocks):
            log.warning("a recording without those blocks was left out", recording=recording.name)
    found = ([name for name in blocks if name in names] for names in marked)
    return {index: names for index, names in enumerate(found) if names}


def check_alike(recordings: Sequence[Recording]) -> None:
    """Refuse recordings that differ in channels, dimension names or units."""
    for other in recordings[1:]:
        first = recordings[0]
        _check_same("channels", first, first.info.channels, other, other.info.channels)
    named = [recording for recording in recordings if recording.info.dim_names]
    for other in named[1:]:
        _check_same("dimensions", named[0], named[0].info.dim_names, other, other.info.dim_names)
    with_units = [recording for recording in recordings if recording.info.units]
    for other in with_units[1:]:
        _check_same("units", with_units[0], with_units[0].info.units, other, other.info.units)


def _dimensions(recording: Recording, data: Binned) -> int:
    try:
        return int(labelled(data).velocity().shape[1])
    except InputError as error:
        raise InputError(f"{recording.name}: {error}") from None


def _check_same(what: str, first: Recording, expected: Any, other: Recording, found: Any) -> None:
    if expected != found:
        raise InputError(
            f"{first.name} and {other.name} differ in {what} ({expected} and {found}); "
            "fit on recordings from one set-up"
        )
