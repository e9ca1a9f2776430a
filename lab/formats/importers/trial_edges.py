"""Where trials begin in a recording that is stored as one stretch."""

from typing import Any

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Ints
from ...options import ImportOptions
from .arrays import Array
from .binned import changes
from .clocks import MILLISECONDS, SECONDS, TimeUnit, stated_unit
from .contents import Contents
from .hints import Missing
from .judging import is_smooth, jumps, least_jump, sample
from .notes import warn
from .timeline import Signal, Spikes, fixed_signal

_SAME_MOMENT_NS = 50 * MS
_MOST_LABELS = 8  # columns of an array that is searched for trial numbers


def break_at(spikes: Spikes, rows: Any, hints: ImportOptions) -> None:
    """Without a clock, nothing shows whether trials ran on, so each counts as a break."""
    if not spikes.has_clock and not hints.continuous:
        spikes.breaks_ns = np.union1d(spikes.breaks_ns, rows[rows > 0] * spikes.resolution_ns)


def trial_starts(
    contents: Contents, spikes: Spikes, hints: ImportOptions, read_as: dict[str, Any]
) -> list[Signal]:
    bins, hint = spikes.bin_centers, hints.trial_starts
    if hint is None and bins is not None:  # a pulse per trial has only one reading
        names = [name for name in contents.named_like("trial_starts") if name in contents.arrays]
        hint = next((name for name in names if contents.arrays[name].size == len(bins)), None)
    name = contents.choose("trial_starts", hint) if hint or bins is not None else None
    if name is None:
        return []
    starts = contents.vector(name, "trial_starts")
    unit = stated_unit(name, None) or _unit_by_content(starts, spikes)
    if bins is None or unit:
        times = np.vstack([np.zeros((0, 1), starts.head().dtype), *starts.pieces()])[:, 0]
        t_ns = spikes.place((unit or spikes.time_unit).to_ns(times[np.isfinite(times)]))
        how = f"times in {(unit or spikes.time_unit).name}"
    else:
        rows, how = _start_rows(name, starts, len(bins), contents.first_index)
        centers = [
            piece[rows[(first <= rows) & (rows < first + len(piece))] - first, 0]
            for first, piece in bins.numbered()
        ]
        t_ns = np.concatenate(centers) - spikes.resolution_ns // 2
        break_at(spikes, rows, hints)
    read_as["trial_starts"] = f"{name} ({how})"
    return [fixed_signal("trial", np.sort(t_ns), np.arange(len(t_ns)))]


def _unit_by_content(starts: Array, spikes: Spikes) -> TimeUnit | None:
    """Beside bins, rising numbers that cannot be theirs are times, if they lie within them."""
    values = starts.head()[:, 0].astype(np.float64)
    values = values[np.isfinite(values)]
    if spikes.bin_centers is None or not len(values) or (np.diff(values) <= 0).any():
        return None
    if (values == np.rint(values)).all() and values[-1] <= len(spikes.bin_centers):
        return None
    for unit in (SECONDS, MILLISECONDS) if np.abs(values).max() < 3e9 else ():
        first_ns, last_ns = spikes.place(unit.to_ns(values[[0, -1]]))
        if -spikes.resolution_ns <= first_ns and spikes.end_ns // 100 < last_ns <= spikes.end_ns:
            return unit
    return None


def _start_rows(name: str, starts: Array, bins: int, first_index: int) -> tuple[Any, str]:
    if len(starts) == bins and all(np.isin(piece, (0, 1)).all() for piece in starts.pieces()):
        high = int(starts.head()[0, 0])
        edges = np.append(np.zeros(high, np.int64), changes(starts))
        return edges[::2], "pulses"
    numbers = np.vstack([np.zeros((0, 1)), *starts.pieces()])[:, 0]
    first = 0 if 0 in numbers else first_index
    rows = numbers - first
    if not ((rows >= 0) & (rows < bins) & (rows == np.floor(rows))).all():
        raise Missing(
            f"{name} holds neither a 0 or 1 per bin, nor bin numbers up to {bins}, nor rising "
            "times within the recording; pass --trial-starts with another array or `none`",
            trial_starts="none",
        )
    return np.unique(rows.astype(np.int64)), f"bin numbers from {first}"


def break_at_jumps(
    contents: Contents, times: Array, position: Array, spikes: Spikes, read_as: dict[str, Any]
) -> None:
    """A position that jumps was joined from trials, or put back. Neither is movement.

    `position` is samples × dims, and `times` is samples × 1, in ns on the timeline.
    """
    rows, t_ns = _jumps(times, position)
    if times is spikes.bin_centers:
        t_ns = t_ns - spikes.resolution_ns // 2
    known_ns = np.union1d(spikes.breaks_ns, spikes.observed[:, 0])
    nearest_ns = known_ns[np.maximum(np.searchsorted(known_ns, t_ns, side="right") - 1, 0)]
    new = t_ns - nearest_ns > max(
        spikes.resolution_ns // 2, _SAME_MOMENT_NS * (not spikes.resolution_ns)
    )
    if not new.any():
        return
    read_as["position_jumps"] = count = int(new.sum())
    if spikes.has_clock and "velocity" in read_as:  # the spikes run on, and no jump is learned
        return
    spikes.breaks_ns = np.union1d(spikes.breaks_ns, t_ns[new])
    labels = _labels_changing_at(contents, rows, len(position))
    warn(
        read_as,
        f"the position jumps {count} time{'s' * (count > 1)}, and each jump is taken for a trial's "
        f"edge; name the trials with --trial {repr(labels) if labels else 'NAME'}, or pass "
        "--continuous if the jumps are movement",
    )


def _jumps(times: Array, position: Array) -> tuple[Ints, Ints]:
    """The rows that follow a jump, and their times."""
    found, held, held_ns = (
        [np.zeros((2, 0), np.int64)],
        np.zeros((0, position.shape[1])),
        np.zeros(0, np.int64),
    )
    if is_smooth(first_rows := sample(position)):
        least = least_jump(first_rows)
        for (first, piece), t_ns in zip(position.numbered(), times.pieces(), strict=True):
            piece = np.where(np.abs(piece) < np.float64(1e100), piece, np.nan)
            first, held, held_ns = (
                first - len(held),
                np.vstack([held, piece]),
                np.append(held_ns, t_ns),
            )
            at = np.flatnonzero(jumps(held, least)) + 2
            at = at[held_ns[at] > 0]
            found.append(np.stack([first + at, held_ns[at]]))
            held, held_ns = held[-3:], held_ns[-3:]
    rows, t_ns = np.hstack(found)
    return rows, t_ns


def _labels_changing_at(contents: Contents, rows: Ints, length: int) -> str | None:
    """A column that changes at these rows and at few others."""
    for name, stored in contents.arrays.items():
        if (
            len(stored.shape) == 2
            and max(stored.shape) == length
            and min(stored.shape) <= _MOST_LABELS
        ):
            for column in range((array := stored.lengthwise()).shape[1]):
                edges = changes(array.columns([column]))
                if len(edges) <= 2 * len(rows) and np.isin(rows, edges).all():
                    return name if array.shape[1] == 1 else f"{name}[{column}]"
    return None
