"""The electrodes of an NS5 or NS6 file, as one stream on one timeline."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.drivers.voltage.state import MIN_RATE_HZ
from spikeloop.protocol.signals import BASE_HZ, Voltage
from ...options import ImportOptions
from .nsx_layout import Layout, Run, in_order, read_layout, read_rows, stamped_runs
from .stamps import Epoch
from .timeline import VoltageStream
from .voltage import UV_PER

_UNSTATED_UV = 0.25  # a version 2.1 file gives no ranges
_FEWEST_SAMPLES = 30  # in a row on one clock; fewer have wild stamps
_SAME_RATE = 0.001


class Electrodes(NamedTuple):
    stream: VoltageStream
    epochs: list[Epoch]
    read_as: dict[str, Any]
    ids: list[int]


def holds_spikes(layout: Layout) -> bool:
    return BASE_HZ / layout.period >= MIN_RATE_HZ and not all(c.is_analog for c in layout.channels)


def read_electrodes(path: Path, hints: ImportOptions) -> Electrodes:
    layout = read_layout(path)
    rate_hz = BASE_HZ / layout.period
    if rate_hz < MIN_RATE_HZ:
        raise InputError(
            f"its {rate_hz:g} samples/s are too few for spikes; give the .nev, .ns5 or .ns6 file "
            "beside it"
        )
    hints.refuse("an NSx file", "voltage", "rate_hz", "time_axis", "bin_ms")
    columns = [i for i, each in enumerate(layout.channels) if not each.is_analog][: hints.channels]
    if not columns:
        raise InputError("it holds only analogue inputs; give the .nev file beside it")
    stated = (layout.channels[column] for column in columns)
    gains = [c.gain * UV_PER.get(c.unit.lower(), 1) if c.unit else _UNSTATED_UV for c in stated]
    scales = np.full(len(columns), hints.uv_per_unit or gains)
    runs = layout.runs
    if layout.is_stamped:
        rate_hz = _true_rate_hz(layout, rate_hz)
        runs = stamped_runs(layout, SECOND / rate_hz, 0.75 * SECOND / rate_hz)
        runs = [run for run in runs if run.rows >= _FEWEST_SAMPLES]
    runs, epochs, notes = in_order(layout, runs)
    if not runs:
        raise InputError("it holds no samples; give another recording")
    placed = [(run, epochs[run.epoch].shift_ns) for run in runs]
    observed = [
        (run.start_ns + shift_ns, _last_ns(layout, run) + round(SECOND / rate_hz) + shift_ns)
        for run, shift_ns in placed
    ]
    all_in_order = columns == list(range(len(layout.channels)))

    def pieces() -> Iterator[Voltage]:
        for run, shift_ns in placed:
            for t_ns, values in read_rows(layout, run):
                yield Voltage(
                    t_ns + shift_ns, values if all_in_order else values[:, columns], scales
                )

    read_as = {"voltage": f"{len(columns)} electrodes", "clock_resets": len(epochs) - 1, **notes}
    stream = VoltageStream(len(columns), rate_hz, pieces, np.array(observed, np.int64))
    ids = [layout.channels[column].id for column in columns]
    return Electrodes(stream, epochs, {k: v for k, v in read_as.items() if v}, ids)


def _true_rate_hz(layout: Layout, stated_hz: float) -> float:
    t_ns, _ = next(read_rows(layout, layout.runs[0]), (np.zeros(0), None))
    step_ns = float(np.median(np.diff(t_ns))) if len(t_ns) > _FEWEST_SAMPLES else 0
    is_off = step_ns > 0 and abs(step_ns * stated_hz / SECOND - 1) >= _SAME_RATE
    return SECOND / step_ns if is_off else stated_hz


def _last_ns(layout: Layout, run: Run) -> int:
    if not layout.is_stamped:
        return layout.end_ns(run, -1)
    last = Run(run.offset + (run.rows - 1) * layout.row.itemsize, 1, 0)
    return int(next(read_rows(layout, last))[0][0])
