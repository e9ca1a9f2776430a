"""Where an emulator's raw samples come from, step by step."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.voltage import Voltage
from ..cortex.conditions import Conditions
from ..cortex.electrodes import UV_PER_UNIT, Electrodes
from .pacing import Step

Sampler: TypeAlias = Callable[[Step], Voltage]  # 1 ms of samples × channels, int16 of 0.25 µV


def simulated(channels: int, array: int, seed: int, conditions: Conditions) -> Sampler:
    """With a spike for each of the step's crossings."""
    electrodes = Electrodes(channels, array, seed, conditions)
    Electrodes(channels, array, seed, conditions).record(Crossings.of(), 0, MS)  # compiles
    return lambda step: electrodes.record(step.crossings, step.end_ns - MS, step.end_ns)


def stored(pieces: Iterable[Voltage]) -> Sampler:
    """Each step gets the samples that are left from before its end. Missing ones lie on a rail."""
    coming = iter(pieces)
    held = _in_units(next(coming))

    def sample(step: Step) -> Voltage:
        nonlocal held
        while not (held.t_ns[-1:] >= step.end_ns).any() and (piece := next(coming, None)):
            t_ns, values, _ = _in_units(piece)
            held = Voltage(
                np.append(held.t_ns, t_ns), np.vstack([held.values, values]), UV_PER_UNIT
            )
        rows = int(held.t_ns.searchsorted(step.end_ns))
        due, held = held.take(slice(rows)), held.take(slice(rows, None))
        return due

    return sample


def _in_units(voltage: Voltage) -> Voltage:
    """What is missing lies on a rail."""
    units = voltage.values * np.asarray(voltage.uv_per_unit / UV_PER_UNIT, np.float32)
    units = np.rint(np.nan_to_num(units, nan=-1e9).clip(-32_767, 32_767))
    return Voltage(voltage.t_ns, units.astype(np.int16), UV_PER_UNIT)
