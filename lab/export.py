"""Writing recordings and decoded output as plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from ..protocol.errors import InputError
from ..protocol.files import check_output, whole_file
from ..protocol.limits import SECOND, bin_ns_from_ms
from ..protocol.recording import Recording
from .binning import bin_recording

_SUFFIXES = (".npz", ".mat")
_TIMESTAMPED_BIN_MS = 1


def check_array_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot tell a format from {path}; end it in {' or '.join(_SUFFIXES)}")
    check_output(path, overwrite)


def write_arrays(path: Path, arrays: dict[str, Any], overwrite: bool) -> None:
    check_array_output(path, overwrite)
    with whole_file(path, overwrite) as stream:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(stream, **arrays)
        else:
            from scipy.io import savemat

            savemat(stream, arrays, do_compression=True, oned_as="column")


def plain_arrays(recording: Recording, bin_ms: float | None = None) -> dict[str, Any]:
    """The plain-array form, which `import` reads back without hints."""
    bin_ns = recording.info.resolution_ns or bin_ns_from_ms(_TIMESTAMPED_BIN_MS)
    data = bin_recording(recording, bin_ns if bin_ms is None else bin_ns_from_ms(bin_ms))
    arrays: dict[str, Any] = {**data.signals, "counts": data.counts, "bin_s": data.bin_ns / SECOND}
    if "trial" in arrays:
        trial = arrays["trial"][:, 0]
        arrays["trial"] = trial.astype(np.int64) if (trial % 1 == 0).all() else trial
    arrays["segment"] = data.segment + np.cumsum(np.diff(data.valid, prepend=data.valid[0]))
    if not data.valid.all():
        arrays["valid"] = data.valid
    if recording.info.units:
        arrays["units"] = recording.info.units
    if recording.info.simulated:
        arrays["simulated"] = True
    return arrays
