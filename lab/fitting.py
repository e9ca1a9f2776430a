"""Fitting a decoder to recordings."""

from collections.abc import Sequence
from pathlib import Path

from ..decoders.base import Options, Progress, no_progress
from ..decoders.data import Binned
from ..decoders.model import Model
from ..decoders.registry import find_decoder
from ..decoders.training import fit_model
from ..protocol.errors import InputError
from ..protocol.limits import bin_ns_from_ms
from ..protocol.recording import Recording
from .binning import bin_recording


def split_at(data: Binned, split: float) -> int:
    """The first bin of the test part."""
    if not 0 <= split <= 1:
        raise InputError(f"--split is {split:g}; give a share from 0 to 1, such as 0.8")
    return int(len(data) * split)


def fit_recordings(
    decoder: str,
    recordings: Sequence[Recording],
    options: Options | None = None,
    *,
    bin_ms: float | None = None,
    split: float = 1.0,
    blocks: Sequence[str] = (),
    progress: Progress = no_progress,
) -> Model:
    """Fit on the first `split` of each recording, or of its named blocks."""
    if bin_ms is None:
        own_ns = max(recording.info.resolution_ns for recording in recordings)
        bin_ns = own_ns or bin_ns_from_ms(find_decoder(decoder).paper_bin_ms)
    else:
        bin_ns = bin_ns_from_ms(bin_ms)
    parts, sources = [], []
    for recording in recordings:
        data = bin_recording(recording, bin_ns, blocks)
        parts.append(data.take(slice(split_at(data, split))))
        _check_alike(recordings[0], parts[0], recording, parts[-1])
        name, simulated = Path(recording.name).name, recording.info.simulated
        sources.append({"file": name, "bins": len(parts[-1]), "simulated": simulated})
        if blocks:
            sources[-1]["blocks"] = list(blocks)
        progress("reading", len(parts), len(recordings))
    units = next((recording.info.units for recording in recordings if recording.info.units), "")
    data = Binned.join(parts)
    return fit_model(decoder, data, options, units=units, training=sources, progress=progress)


def _check_alike(first: Recording, first_data: Binned, other: Recording, data: Binned) -> None:
    try:
        dims = first_data.velocity().shape[1], data.velocity().shape[1]
    except InputError as error:
        raise InputError(f"{other.name}: {error}") from None
    units = first.info.units or other.info.units, other.info.units or first.info.units
    pairs = {"channels": (first_data.channels, data.channels), "dimensions": dims, "units": units}
    for what, (expected, found) in pairs.items():
        if expected != found:
            raise InputError(
                f"{first.name} and {other.name} differ in {what} ({expected} and {found}); "
                "fit on recordings from one set-up"
            )
