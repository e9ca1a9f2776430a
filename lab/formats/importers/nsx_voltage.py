"""The electrodes of an NS5 or NS6 file, as one stream on one timeline."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.progress import Progress
from spikeloop.drivers.voltage.state import LEAST_RATE_HZ
from spikeloop.protocol.nsx import BASE_HZ
from spikeloop.protocol.voltage import Voltage
from .hints import Hints
from .nsx import MOST_RUNS, Layout, Run, read_layout, read_rows
from .timeline import VoltageStream
from .voltage import UV_PER

_UNSTATED_UV = 0.25  # a version 2.1 file gives no ranges
_FEWEST_SAMPLES = 30  # in a row on one clock; fewer have wild stamps
_SAME_RATE = 0.001


class Electrodes(NamedTuple):
    stream: VoltageStream
    shifts_ns: list[int]  # what was added to the times after each reset of the clock; 0 first
    read_as: dict[str, Any]
    ids: list[int]


def read_electrodes(path: Path, hints: Hints, progress: Progress) -> Electrodes:
    layout = read_layout(path)
    rate_hz = BASE_HZ / layout.period
    if rate_hz < LEAST_RATE_HZ:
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
    if layout.is_stamped:
        rate_hz, runs = _stamped_runs(layout, rate_hz, progress)
    else:
        runs = [(run, run.start_ns + round(run.rows * SECOND / rate_hz)) for run in layout.runs]
    if not runs:
        raise InputError("it holds no samples; give another recording")
    shifts_ns, placed = [0], []
    observed: list[tuple[int, int]] = []
    for run, end_ns in runs:
        if observed and run.start_ns + shifts_ns[-1] < observed[-1][1] - SECOND / rate_hz / 2:
            # As in a NEV file, the new count starts on the second whole second after the end.
            shifts_ns.append((observed[-1][1] // SECOND + 2 - run.start_ns // SECOND) * SECOND)
        observed.append((run.start_ns + shifts_ns[-1], end_ns + shifts_ns[-1]))
        placed.append((run, shifts_ns[-1]))
    all_in_order = columns == list(range(len(layout.channels)))

    def pieces() -> Iterator[Voltage]:
        for run, shift_ns in placed:
            for t_ns, values in read_rows(layout, run):
                yield Voltage(
                    t_ns + shift_ns, values if all_in_order else values[:, columns], scales
                )

    read_as = {"voltage": f"{len(columns)} electrodes", "clock_resets": len(shifts_ns) - 1}
    stream = VoltageStream(len(columns), rate_hz, pieces, np.array(observed, np.int64))
    ids = [layout.channels[column].id for column in columns]
    return Electrodes(stream, shifts_ns, {k: v for k, v in read_as.items() if v}, ids)


def _stamped_runs(
    layout: Layout, rate_hz: float, progress: Progress
) -> tuple[float, list[tuple[Run, int]]]:
    """The true rate, and each stretch of evenly stamped samples with its end."""
    whole = layout.runs[0]
    edges: list[tuple[int, int, int]] = []  # a row that starts a run, its time, and the one before
    done = last_ns = 0
    for t_ns, _ in read_rows(layout, whole):
        if not done and len(t_ns) > _FEWEST_SAMPLES and (step_ns := np.median(np.diff(t_ns))) > 0:
            rate_hz = (
                rate_hz if abs(step_ns * rate_hz / SECOND - 1) < _SAME_RATE else SECOND / step_ns
            )
        before_ns = np.append(last_ns if done else -SECOND, t_ns[:-1])
        rows = np.flatnonzero(np.abs((t_ns - before_ns) * (rate_hz / SECOND) - 1) > 0.75)
        edges += np.column_stack([done + rows, t_ns[rows], before_ns[rows]]).tolist()
        done, last_ns = done + len(t_ns), int(t_ns[-1])
        progress("read", done, whole.rows)
        if len(edges) > MOST_RUNS:
            raise InputError("its samples' times are erratic; it is damaged, so copy it again")
    runs = []
    for (first, start_ns, _), (end, _, latest_ns) in zip(
        edges, [*edges[1:], (done, 0, last_ns)], strict=False
    ):
        if end - first >= _FEWEST_SAMPLES and 0 <= start_ns < 1 << 62:
            run = Run(whole.offset + first * layout.row.itemsize, end - first, start_ns, 0)
            runs.append((run, latest_ns + round(SECOND / rate_hz)))
    return float(rate_hz), runs
