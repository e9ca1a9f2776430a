"""The model as adaptation sees it: its channels in training, and its decoder as a matrix."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS, SECOND
from spikeloop.core.native import Floats, Ints
from ..linear.encoding import window_means
from ..pipeline.adjustment import Adjustment
from ..pipeline.inputs import adjustment_params, input_memory
from ..pipeline.kernels import adjust_inputs, correct_velocity, run_step
from ..pipeline.model import Model
from ..pipeline.places import OUT_SIZE, velocity_at
from ..velocities import ROW_NS, Recorded, kept_velocities
from .windows import WINDOW_S

_RESPONSE_S, _STATES = 0.5, 6
_LAGS_S = (0.005, 0.3)
_NUDGE = 0.5  # in a channel's spreads
_FULL_PUSH_QUANTILE, _FULL_PUSH_OF_PEAK = 0.9, 0.4


class Reference:
    """Spreads are of means over a window, in counts per bin. Loadings are in spreads.

    `mean`, `spread` and `noise` have a value for each channel, and `loadings` is
    channels × factors. `noise` is the share of the variance that the factors leave.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.mean = model, model.arrays["mean_counts"]
        factors, noise = model.arrays["channel_factors"], model.arrays["channel_noise"]
        self.spread = np.sqrt((factors**2).sum(axis=1) + noise)
        self.loadings = factors[:, : max(factors.any(axis=0).sum(), 1)] / self.spread[:, None]
        self.noise = noise / self.spread**2
        self.least_spread = model.bin_s / math.sqrt(WINDOW_S)  # that of a channel at 1 Hz

    @cached_property
    def _probed(self) -> tuple[Floats, bool]:
        """Bins × dims × channels: the velocity after a lasting rise of one count in each channel.

        Then whether that is the same in any state. A network's answers are averaged over several.
        """
        rng = np.random.default_rng(0)
        first, second = self._answer(rng), self._answer(rng)
        if np.allclose(first, second, atol=1e-3 * np.abs(first).max()):
            return first, True
        return sum((self._answer(rng) for _ in range(_STATES - 2)), first + second) / _STATES, False

    @property
    def is_linear(self) -> bool:
        return self._probed[1]

    def _answer(self, rng: np.random.Generator) -> Floats:
        probe, bins = Probe(self.model), max(round(_RESPONSE_S / self.model.bin_s), 2)
        rates = self.mean + self.spread * (self.loadings @ rng.normal(size=self.loadings.shape[1]))
        earlier, counts = rng.poisson(rates.clip(0, 1e4), (2, bins, len(rates))).astype(np.float64)
        probe.velocities(earlier)
        settled, answer = probe.memory.copy(), np.zeros((bins, probe.dims, len(rates)))
        for channel, nudge in enumerate(_NUDGE * self.spread):
            for step in (nudge, -nudge):
                probe.memory[:], nudged = settled, counts.copy()
                nudged[:, channel] += step
                answer[..., channel] += probe.velocities(nudged).own / 2 / step
        return answer

    @cached_property
    def readout(self) -> Floats:
        """Dims × channels: the decoder as one matrix, from counts per bin to units per second."""
        response = self._probed[0]
        return np.asarray(response[len(response) // 3 :].mean(axis=0))

    @cached_property
    def lag_s(self) -> float:
        """The time constant of the low-pass that is as slow as the decoder."""
        weighted = self.readout * self.spread**2
        risen = (self._probed[0] * weighted).sum(axis=(1, 2)) / (
            (self.readout * weighted).sum() + 1e-300
        )
        return float(np.clip((1 - np.minimum(risen, 1)).sum() * self.model.bin_s, *_LAGS_S))

    @cached_property
    def pattern(self) -> Floats:
        """Channels × dims: the likeliest counts per bin behind a decoded unit per second."""
        weights = (self.readout * self.spread).T
        moved = self.loadings @ (self.loadings.T @ weights) + self.noise[:, None] * weights
        return np.asarray(self.spread[:, None] * moved @ np.linalg.pinv(weights.T @ moved, 1e-6))

    @cached_property
    def _record(self) -> tuple[Floats, Floats] | None:
        """Windows of intended and decoded velocity in training. A model of 0.1.0 has none."""
        record = kept_velocities(self.model)
        width = round(WINDOW_S * SECOND / ROW_NS)
        if record is None or len(record) < 2 * width:
            return None
        return Recorded.of(window_means(record, width))[:2]

    @cached_property
    def full_speed(self) -> float:
        """What the decoder gave for a brisk movement, in units per second."""
        peak_speed = self.model.meta.peak_speed
        if not self._record:
            return _FULL_PUSH_OF_PEAK * peak_speed
        speeds = np.linalg.norm(self._record[1], axis=1)
        return float(np.quantile(speeds, _FULL_PUSH_QUANTILE)) or peak_speed

    @cached_property
    def activity(self) -> float:
        """The variance of the decoded velocity in training."""
        if not self._record:
            return (self.full_speed / 2) ** 2
        return float(self._record[1].var(axis=0).sum())

    @cached_property
    def unexplained(self) -> float:
        """The share of that which the intention did not explain."""
        if not self._record or not self.activity:
            return 1.0
        intended, decoded = (each - each.mean(axis=0) for each in self._record)
        errors = decoded - intended @ np.linalg.lstsq(intended, decoded, rcond=None)[0]
        return float(errors.var(axis=0).sum() / self.activity)


class Velocities(NamedTuple):
    """Bins × dims, in units per second, before any gain."""

    own: Floats  # the decoder's
    corrected: Floats


class Probe:
    """A run of the bare decoder that moves nothing: its cursor stays at the centre."""

    def __init__(self, model: Model) -> None:
        self._model, self._program, self.dims = model, model.program(), model.meta.dims
        self.memory, self._input_memory = self._program.memory, input_memory(model)
        self._addresses, self._cursor = np.array(self._program.addresses), np.zeros(MAX_DIMS)
        self._cursor[: self.dims] = model.meta.center

    def velocities(self, counts: NDArray[Any], adjustment: Adjustment | None = None) -> Velocities:
        """For `counts` of bins × channels, per bin. The state goes on from the last call."""
        params = adjustment_params(self._model, adjustment) if adjustment else None
        adjusting = 0 if params is None else params.ctypes.data, self._input_memory.ctypes.data
        track, rows = np.zeros((2, len(counts), MAX_DIMS)), np.array(counts, np.float64, order="C")
        _step_rows(self._addresses, *adjusting, rows, self._cursor, np.zeros(OUT_SIZE), track)
        own, correction = track[..., : self.dims]
        return Velocities(own, own - correction)


@kernel
def _step_rows(
    program: Ints,
    params: int,
    memory: int,
    counts: Floats,
    cursor: Floats,
    out: Floats,
    track: Floats,
) -> None:
    for row in range(len(counts)):
        if params:
            adjust_inputs(params, counts[row], counts[row])
        run_step(program, counts[row], cursor, out)
        if params:
            correct_velocity(params, memory, out, track[1, row])
        for d in range(MAX_DIMS):
            track[0, row, d] = out[velocity_at(d)]
