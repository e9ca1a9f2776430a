"""Fitting a decoder to recordings."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.base import Options
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.features import check_features, default_features
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import fit_model
from spikeloop.protocol.names import CROSSINGS, Features, noting_cortex
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import power_grid
from ..formats.binning import bin_recording, bin_sample
from .splits import warn_of_unseen_directions
from .tuning import tuned_if_possible


def split_at(data: Binned, split: float) -> int:
    """The first bin of the test part. Missing time before the first input counts for nothing."""
    _check_split(split)
    begin = int(data.valid.argmax()) if len(data) and split else 0
    return begin + int((len(data) - begin) * split)


def _check_split(split: float) -> None:
    if not 0 <= split <= 1:
        raise InputError(f"--split is {split:g}; give a share from 0 to 1, such as 0.8")


def fit_recordings(
    decoder: str,
    recordings: Sequence[Recording],
    options: Options | None = None,
    *,
    bin_ms: float | None = None,
    split: float = 1.0,
    blocks: Sequence[str] = (),
    progress: Progress = no_progress,
    checkpoint: Path | None = None,
    for_control: bool = False,
    features: Features | None = None,
    click: Clicking | None = None,
    dim_names: str | Sequence[str] = (),
) -> Model:
    """Fit on the first `split` of each recording, or of its named blocks.

    `for_control` tunes the result; the `options` should then come from `Options.to_control`.
    """
    features = features_for(recordings, features)
    bin_ns = bin_ns_for(decoder, recordings, features, bin_ms)
    sources: list[dict[str, Any]] = []
    options = options or find_decoder(decoder).options()

    def days() -> Iterator[Binned]:
        parts = training_days(
            recordings, bin_ns, blocks, split, features, options.most_training_s()
        )
        for recording, data in zip(recordings, parts, strict=True):
            sources.append(
                source_of(recording, data) | ({"blocks": list(blocks)} if blocks else {})
            )
            progress("reading", len(sources), len(recordings))
            yield data

    check_alike(recordings)
    model = fit_model(
        decoder,
        days(),
        options,
        units=next((each.info.units for each in recordings if each.info.units), ""),
        training=sources,
        progress=progress,
        checkpoint=checkpoint,
        hold_out=for_control,
        features=features,
        click=click,
        dim_names=dim_names or next((r.info.dim_names for r in recordings if r.info.dim_names), ()),
    )
    return tuned_if_possible(model) if for_control else model


def training_days(
    recordings: Sequence[Recording],
    bin_ns: int,
    blocks: Sequence[str],
    split: float,
    features: Features,
    most_s: float = math.inf,
) -> Iterator[Binned]:
    """The part of each recording that is fitted on, read one at a time."""
    first_dims, each_s = 0, most_s / len(recordings)
    for recording in recordings:
        data = _training_part(recording, bin_ns, blocks, split, each_s, features != CROSSINGS)
        dims = _dimensions(recording, data)
        first_dims = first_dims or dims
        _check_same("dimensions", recordings[0], first_dims, recording, dims)
        yield data


def source_of(recording: Recording, data: Binned) -> dict[str, Any]:
    """Its entry in a model's `training`."""
    name, info = Path(recording.name).name, recording.info
    source = {"file": name, "bins": len(data), "simulated": info.simulated}
    return source | noting_cortex(info.origin.get("cortex"))


def features_for(recordings: Sequence[Recording], chosen: Features | None) -> Features:
    features = chosen or default_features(recordings[0].info.features)
    for recording in recordings:
        check_features(features, recording.info.features, recording.name)
    return features


def bin_ns_for(
    decoder: str, recordings: Sequence[Recording], features: Features, bin_ms: float | None
) -> int:
    """By default the recordings' own, or else the nearest to the paper's that any power allows."""
    if bin_ms is not None:
        return bin_ns_from_ms(bin_ms)
    power = features != CROSSINGS
    if own_ns := max(recording.info.resolution_ns for recording in recordings):
        return own_ns
    paper_ns = bin_ns_from_ms(find_decoder(decoder).paper_bin_ms)
    step_ns = max(power_grid(each, power).width_ns for each in recordings) or paper_ns
    return max(round(paper_ns / step_ns), 1) * step_ns


def _training_part(
    recording: Recording,
    bin_ns: int,
    blocks: Sequence[str],
    split: float,
    most_s: float,
    power: bool,
) -> Binned:
    _check_split(split)
    if most_s < math.inf and (
        sample := bin_sample(recording, bin_ns, blocks, split, most_s, power)
    ):
        log.info(
            "fitting on stretches of a long recording; --most-minutes sets how much", seconds=most_s
        )
        return sample
    data = bin_recording(recording, bin_ns, blocks, power)
    warn_of_unseen_directions(data, first := split_at(data, split), recording.name)
    return data.take(slice(first))


def control_options(decoder: str, **chosen: Any) -> Options:
    kind = find_decoder(decoder).options
    return kind(**kind.to_control(chosen))


def fit_for_control(
    decoder: str,
    recordings: Sequence[Recording],
    blocks: Sequence[str] = (),
    features: Features | None = None,
    click: Clicking | None = None,
    **chosen: Any,
) -> Model:
    options = control_options(decoder, **chosen)
    return fit_recordings(
        decoder,
        recordings,
        options,
        blocks=blocks,
        for_control=True,
        features=features,
        click=click,
    )


def check_alike(recordings: Sequence[Recording]) -> None:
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
        return int(data.velocity().shape[1])
    except InputError as error:
        raise InputError(f"{recording.name}: {error}") from None


def _check_same(what: str, first: Recording, expected: Any, other: Recording, found: Any) -> None:
    if expected != found:
        raise InputError(
            f"{first.name} and {other.name} differ in {what} ({expected} and {found}); "
            "fit on recordings from one set-up"
        )
