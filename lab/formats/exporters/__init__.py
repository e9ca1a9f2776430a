"""Writing recordings and decoded output for other tools."""

from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import check_output
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.recording import Recording
from ..options import SubjectInfo
from .columns import ARRAY_SUFFIXES, Column, check_suffix, write_arrays
from .plain import plain_arrays

__all__ = ["Column", "check_array_output", "export_recording", "write_arrays"]


def check_array_output(path: Path, overwrite: bool, *inputs: Path | None) -> None:
    check_suffix(path, ARRAY_SUFFIXES)
    check_output(path, overwrite, *inputs)


def export_recording(
    recording: Recording,
    path: Path,
    *,
    bin_ms: float | None = None,
    subject: SubjectInfo | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """Write the format that the suffix names, and return a summary."""
    check_suffix(path, (*ARRAY_SUFFIXES, ".nwb"))
    check_output(path, overwrite)
    if path.suffix.lower() == ".nwb":
        if bin_ms is not None:
            raise InputError("NWB keeps the recording's own resolution; drop --bin-ms")
        require_extra("files", "writing NWB", "pynwb")
        from .nwb import write_nwb

        return write_nwb(recording, path, subject or SubjectInfo(), overwrite, progress)
    if subject not in (None, SubjectInfo()):
        raise InputError("only NWB describes the subject; drop its options or end -o in .nwb")
    arrays = plain_arrays(recording, bin_ms, progress)
    write_arrays(path, arrays, overwrite, progress)
    bins, channels = arrays["counts" if "counts" in arrays else "power"].shape
    summary = {"bins": bins, "channels": channels, "bin_ms": arrays["bin_s"] * 1000}
    return summary | {"arrays": sorted(arrays)}
