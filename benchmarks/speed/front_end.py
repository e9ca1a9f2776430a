"""The front end's CPU time for each millisecond of voltage, beside SciPy's and ezmsg's.

All get the same simulated int16 samples and do the same job in blocks of 1 ms: re-reference, a
Butterworth band-pass of order four, crossings and power. Each has one thread.

spikeloop's time covers the conversion and stamping of each sample, the checks for faults, the dead
time and the writes to the ring. It is called from compiled code, as in a driver. SciPy is `sosfilt`
with its state, with channels in rows and no dead time, in float32 or float64, whichever is quicker.
ezmsg is its own processors, called in turn without its message passing. Its zero-phase filter has
another lag, and is left out. Needs the bench extra.
"""

import itertools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import butter, sosfilt
from threadpoolctl import threadpool_limits

from benchmarks.harness.inputs import simulated_voltage
from benchmarks.harness.timing import print_table, race
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.offline import Extractor, feed_voltage, measure
from spikeloop.protocol.signals import Voltage
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds

RATE_HZ, BLOCKS, ROUNDS = 30_000, 100, 40
CASES = {
    "256, common average": (256, {}),
    "256, regression in 4 arrays": (256, {"reference": "regression", "array_channels": 64}),
    "256, regression in 2 arrays": (256, {"reference": "regression", "array_channels": 128}),
    "256, regression as one array": (256, {"reference": "regression"}),
    "256, common average, zero-phase": (256, {"filter": "zero-phase"}),
    "1,024, common average": (1024, {}),
}


def ours(voltage: Voltage, thresholds: Thresholds) -> Callable[[], object]:
    front_end = FrontEnd(thresholds.method, voltage.values.shape[1], RATE_HZ)
    front_end.adopt(thresholds)
    extractor, (t_ns, values, scales) = Extractor(front_end), voltage.for_kernels()
    turns = itertools.count()

    def run() -> None:
        feed_voltage(front_end.records, t_ns + next(turns) * BLOCKS * 10**6, values, scales, 0)
        extractor.discard()

    return run


def with_scipy(voltage: Voltage, thresholds: Thresholds, kind: Any) -> Callable[[], object]:
    method, channels = thresholds.method, voltage.values.shape[1]
    sections = butter(4, method.band_hz, "bandpass", output="sos", fs=RATE_HZ).astype(kind)
    levels = thresholds.levels_uv[:, None].astype(kind) / voltage.uv_per_unit
    matrices = [(np.eye(len(each)) - each).astype(kind) for each in thresholds.matrices()]
    blocks, parts = np.split(voltage.values, BLOCKS), method.arrays

    def run() -> None:
        state, below = np.zeros((4, channels, 2), kind), np.zeros((channels, 31), bool)
        waiting = np.zeros((channels, 30 * (method.lag_ms + 1)), kind)
        for block in blocks:
            x = block.T.astype(kind, order="C")
            for part, matrix in zip(parts, matrices, strict=False):
                x[part] = matrix @ x[part]
            if not matrices:
                x -= x.mean(axis=0)
            y, state = sosfilt(sections, x, zi=state)
            if method.filter == "zero-phase":
                waiting = np.hstack([y[:, ::-1], waiting[:, :-30]])
                y = sosfilt(sections, waiting)[:, :-31:-1]
            below[:, 0] = below[:, -1]
            np.less(y, levels, out=below[:, 1:])
            np.flatnonzero(below[:, 1:] > below[:, :-1])
            np.einsum("ij,ij->i", y, y)

    return run


def with_ezmsg(voltage: Voltage, thresholds: Thresholds) -> Callable[[], object]:
    from ezmsg.event.peak import ThresholdCrossingTransformer
    from ezmsg.sigproc.affinetransform import (
        AffineTransformTransformer,
        CommonRereferenceTransformer,
    )
    from ezmsg.sigproc.binned_aggregate import BinnedAggregateTransformer
    from ezmsg.sigproc.butterworthfilter import ButterworthFilterTransformer
    from ezmsg.sigproc.math.pow import PowTransformer
    from ezmsg.util.messages.axisarray import AxisArray
    from scipy.linalg import block_diag

    reference = CommonRereferenceTransformer()
    if matrices := thresholds.matrices():
        whole = np.eye(len(thresholds.used)) - block_diag(*matrices)
        reference = AffineTransformTransformer(weights=whole.T.astype(np.float32))
    band_pass = ButterworthFilterTransformer(order=4, cuton=250, cutoff=5000, coef_type="sos")
    level = float(np.median(thresholds.levels_uv)) / voltage.uv_per_unit
    crossings = ThresholdCrossingTransformer(threshold=level, refrac_dur=0.0016)
    square, mean = PowTransformer(exponent=2), BinnedAggregateTransformer(bin_duration=0.001)
    blocks, sent = np.split(voltage.values, BLOCKS), itertools.count()

    def run() -> None:
        for block in blocks:
            axes = {"time": AxisArray.TimeAxis(fs=RATE_HZ, offset=next(sent) / 1000)}
            y = band_pass(reference(AxisArray(block.astype(np.float32), ["time", "ch"], axes)))
            crossings(y)
            mean(square(y))

    return run


def row(name: str, channels: int, settings: dict[str, Any]) -> list[str]:
    whole = simulated_voltage(channels)
    thresholds, voltage = (
        measure(ThresholdMethod(**settings), RATE_HZ, [whole]),
        whole.take(slice(30 * BLOCKS)),
    )
    field = {"ours": ours(voltage, thresholds)}
    field |= {kind: with_scipy(voltage, thresholds, kind) for kind in ("float32", "float64")}
    field |= {} if "filter" in settings else {"ezmsg": with_ezmsg(voltage, thresholds)}
    us = {who: seconds * 1e6 / BLOCKS for who, seconds in race(field, ROUNDS).items()}
    others = min(us["float32"], us["float64"]), us.get("ezmsg")
    compared = (f"{each:,.0f} ({each / us['ours']:.1f}×)" if each else "" for each in others)
    return [name, f"{us['ours']:.1f}", *compared]


if __name__ == "__main__":
    logging.disable(logging.INFO)  # ezmsg's
    with threadpool_limits(1):
        rows = [row(name, *case) for name, case in CASES.items()]
    print_table(["Channels; µs per ms of signal", "spikeloop", "SciPy", "ezmsg"], rows)
