"""Columns that are stored with a movement but are none: a clock, a speed, its own velocity."""

from dataclasses import replace
from typing import Any

import numpy as np

from spikeloop.core.limits import MAX_DIMS, MS, SECOND
from ...options import ImportOptions
from .arrays import Array
from .behavior_times import matching_unit
from .clocks import in_ns, stated_unit
from .grid import typical_step
from .guessing import halves_follow
from .judging import change_per_unit, clock_step, length_column, sample
from .timeline import Spikes


def movement_columns(
    name: str, values: Array, spikes: Spikes, hints: ImportOptions, read_as: dict[str, Any]
) -> Array:
    """Samples × columns, without a clock or a speed. A clock gives the times, if none else does."""
    if not 1 < values.shape[1] <= 2 * MAX_DIMS + 2:
        return values
    rows, kept, clock, notes = sample(values), list(range(values.shape[1])), values.clock, []
    per_bin = spikes.bin_centers is not None and len(spikes.bin_centers) == len(values)
    rising = {column: step for column in (0, kept[-1]) if (step := clock_step(rows[:, column]))}
    ramps = sum(bool(clock_step(column) or clock_step(-column)) for column in rows.T)
    if len(rising) == ramps == 1:  # several ramps are a steady movement
        ((column, step),) = rising.items()
        known_ns = typical_step(clock) if clock else spikes.resolution_ns * per_bin
        if (
            not known_ns
            or step == 1
            or np.isclose(step * np.array([SECOND, MS]), known_ns, 0.02).any()
        ):
            kept.remove(column)
            notes.append(f"column {column} is a clock")
        if column not in kept and not (known_ns or hints.behavior_time or hints.behavior_hz):
            label, times = f"{name}[{column}]", values.columns([column])
            unit = stated_unit("", hints.behavior_time_unit) or matching_unit(label, times, spikes)
            clock = in_ns(label, times, unit)
            read_as |= {"behavior_time": label, "behavior_time_unit": unit.name}
    if (speed := length_column(rows[:, kept])) is not None:
        column = kept.pop(speed)
        parts = next(
            some
            for some in (kept[-2:], kept[-3:], kept)
            if some is kept or length_column(rows[:, [*some, column]]) == len(some)
        )
        notes.append(f"column {column} is the length of columns {_listed(parts)}")
    if not notes:
        return values
    left_out = {"columns_left_out": ", and ".join(notes)}
    return replace(values.columns(kept), clock=clock, notes=values.notes | left_out)


def _listed(columns: list[int]) -> str:
    return f"{', '.join(map(str, columns[:-1]))} and {columns[-1]}"


def split_halves(values: Array) -> tuple[Array, Array] | None:
    """The position and the velocity, if the first columns are followed by their derivatives.

    `values` is samples × 2 dims, or × 3 dims with an acceleration. Each result is samples × dims.
    """
    if not 4 <= values.shape[1] <= 3 * MAX_DIMS or not halves_follow(rows := sample(values)):
        return None
    width = values.shape[1] // 2
    if values.shape[1] % 2 or not change_per_unit(rows[:, :width], rows[:, width:]):
        width = values.shape[1] // 3  # with the acceleration too
    return values.columns(range(width)), values.columns(range(width, 2 * width))
