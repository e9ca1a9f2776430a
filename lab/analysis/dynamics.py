"""The analyses of a fitted neural dynamical filter in Kao et al. (2015).

M: dynamics    P: loadings    K: gain    s: filtered state    y: counts less their mean

M is states × states, P channels × states and K states × channels. y is in counts per bin.
"""

import cmath
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.intention import find_aim
from spikeloop.decoders.linear.kalman import filter_arrays
from spikeloop.decoders.linear.smoothing import causal_gaussian, smooth_counts
from spikeloop.decoders.ndf import filter_in_place, permute_columns
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.protocol.recording import Recording
from ..formats.binning import bin_for_model
from .evaluation import first_unseen

_SMOOTH_MS = 100  # of the Gaussian kernel that the dynamics are compared with
_HOLD_SETTLING_S = 0.1  # left out at the start of a hold
_HOLD_ENDING_S = 0.15  # left out at the end of a hold
_PERMUTATIONS = 5  # of M's columns, as a control
_MIN_BINS = 20


def modes(model: Model) -> list[dict[str, float | None]]:
    """Describe each real eigenvalue or conjugate pair of M, the slowest to decay first.

    For an eigenvalue λ, the time constant is -bin / ln |λ| and the frequency is |arg λ| / (2π bin).
    """
    if model.meta.decoder != "ndf":
        raise InputError(f"a {model.meta.decoder} model has no neural dynamics; give an ndf model")
    values = np.linalg.eigvals(model.arrays["dynamics"])
    slowest_first = sorted(values[values.imag >= 0].tolist(), key=abs, reverse=True)
    return [_mode(value, model.bin_s) for value in slowest_first]


def _mode(eigenvalue: complex, bin_s: float) -> dict[str, float | None]:
    magnitude, angle = cmath.polar(eigenvalue)
    return {
        "magnitude": magnitude,
        "time_constant_ms": -1000 * bin_s / math.log(magnitude) if 0 < magnitude < 1 else None,
        "frequency_hz": abs(angle) / (math.tau * bin_s),
    }


def analyze(model: Model, recording: Recording, split: float = 0.0) -> dict[str, Any]:
    """Filter the recording from its start, and measure what follows `split` and any training data.

    `dynamics_share` is the mean of d / (d + |K (y - P M s)|), where d = |(M - I) s| and s is the
    state of the bin before (Kao et al. 2015, eq. 5). `variance_predicted` is
    1 - Σ (y - ŷ)² / Σ (y - mean y)² over bins and channels, where the dynamics give ŷ = P M s.
    """
    model = model.offline
    described = modes(model)
    whole = bin_for_model(model, recording)
    late = (np.arange(len(whole)) >= first_unseen(model, recording, whole, split))[whole.valid]
    data = whole.valid_only()
    rows = np.flatnonzero(late & (data.bins_since_break() > 0))
    if len(rows) < _MIN_BINS:
        raise InputError("too few bins are left to analyse; lower --split or give more data")
    dynamics, loadings, mean = (model.arrays[k] for k in ("dynamics", "loadings", "mean_counts"))
    counts = data.counts - mean
    used = model.arrays["noise"] > 0
    total = counts[rows][:, used].var(axis=0).sum()
    if not total:
        raise InputError("the model's channels are silent here; give a recording of its array")

    def captured(predicted: Floats) -> float:
        return float(1 - ((counts[rows] - predicted)[:, used] ** 2).mean(axis=0).sum() / total)

    def forecast(matrix: Floats) -> float:
        return captured(_states(model, matrix, counts, data)[rows - 1] @ (loadings @ matrix).T)

    states = _states(model, dynamics, counts, data)
    flow = np.linalg.norm(states @ dynamics.T - states, axis=1)
    innovation = np.linalg.norm(states[rows] - states[rows - 1] @ dynamics.T, axis=1)
    kernel = causal_gaussian(_SMOOTH_MS, data.bin_ns)
    permuted = [forecast(permute_columns(dynamics, seed)) for seed in range(_PERMUTATIONS)]
    return {
        "bins": len(rows),
        "dynamics_share": float(np.mean(flow[rows - 1] / (flow[rows - 1] + innovation + 1e-300))),
        "variance_predicted": {
            "dynamics": forecast(dynamics),
            "smoothing": captured(smooth_counts(data, mean, kernel, rows - 1)),
            "permuted_dynamics": float(np.mean(permuted)),
        },
        "hold_over_reach": _hold_over_reach(model, data, flow, rows),
        "modes": described,
        "simulated": recording.info.simulated,
    }


def _states(model: Model, dynamics: Floats, counts: Floats, data: Binned) -> Floats:
    """Filter by s ← M s + K (y - P M s), with these dynamics' steady-state K (Kao et al. 2015).

    From bins × channels of y to bins × states.
    """
    loadings = model.arrays["loadings"]
    noise = model.arrays["noise"]
    weighted = loadings.T / np.where(noise > 0, noise, np.inf)
    state_noise = np.diag(model.arrays["state_noise"])
    steady = filter_arrays(dynamics, state_noise, loadings, weighted, np.zeros(len(noise)))
    states = counts @ steady["gain"].T
    starts = np.append(data.segment_starts(), len(data))
    filter_in_place(np.ascontiguousarray(steady["transition"]), states, starts)
    return np.asarray(states)


def _hold_over_reach(
    model: Model, data: Binned, flow: Floats, rows: NDArray[np.intp]
) -> dict[str, float] | None:
    """Divide mean speed while holding by mean speed while reaching. None without such epochs.

    As in Kao et al. (2015), the population's speed is |yₖ - yₖ₋₁|. The model's is |(M - I) s|.
    """
    try:
        hold, reach = (rows[epoch[rows]] for epoch in epochs(data))
    except InputError:
        return None
    if min(len(hold), len(reach)) < _MIN_BINS:
        return None
    speeds = {
        "population": np.linalg.norm(np.diff(data.counts * 1.0, axis=0, prepend=0), axis=1),
        "model": flow,
        "decoded": np.linalg.norm(decode(model, data).velocity, axis=1),
        "movement": np.linalg.norm(data.velocity(), axis=1),
    }
    return {
        name: float(np.nanmean(speed[hold]) / np.nanmean(speed[reach]))
        for name, speed in speeds.items()
        if np.isfinite(speed[hold]).any() and np.nansum(speed[reach])
    }


def epochs(data: Binned) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mask the holds, less their edges, and the outward reaches, as in Kao et al. (2015)."""
    aim = find_aim(data)
    target = data.signals["target"]
    hold, reach = np.zeros((2, len(data)), bool)
    middle = target[aim.starts].mean(axis=0)
    settling = round(_HOLD_SETTLING_S / data.bin_s)
    ending = round(_HOLD_ENDING_S / data.bin_s)
    for start, stop in zip(aim.starts, aim.stops, strict=True):
        inside = aim.inside[start:stop]
        if not inside[-1]:
            continue
        held_from = start + np.flatnonzero(np.append(True, ~inside))[-1]
        hold[held_from + settling : max(stop - ending, 0)] = True
        goal = target[start] - middle
        outward = np.linalg.norm(goal) > np.linalg.norm(goal - aim.error[start])
        reach[start : start + inside.argmax()] = outward
    return hold, reach & finite_rows(aim.error)
