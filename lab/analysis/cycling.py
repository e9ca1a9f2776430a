"""The measures of Schroeder, Perkins et al. for any decoder of pedal velocity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from spikeloop.decoders.cycling.bouts import Bout, Pedalling, find_pedalling
from spikeloop.decoders.cycling.options import CyclingOptions, in_bins
from spikeloop.decoders.data import Binned, runs
from spikeloop.decoders.pipeline.model import Model
from spikeloop.simulation.recordings import UNITS
from spikeloop.simulation.tasks.metrics import Scores, mean

_MAX_LAG_MS = 500  # of the cross-correlation, either way
_INITIAL_MS = 200  # of a decoded movement, over which its initial direction is taken
_ANTICIPATION_MS = 250  # cortex leads the pedal, so a start this early is not false
_RUN_ON_MS = 1000  # a decoded movement may outlast the pedal's by this much, and not be false
_BEHAVIOR_OPTIONS = ("units_per_cycle", "moving_hz", "stopped_hz")


class PedalledPart(NamedTuple):
    data: Binned  # only the part to be scored
    decoded: Floats  # its velocity, bins × 1, in the model's units per second


class _Response(NamedTuple):
    """The decoder's response to one bout."""

    right_way: bool
    distance_error: float
    start_delay_ms: float | None
    stop_delay_ms: float | None


def is_pedalling(model: Model) -> bool:
    """Whether the model may decode a pedal's velocity. A plain array does not name its units."""
    meta = model.meta
    moves = meta.dims == 1 and not meta.values
    return moves and (model.decoder.locomotion or meta.units in (UNITS, ""))


def pedalling_of(data: Binned, model: Model) -> Pedalling:
    """Find the bouts of pedalling, by the model's own units and thresholds if it has any."""
    options = {key: value for key, value in model.meta.options.items() if key in _BEHAVIOR_OPTIONS}
    return find_pedalling(data, CyclingOptions(**options))


def cycling_scores(model: Model, parts: Sequence[PedalledPart]) -> Scores:
    """Compute the measures of Schroeder, Perkins et al. over all parts. Empty with no bout.

    `peak_correlation` is the highest `cross_correlation` within ±500 ms, and `lag_ms` is its lag.
    `stopping_error_ms` is the standard deviation of the time from the pedal's stop to the output's.
    """
    cycle = model.meta.options.get("units_per_cycle", 1.0)
    bin_s = model.bin_s
    max_lag = in_bins(_MAX_LAG_MS, bin_s)
    responses = []
    false_starts = []
    true = []
    decoded = []
    for data, velocity in parts:
        if not len(data):
            continue
        pedalling = pedalling_of(data, model)
        decoded_hz = velocity[:, 0] / cycle
        next_starts = [bout.start for bout in pedalling.bouts[1:]] + [len(data)]
        responses += [
            _response_to(bout, until, pedalling.velocity_hz, decoded_hz, bin_s)
            for bout, until in zip(pedalling.bouts, next_starts, strict=False)
        ]
        false_starts += _false_starts(data, pedalling, decoded_hz)
        # The padding keeps a lag from reaching from one recording into the next.
        true += [np.where(data.valid, pedalling.velocity_hz, np.nan), np.full(max_lag, np.nan)]
        decoded += [np.where(data.valid, decoded_hz, np.nan), np.full(max_lag, np.nan)]
    if not responses:
        return {}
    correlations = cross_correlation(np.concatenate(true), np.concatenate(decoded), max_lag)
    peak = int(np.nanargmax(correlations)) if np.isfinite(correlations).any() else None
    starts_ms = [r.start_delay_ms for r in responses if r.start_delay_ms is not None]
    stops_ms = [r.stop_delay_ms for r in responses if r.stop_delay_ms is not None]
    return {
        "bouts": len(responses),
        "peak_correlation": None if peak is None else float(correlations[peak]),
        "lag_ms": None if peak is None else round(1000 * (peak - max_lag) * bin_s, 3),
        "initial_direction_accuracy": mean(response.right_way for response in responses),
        "false_start_rate": mean(false_starts),
        "start_delay_ms": mean(starts_ms),
        "stop_delay_ms": mean(stops_ms),
        "stopping_error_ms": float(np.std(stops_ms)) if stops_ms else None,
        "stopping_error_cycles": mean(abs(response.distance_error) for response in responses),
    }


def cross_correlation(true: Floats, decoded: Floats, max_lag: int) -> Floats:
    """Compute Pearson's r of true[t] with decoded[t + lag], for each lag within ±`max_lag` bins.

    Both have a value for each bin, in any units, and NaN where it is unknown. The result has
    2 × max_lag + 1 values, each over the known pairs, and NaN where r is not defined.
    """
    size = 1 << (len(true) + max_lag).bit_length()

    def powers(values: Floats) -> list[NDArray[np.complex128]]:
        known = np.isfinite(values)
        filled = np.nan_to_num(values)
        return [np.fft.rfft(series, size) for series in (known, filled, filled**2)]

    xs = powers(true)
    ys = powers(decoded)
    lags = np.arange(-max_lag, max_lag + 1)
    n, x, y, xx, yy, xy = (
        np.fft.irfft(np.conj(xs[i]) * ys[j], size)[lags]
        for i, j in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    )
    variances = (n * xx - x * x) * (n * yy - y * y)
    defined = (n > 1.5) & (variances > 0)
    return np.asarray((n * xy - x * y) / np.sqrt(np.where(defined, variances, np.nan)))


def _response_to(
    bout: Bout, until: int, true_hz: Floats, decoded_hz: Floats, bin_s: float
) -> _Response:
    lead = in_bins(_ANTICIPATION_MS, bin_s)
    first = max(bout.start - lead, 0)
    last = max(until - lead, bout.stop)
    error = float(decoded_hz[first:last].sum() - np.nansum(true_hz[first:last])) * bin_s
    movements = [
        (start, stop)
        for start, stop in (first + runs(decoded_hz[first:last] != 0)).tolist()
        if stop > bout.start and start < bout.stop + in_bins(_RUN_ON_MS, bin_s)
    ]
    if not movements:
        return _Response(False, error, None, None)
    start = movements[0][0]
    stop = movements[-1][1]
    seen = start if start > first else bout.start  # an output that is never zero has no start
    initial = decoded_hz[seen : seen + max(in_bins(_INITIAL_MS, bin_s), 1)].sum()
    return _Response(
        bool(bout.sign * initial > 0),
        error,
        1000 * (start - bout.start) * bin_s if start > first else None,
        1000 * (stop - bout.stop) * bin_s if stop < last else None,
    )


def _false_starts(data: Binned, pedalling: Pedalling, decoded_hz: Floats) -> list[bool]:
    """Flag each trial with a false start. With none marked, a trial is a rest and its bout."""
    lead, run_on = (in_bins(ms, data.bin_s) for ms in (_ANTICIPATION_MS, _RUN_ON_MS))
    moving = decoded_hz != 0
    is_false = np.zeros(len(data), bool)
    starting = moving & ~np.append(True, moving[:-1])
    for start, stop in runs(pedalling.stopped).tolist():
        end = stop if stop == len(data) else max(stop - lead, start)
        is_false[start:end] = starting[start:end]
        is_false[start + run_on : end] = moving[start + run_on : end]
    marked = data.signals.get("trial", np.zeros((len(data), 1)))[:, 0]
    firsts = np.flatnonzero(np.diff(np.nan_to_num(marked, nan=-1))) + 1
    if 2 * len(firsts) < len(pedalling.bouts):
        firsts = np.array([bout.stop for bout in pedalling.bouts[:-1]], np.int64)
    return [bool(trial.any()) for trial in np.split(is_false, firsts)]
