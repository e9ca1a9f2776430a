"""Working out which of a file's arrays are the counts and the behaviour, and which way round."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.errors import InputError
from ...protocol.limits import MAX_CHANNELS, MAX_COUNT, MAX_DIMS, bin_ns_from_ms
from ...protocol.native import Floats, Ints
from ...protocol.recording import RecordingInfo
from .binned import BinnedRecording
from .containers import Variables
from .hints import Hints

# Compared without case or underscores. The first is the plain-array form's, and wins outright.
_USUAL_NAMES = {
    "counts": ("counts", "spikes", "spikecounts", "binnedspikes", "thresholdcrossings"),
    "position": ("position", "pos", "handpos", "cursorpos", "handposition", "cursorposition"),
    "velocity": ("velocity", "vel", "handvel", "cursorvel", "handvelocity", "cursorvelocity"),
    "target": ("target", "targetpos", "targetposition"),
    "trial": ("trial", "trialid", "trialindex"),
}
_MS_PER_UNIT = {"bin_s": 1000.0, "bin_ms": 1.0, "timeBase": 1000.0}
_SIGNALS = ("position", "velocity", "target", "trial")


def read_variables(path: Path, variables: Variables, hints: Hints) -> BinnedRecording:
    try:
        return _read(path, variables, hints)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path, variables: Variables, hints: Hints) -> BinnedRecording:
    numeric = {name: array for name, array in variables.items() if array.dtype.kind in "biuf"}
    names = {role: _choose(role, getattr(hints, role), numeric) for role in _USUAL_NAMES}
    if names["counts"] is None:
        raise InputError(f"no array is named like counts; pass --counts with {_listing(numeric)}")
    raw = {role: numeric[name] for role in _SIGNALS if (name := names[role])}
    counts = _orient_counts(names["counts"], numeric[names["counts"]], raw, hints.time_axis)
    signals = {
        role: _orient_signal(role, str(names[role]), array, len(counts))
        for role, array in raw.items()
    }
    if len({values.shape[1] for role, values in signals.items() if role != "trial"}) > 1:
        shapes = ", ".join(f"{names[role]} {values.shape}" for role, values in signals.items())
        raise InputError(f"{shapes} differ in dimensions; pick matching arrays, or `none`")
    bin_ns = _bin_width(numeric, hints.bin_ms)
    units = variables.get("units", np.array(""))
    understood = {role: name for role, name in names.items() if name}
    info = RecordingInfo(
        channels=counts.shape[1],
        resolution_ns=bin_ns,
        units=hints.units or ("".join(units.ravel()) if units.dtype.kind == "U" else ""),
        simulated=bool(numeric.get("simulated", np.zeros(1)).any()),
        origin={"file": path.name, "read_as": understood},
    )
    breaks = np.zeros(0, np.int64) if hints.continuous else _breaks(numeric, signals, len(counts))
    return BinnedRecording(str(path), info, counts, signals, breaks)


def _listing(arrays: Variables) -> str:
    shown = [f"{name} {array.shape}" for name, array in arrays.items() if array.size > 1]
    return f"one of: {', '.join(shown[:20])}" if shown else "a numeric array, but it has none"


def _choose(role: str, hint: str | None, arrays: Variables) -> str | None:
    if hint is not None:
        if hint not in arrays and hint != "none":
            raise InputError(f"there is no array {hint!r}; pass --{role} with {_listing(arrays)}")
        return hint if hint in arrays else None
    if role in arrays:
        return role
    found = {
        name: array
        for name, array in arrays.items()
        if name.lower().replace("_", "") in _USUAL_NAMES[role]
    }
    if len(found) > 1:
        raise InputError(
            f"several arrays could be the {role}; pass --{role} with {_listing(found)}"
        )
    return next(iter(found), None)


def _orient_counts(
    name: str, counts: NDArray[Any], signals: Variables, time_axis: int | None
) -> NDArray[Any]:
    if counts.ndim != 2 or not counts.size:
        raise InputError(f"{name} has shape {counts.shape}; --counts needs bins × channels")
    if time_axis is None:
        lengths = {max(array.shape, default=0) for array in signals.values()}
        possible = [axis for axis in (0, 1) if counts.shape[axis] in lengths]
        possible = possible or [axis for axis in (0, 1) if counts.shape[1 - axis] <= MAX_CHANNELS]
        if len(possible) == 2 and (name != "counts" or counts.shape[0] < counts.shape[1]):
            raise InputError(
                f"either axis of {name} {counts.shape} could be time; pass --time-axis 0 or 1"
            )
        time_axis = possible[0] if possible else 0
    counts = counts.T if time_axis else counts
    if counts.shape[1] > MAX_CHANNELS:
        raise InputError(
            f"{name} has {counts.shape[1]} channels; keep at most {MAX_CHANNELS}, "
            "or check --time-axis"
        )
    in_range = (counts >= 0) & (counts <= MAX_COUNT)
    whole = in_range if counts.dtype.kind != "f" else in_range & (counts == np.floor(counts))
    if not whole.all():
        row, channel = np.unravel_index(whole.argmin(), whole.shape)
        raise InputError(
            f"{name} holds {counts[row, channel]} at bin {row}, channel {channel}, which is not a "
            "spike count; pass --counts with an array of whole, non-negative counts"
        )
    return np.ascontiguousarray(counts, np.uint8 if counts.max() < 256 else np.uint16)


def _orient_signal(role: str, name: str, array: NDArray[Any], bins: int) -> Floats:
    values = array[:, None] if array.ndim == 1 else array
    values = values if values.shape[:1] == (bins,) else values.T
    most = 1 if role == "trial" else MAX_DIMS
    if values.ndim != 2 or len(values) != bins or not 1 <= values.shape[1] <= most:
        raise InputError(
            f"{name} has shape {array.shape}, but the {role} needs {bins} bins × at most {most} "
            f"columns; pass --{role} with another array, or `none`"
        )
    return np.where(np.isfinite(values), values, np.nan).astype(np.float64)


def _bin_width(arrays: Variables, hint_ms: float | None) -> int:
    for name, scale in _MS_PER_UNIT.items():
        if name in arrays and arrays[name].size == 1:
            stated_ms = float(arrays[name].item()) * scale
            if hint_ms is not None and abs(hint_ms - stated_ms) > 1e-3:
                raise InputError(
                    f"its {name} says {stated_ms:g} ms bins, not {hint_ms:g}; drop --bin-ms here "
                    "and give it to `fit` to re-bin"
                )
            return bin_ns_from_ms(stated_ms)
    if hint_ms is None:
        raise InputError("it does not state its bin width; import it with --bin-ms")
    return bin_ns_from_ms(hint_ms)


def _breaks(arrays: Variables, signals: dict[str, Floats], bins: int) -> Ints:
    """Nothing shows whether trials were joined or ran on, so each counts as a break by default."""
    labels = arrays.get("segment")
    labels = labels if labels is not None and labels.size == bins else signals.get("trial")
    if labels is None:
        return np.zeros(0, np.int64)
    return np.flatnonzero(np.diff(np.nan_to_num(labels.ravel().astype(np.float64), nan=-1))) + 1
