"""What a fit is asked to do, and the choices that follow from that before any training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.decoders.base import Options
from spikeloop.decoders.pipeline.features import check_features, default_features
from spikeloop.decoders.registry import find_decoder
from spikeloop.protocol.names import CROSSINGS, Features, Purpose
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import power_grid
from .options import FitOptions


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
        kind = find_decoder(self.decoder).options
        if not any(closed_loop):
            return kind.for_purpose(purpose, self.options)
        required: dict[str, Any] = {"blend": 1}
        if all(closed_loop):
            required["relabel"] = "cursor"
        asked = kind.for_purpose(purpose, self.options)
        for name in required.keys() & self.options.keys():
            if getattr(asked, name) != required[name]:
                raise InputError(
                    f"with --{name} {self.options[name]}, the fit would learn from the last "
                    "decoder's cursor, since no hand was recorded; leave that option out"
                )
        try:
            kind.for_purpose(purpose, {"relabel": "cursor"})
            return kind.for_purpose(purpose, {**self.options, **required})
        except ValidationError:
            raise InputError(
                f"{self.decoder} learns from the hand, and the recording has only a cursor; choose "
                "another decoder, or record while the task sends a position"
            ) from None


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
