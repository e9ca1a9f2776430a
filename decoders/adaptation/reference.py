"""The model as adaptation sees it: its channels in training, and its decoder as a matrix."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Ints
from ..click.step import CLICKING, MOVING, RESTING
from ..linear.encoding import FULL_PUSH_QUANTILE
from ..pipeline.kernels import run_step
from ..pipeline.model import Model
from ..pipeline.output_layout import MAGNITUDE, OUT_SIZE, velocity_at
from ..velocities import ValidationTrace, kept_velocities
from .encoding import Encoding
from .windows import WINDOW_S

_RESPONSE_S = 0.5
_STATES = 6
_NUDGE = 0.5  # in a channel's spreads
_FULL_PUSH_OF_PEAK = 0.4
_REACH_S = 0.4  # of a full push, where the training had no targets


class TrainingBaseline:
    """Spreads are of means over a window, in counts per bin. Loadings are in spreads.

    `mean`, `spread` and `noise` have a value for each channel, and `loadings` is
    channels × factors. `noise` is the share of the variance that the factors leave.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.mean = model.arrays["mean_counts"]
        self.dims = model.meta.dims
        factors = model.arrays["channel_factors"]
        noise = model.arrays["channel_noise"]
        self.spread = np.sqrt((factors**2).sum(axis=1) + noise)
        self.loadings = factors[:, : max(factors.any(axis=0).sum(), 1)] / self.spread[:, None]
        self.noise = noise / self.spread**2
        self.least_spread = model.bin_s / math.sqrt(WINDOW_S)  # that of a channel at 1 Hz

    @cached_property
    def _probed(self) -> tuple[Floats, bool]:
        """Outputs × channels: the answer to a lasting rise of one count in each channel.

        Then whether that is the same in any state. A network's answers are averaged over several.
        """
        rng = np.random.default_rng(0)
        first = self._answer(rng)
        second = self._answer(rng)
        if np.allclose(first, second, atol=1e-3 * np.abs(first).max()):
            return first, True
        return sum((self._answer(rng) for _ in range(_STATES - 2)), first + second) / _STATES, False

    @property
    def is_linear(self) -> bool:
        return self._probed[1]

    def _answer(self, rng: np.random.Generator) -> Floats:
        probe = Probe(self.model)
        bins = max(round(_RESPONSE_S / self.model.bin_s), 2)
        rates = self.mean + self.spread * (self.loadings @ rng.normal(size=self.loadings.shape[1]))
        earlier, counts = rng.poisson(rates.clip(0, 1e4), (2, bins, len(rates))).astype(np.float64)
        answer = np.zeros((probe.outputs(earlier).shape[1], len(rates)))
        settled = probe.memory.copy()
        for channel, nudge in enumerate(_NUDGE * self.spread):
            for step in (nudge, -nudge):
                probe.memory[:], nudged = settled, counts.copy()
                nudged[:, channel] += step
                answer[:, channel] += probe.outputs(nudged)[bins // 3 :].mean(axis=0) / 2 / step
        return answer

    @cached_property
    def readouts(self) -> Floats:
        """Outputs × channels, from counts per bin: all of the decoder that can be refitted.

        The velocity comes first. Any magnitude and the evidence for a click and for rest follow,
        if the model knows how they answered the subject.
        """
        probed = self._probed[0]
        if not Encoding.among(self.model.arrays):
            return probed[: self.dims]
        if not (click := self.model.meta.click):
            return probed
        weights = self.model.arrays["click_weights"]
        states = [CLICKING, RESTING] if click.idle else [CLICKING]
        return np.vstack([probed, weights[states] - weights[MOVING]])

    @cached_property
    def patterns(self) -> Floats:
        """Channels × outputs: the likeliest counts per bin behind a unit of each, and no other."""
        sizes = np.linalg.norm(self.readouts * self.spread, axis=1) + 1e-300
        weights = (self.readouts * self.spread).T / sizes
        moved = self.loadings @ (self.loadings.T @ weights) + self.noise[:, None] * weights
        unmixed = moved @ np.linalg.pinv(weights.T @ moved, 1e-6)
        return np.asarray(self.spread[:, None] * unmixed / sizes)

    @cached_property
    def encoding(self) -> Encoding:
        """The model's own, or else what its decoder implies."""
        if stored := Encoding.among(self.model.arrays):
            return stored
        return Encoding.guessed(self.patterns * self.full_speed, self.spread, self.loadings)

    @cached_property
    def _record(self) -> ValidationTrace | None:
        record = kept_velocities(self.model)
        return None if record is None else ValidationTrace.of(record)

    @cached_property
    def full_speed(self) -> float:
        """What the decoder gave for a brisk movement, in units per second."""
        usual = _FULL_PUSH_OF_PEAK * self.model.meta.peak_speed
        if not self._record:
            return usual
        intended = self._record.intended
        decoded = self._record.decoded
        gain = max((intended * decoded).sum(), 0.0) / max((intended**2).sum(), 1e-300)
        full_push = np.quantile(np.linalg.norm(intended, axis=1), FULL_PUSH_QUANTILE)
        return float(gain * full_push) or usual

    @cached_property
    def reach(self) -> float:
        """The usual step between targets, in units."""
        seen = float(np.median(self._record.reach)) if self._record else 0.0
        return seen or _REACH_S * self.full_speed


class Probe:
    """A run of the bare decoder that moves nothing: its cursor stays at the centre."""

    def __init__(self, model: Model) -> None:
        self._program = model.program()
        self.memory = self._program.memory
        self._addresses = np.array(self._program.addresses)
        self._cursor = np.zeros(MAX_DIMS)
        self._cursor[: model.meta.dims] = model.meta.center
        velocities = [velocity_at(d) for d in range(model.meta.dims)]
        self._places = np.array(velocities + [MAGNITUDE] * model.decoder.gated)

    def outputs(self, counts: NDArray[Any]) -> Floats:
        """For each bin of `counts`, the velocity and any magnitude. The state goes on."""
        rows = np.array(counts, np.float64, order="C")
        track = np.zeros((len(rows), len(self._places)))
        _step_rows(self._addresses, rows, self._cursor, np.zeros(OUT_SIZE), self._places, track)
        return track


@kernel
def _step_rows(
    program: Ints, counts: Floats, cursor: Floats, out: Floats, places: Ints, track: Floats
) -> None:
    for row in range(len(counts)):
        run_step(program, counts[row], cursor, out)
        for column in range(len(places)):
            track[row, column] = out[places[column]]
