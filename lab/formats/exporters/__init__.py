"""Writing recordings and decoded output for other tools."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import check_output
from spikeloop.core.limits import MS, SECOND, bin_ns_from_ms, check_bin_width
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.names import POWER
from spikeloop.protocol.recording import (
    Recording,
    Samples,
    Span,
    count_span,
    report_progress,
    spans,
)
from spikeloop.protocol.session.reader import power_grid
from ...options import SubjectInfo
from ..binning import bin_behavior
from .columns import ARRAY_SUFFIXES, Column, check_suffix, write_arrays

_TIMESTAMPED_BIN_NS = MS  # the default bin for crossings that each have their own time
_CONTEXT_NS = SECOND  # behaviour kept before the next bin: more than interpolation reaches
_LAG_NS = 8 * SECOND  # behaviour may be recorded somewhat after the bins it belongs to

__all__ = ["Column", "check_array_output", "export_recording", "write_arrays"]


def plain_arrays(recording: Recording, bin_ms: float | None, progress: Progress) -> dict[str, Any]:
    """Gather arrays by name: `counts` and `power` as bins × channels, signals as bins × dims.

    Without `bin_ms`, the bins are the recording's own if it has any.
    """
    info = recording.info
    grid = power_grid(recording)
    own_ns = grid.width_ns or info.resolution_ns or _TIMESTAMPED_BIN_NS
    bin_ns = own_ns if bin_ms is None else bin_ns_from_ms(bin_ms)
    check_bin_width(recording.name, recording.info.resolution_ns, bin_ns)
    counts = Column()
    power = Column()
    valid = Column()
    all_valid = True
    behavior = _Resampler(bin_ns)
    for span in spans(recording, bin_ns, grid.offset_ns, info.has_power):
        if info.has_power:
            power.append(span.power)
        counts.append(count_span(span, recording.info.channels))
        valid.append(span.valid)
        all_valid &= bool(span.valid.all())
        behavior.add(span)
        report_progress(progress, "export", recording, int(span.end_ns[-1]))
    if not len(counts):
        raise InputError(f"{recording.name} is empty; give a recording with at least one bin")
    arrays: dict[str, Any] = {**behavior.finish(), "bin_s": bin_ns / SECOND}
    if info.features != POWER:
        arrays["counts"] = counts
    if info.has_power:
        arrays["power"] = power
    if not all_valid:
        arrays["valid"] = valid
    if recording.info.units:
        arrays["units"] = recording.info.units
    if recording.info.dim_names:
        arrays["dim_names"] = ",".join(recording.info.dim_names)
    if recording.info.simulated:
        arrays["simulated"] = True
    return arrays


class _Resampler:
    """Brings behaviour onto the bins just as fitting does, but holds only seconds of it."""

    def __init__(self, bin_ns: int) -> None:
        self._bin_ns = bin_ns
        self._held: dict[str, Samples] = {}
        self._waiting: list[tuple[int, NDArray[np.bool_]]] = []  # each span's end and validity
        self._columns: dict[str, Column] = defaultdict(Column)
        self._segments = Column()
        self._segment = 0
        self._was_valid = True

    def add(self, span: Span) -> None:
        for samples in span.behavior:
            if "/" in samples.name or not len(samples.t_ns):
                continue
            held = self._held.get(samples.name)
            if held is not None:
                width = max(held.values.shape[1], samples.values.shape[1])
                values = np.vstack([_widened(part.values, width) for part in (held, samples)])
                samples = Samples(samples.name, np.append(held.t_ns, samples.t_ns), values)
            self._held[samples.name] = samples
        self._waiting.append((int(span.end_ns[-1]), span.valid))
        while self._waiting[0][0] + _LAG_NS <= span.end_ns[-1]:
            self._emit(*self._waiting.pop(0))

    def finish(self) -> dict[str, Column]:
        for end_ns, valid in self._waiting:
            self._emit(end_ns, valid)
        if "trial" in self._columns:
            self._columns["trial"] = _as_numbers(self._columns["trial"])
        return {**self._columns, "segment": self._segments}

    def _emit(self, end_ns: int, valid: NDArray[np.bool_]) -> None:
        start_ns = end_ns - len(valid) * self._bin_ns
        for name, held in self._held.items():
            self._held[name] = held.take(np.argsort(held.t_ns, kind="stable"))
        starts_ns = start_ns + np.arange(len(valid)) * self._bin_ns
        signals, segment = bin_behavior(self._held, starts_ns, self._bin_ns)
        for name, values in signals.items():
            self._columns[name].fill_to(len(self._segments))
            self._columns[name].append(values)
        breaks_ns = self._held["break"].t_ns if "break" in self._held else np.zeros(0)
        joins = np.diff(segment, prepend=(breaks_ns <= start_ns - self._bin_ns).sum()) > 0
        starts = joins | np.diff(valid, prepend=self._was_valid)
        starts[0] &= start_ns > 0
        self._segments.append(self._segment + starts.cumsum())
        self._segment += int(starts.sum())
        self._was_valid = bool(valid[-1])
        for name, held in self._held.items():
            old = int(np.searchsorted(held.t_ns, end_ns - _CONTEXT_NS))
            self._held[name] = held.take(slice(max(old - 1, 0), None))  # one still holds its value


def _widened(values: NDArray[Any], width: int) -> NDArray[Any]:
    if values.shape[1] == width:
        return values
    return np.pad(values, ((0, 0), (0, width - values.shape[1])), constant_values=np.nan)


def _as_numbers(trial: Column) -> Column:
    """Turn the trial numbers into a vector, of integers if every bin is in a trial."""
    whole = all((np.abs(chunk) < 2**53).all() and not (chunk % 1).any() for chunk in trial.pieces())
    numbers = Column()
    for chunk in trial.pieces():
        numbers.append(chunk[:, 0].astype(np.int64 if whole else np.float64))
    return numbers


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
