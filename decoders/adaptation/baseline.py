"""What adaptation starts from: the model's channels in training, seen in windows of 100 ms.

A model's `Encoding` says how its channels responded to the subject:

    y = mean + tuning · (x - usual) + noise      y: a window's counts per bin

x is a *label*: the push along each dimension, and then its magnitude, the click and rest. All of
them are 1 when full.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Ints
from ..base import HAND_LAG_MS, Arrays, expect_shapes
from ..click.fitting import UNKNOWN, label_states
from ..click.step import CLICKING, MOVING, RESTING
from ..data import Binned, finite_rows
from ..intention import has_hand, labelled
from ..linear.encoding import FULL_PUSH_QUANTILE, shared_factors, window_means, with_magnitude
from ..pipeline.features import FACTOR_WINDOW_S, as_inputs
from ..pipeline.kernels import run_step
from ..pipeline.model import Model
from ..pipeline.program import MAGNITUDE as OUT_MAGNITUDE
from ..pipeline.program import OUT_SIZE, POSITIONS, VELOCITIES
from ..validation_trace import ValidationTrace, stored_validation_trace

WINDOW_S = FACTOR_WINDOW_S  # so that windows compare with a model's channel statistics
TICK_S = 1.0  # adaptation takes in this many seconds of bins at a time

# A label's last columns.
MAGNITUDE = -3
CLICK = -2
REST = -1
FACTORS = 16  # of the shared noise

# The names of an encoding's arrays in a model, in the order of its fields.
_KEYS = ("encoding_tuning", "encoding_usual", "encoding_doubt", "encoding_factors")
_UNSEEN_VARIANCE = 0.01  # of a tuning that the training did not show, in squared z-scores
# A fit is worth no more than this of today's steering. Tuning differs between hand and cursor.
_MAX_STEERED_S = 120.0
_MAX_BY_HAND_S = 20.0
_MAX_WINDOWS = 6000  # used from each day, the latest
_GUESSED_VARIANCE = 0.3  # the error variance of a guessed tuning, as a share of its mean square
_USUAL_MAGNITUDE = 0.5  # the mean push that a guessed encoding assumes

_RESPONSE_S = 0.5  # for which the decoder is probed with each channel
_STATES = 6  # random states over which a network's response is averaged
_NUDGE = 0.5  # the size of a probe, in the channel's standard deviations
_FULL_PUSH_OF_PEAK = 0.4  # a full push's share of the peak speed, if no trace shows it
_REACH_S = 0.4  # a reach takes this long at a full push, if the training had no targets


class BinBatch(NamedTuple):
    """Consecutive bins of input, with what the task showed in each."""

    counts: NDArray[Any]  # rows × channels, per bin
    usable: NDArray[np.bool_]  # False if stale, blanked, held or faulted
    steered: NDArray[np.bool_]  # whether the subject was watching a cursor that the daemon moved
    cursor: Floats  # rows × dims, in units, NaN where unknown
    target: Floats  # likewise
    selected: NDArray[np.bool_]  # whether a selection was made in the row
    clicked: NDArray[np.bool_]  # whether the decoder made it

    @staticmethod
    def unprompted(counts: NDArray[Any], usable: NDArray[np.bool_], dims: int) -> "BinBatch":
        """Make a batch with no task. `counts` is rows × channels, with a `usable` for each row."""
        never = np.zeros(len(counts), bool)
        nowhere = np.full((len(counts), dims), np.nan)
        return BinBatch(counts, usable, never, nowhere, nowhere, never, never)

    @staticmethod
    def join(parts: Sequence["BinBatch"]) -> "BinBatch":
        return BinBatch(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> "BinBatch":
        return BinBatch(*(column[rows] for column in self))


def window_bins(bin_s: float) -> int:
    return max(round(WINDOW_S / bin_s), 1)


def all_in_window(flags: NDArray[np.bool_], width: int) -> NDArray[np.bool_]:
    """For each window of `width` bins, whether all of them have the flag."""
    return np.asarray(flags.reshape(-1, width).all(axis=1))


def windows_in(seconds: float) -> int:
    return round(seconds / WINDOW_S)


class Encoding(NamedTuple):
    """How the channels responded to the labels in training."""

    tuning: Floats  # channels × labels, in counts per bin
    usual: Floats  # the label behind the model's mean counts
    covariance: Floats  # labels × labels: of a channel's tuning, in squared z-scores
    factors: Floats  # channels × FACTORS: the shared noise, in z-scores

    @property
    def from_rest(self) -> Floats:
        """The usual label, less that of rest."""
        return np.asarray(self.usual - np.eye(len(self.usual))[REST])

    def arrays(self) -> Arrays:
        return dict(zip(_KEYS, self, strict=True))

    @classmethod
    def among(cls, arrays: Arrays) -> Self | None:
        """Find the encoding among a model's arrays, if there is one, and check its shapes."""
        if _KEYS[0] not in arrays:
            return None
        found = cls(*(arrays[key] for key in _KEYS))
        channels = len(arrays["mean_counts"])
        labels = found.usual.size
        shapes = {"tuning": (channels, labels), "covariance": (labels, labels)}
        expect_shapes(found._asdict(), **shapes, factors=(channels, FACTORS))
        return found

    @classmethod
    def guessed(cls, to_pushes: Floats, std: Floats, loadings: Floats) -> Self:
        """Guess an encoding from the tuning to pushes, and the loadings of all shared activity."""
        tuning = np.pad(to_pushes, ((0, 0), (0, -MAGNITUDE)))
        usual = np.zeros(tuning.shape[1])
        usual[MAGNITUDE] = _USUAL_MAGNITUDE
        signal = to_pushes / std[:, None]
        variances = np.full(len(usual), (signal**2).mean())
        variances[:MAGNITUDE] *= _GUESSED_VARIANCE
        variances[REST] = _UNSEEN_VARIANCE
        noise = loadings - signal @ np.linalg.lstsq(signal, loadings, rcond=None)[0]
        return cls(tuning, usual, np.diag(variances), padded(noise))


def padded(factors: Floats) -> Floats:
    """Pad channels × factors with zeros, to FACTORS columns."""
    return np.pad(factors, ((0, 0), (0, FACTORS - factors.shape[1])))


def labelled_windows(model: Model, day: Binned) -> tuple[Floats, Floats]:
    """The latest windows of a recording whose label is known: the model's inputs, and the label."""
    day = as_inputs(day, model.meta.features, model.arrays).valid_only()
    steered = model.meta.options.get("relabel") == "cursor" or not has_hand(day)
    radius = model.meta.options.get("target_radius")
    intended = labelled(day, "cursor", radius) if steered else labelled(day, lead_ms=HAND_LAG_MS)
    labels = np.pad(with_magnitude(intended.velocity()), ((0, 0), (0, 2)))
    speeds = np.linalg.norm(labels[:, :MAGNITUDE], axis=1)
    labels[:, :MAGNITUDE] *= (labels[:, MAGNITUDE] / np.maximum(speeds, 1e-300))[:, None]
    if click := model.click_decoder:
        states = np.roll(label_states(day)[0], round(click.lag_ms / 1000 / day.bin_s))
        labels[:, CLICK] = np.where(states == UNKNOWN, np.nan, states == CLICKING)
        labels[:, REST] = states == RESTING
    width = window_bins(day.bin_s)
    counts = window_means(day.counts, width)
    labels = window_means(labels, width)
    rows = np.flatnonzero(finite_rows(labels))[-_MAX_WINDOWS:]
    return counts[rows], labels[rows]


def fit_encoding(model: Model, days: Iterable[Binned], std: Floats) -> Encoding | None:
    """Regress the counts on the labels, each day about its own mean. None if labels are too few."""
    labels = model.meta.dims - MAGNITUDE
    gram = np.zeros((labels, labels))
    moments = np.zeros((labels, len(std)))
    sums = np.zeros(labels + len(std))
    windows = 0
    for day in days:
        counts, intended = labelled_windows(model, day)
        if len(intended) > 2 * labels:
            x = intended - intended.mean(axis=0)
            y = (counts - counts.mean(axis=0)) / std
            gram += x.T @ x
            moments += x.T @ y
            sums += np.append(intended.sum(axis=0), counts.sum(axis=0))
            windows += len(x)
    if not windows:
        return None
    # The tuning is drawn toward zero by as much as is noise, so it promises only what holds.
    errors = np.linalg.inv(gram + np.eye(labels))
    variances = ((errors @ moments) ** 2).mean(axis=1) - errors.diagonal()
    if model.click_decoder:  # it comes with a weak push, and is hard to tell from that
        variances[CLICK] = max(variances[CLICK], variances[:MAGNITUDE].mean())
    prior = np.diag(1 / np.maximum(variances, _UNSEEN_VARIANCE))
    tuning = np.linalg.solve(gram + prior, moments).T
    steered = model.meta.options.get("relabel") == "cursor"
    weight = min(windows_in(_MAX_STEERED_S if steered else _MAX_BY_HAND_S) / windows, 1.0)
    usual, mean = np.split(sums / windows, [labels])
    factors = padded(shared_factors(y - x @ tuning.T, FACTORS))
    unlabelled = (model.arrays["mean_counts"] - mean) / std
    usual = usual + np.linalg.solve(tuning.T @ tuning + np.eye(labels), tuning.T @ unlabelled)
    return Encoding(tuning * std[:, None], usual, np.linalg.inv(weight * gram + prior), factors)


class TrainingBaseline:
    """A model's channels and its decoder's responses to them, as they were in training.

    `mean`, `std` and `noise` have a value for each channel. `std` is of a window's mean, in counts
    per bin, and `noise` is the share of the variance that the factors leave. `loadings` is
    channels × factors, in z-scores.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.mean = model.arrays["mean_counts"]
        self.dims = model.meta.dims
        factors = model.arrays["channel_factors"]
        noise = model.arrays["channel_noise"]
        self.std = np.sqrt((factors**2).sum(axis=1) + noise)
        self.loadings = factors[:, : max(factors.any(axis=0).sum(), 1)] / self.std[:, None]
        self.noise = noise / self.std**2
        self.min_std = model.bin_s / math.sqrt(WINDOW_S)  # that of a channel at 1 Hz

    @cached_property
    def _probed(self) -> tuple[Floats, bool]:
        """The decoder's response, outputs × channels, to a lasting rise of one count.

        Also whether that is the same in any state. A network's response is averaged over several.
        """
        rng = np.random.default_rng(0)
        first = self._response(rng)
        second = self._response(rng)
        if np.allclose(first, second, atol=1e-3 * np.abs(first).max()):
            return first, True
        total = sum((self._response(rng) for _ in range(_STATES - 2)), first + second)
        return total / _STATES, False

    @property
    def is_linear(self) -> bool:
        return self._probed[1]

    def _response(self, rng: np.random.Generator) -> Floats:
        probe = Probe(self.model)
        bins = max(round(_RESPONSE_S / self.model.bin_s), 2)
        rates = self.mean + self.std * (self.loadings @ rng.normal(size=self.loadings.shape[1]))
        earlier, counts = rng.poisson(rates.clip(0, 1e4), (2, bins, len(rates))).astype(np.float64)
        response = np.zeros((probe.outputs(earlier).shape[1], len(rates)))
        settled = probe.memory.copy()
        for channel, nudge in enumerate(_NUDGE * self.std):
            for step in (nudge, -nudge):
                probe.memory[:] = settled
                nudged = counts.copy()
                nudged[:, channel] += step
                response[:, channel] += probe.outputs(nudged)[bins // 3 :].mean(axis=0) / 2 / step
        return response

    @cached_property
    def readouts(self) -> Floats:
        """The refittable part of the decoder: outputs × channels, from counts per bin.

        The velocity comes first. Any magnitude and the evidence for a click and for rest follow,
        if the model knows how they responded to the subject.
        """
        probed = self._probed[0]
        if not Encoding.among(self.model.arrays):
            return probed[: self.dims]
        if not (click := self.model.click_decoder):
            return probed
        weights = self.model.arrays["click_weights"]
        states = [CLICKING, RESTING] if click.idle else [CLICKING]
        return np.vstack([probed, weights[states] - weights[MOVING]])

    @cached_property
    def patterns(self) -> Floats:
        """The likeliest counts per bin behind a unit of each output alone: channels × outputs."""
        sizes = np.linalg.norm(self.readouts * self.std, axis=1) + 1e-300
        weights = (self.readouts * self.std).T / sizes
        moved = self.loadings @ (self.loadings.T @ weights) + self.noise[:, None] * weights
        unmixed = moved @ np.linalg.pinv(weights.T @ moved, 1e-6)
        return np.asarray(self.std[:, None] * unmixed / sizes)

    @cached_property
    def encoding(self) -> Encoding:
        """The model's stored encoding, or else the one that its decoder implies."""
        if stored := Encoding.among(self.model.arrays):
            return stored
        return Encoding.guessed(self.patterns * self.full_speed, self.std, self.loadings)

    @cached_property
    def _trace(self) -> ValidationTrace | None:
        record = stored_validation_trace(self.model)
        return None if record is None else ValidationTrace.of(record)

    @cached_property
    def full_speed(self) -> float:
        """What the decoder gave for a brisk movement, in units per second."""
        usual = _FULL_PUSH_OF_PEAK * self.model.meta.peak_speed
        if not self._trace:
            return usual
        intended = self._trace.intended
        decoded = self._trace.decoded
        gain = max((intended * decoded).sum(), 0.0) / max((intended**2).sum(), 1e-300)
        full_push = np.quantile(np.linalg.norm(intended, axis=1), FULL_PUSH_QUANTILE)
        return float(gain * full_push) or usual

    @cached_property
    def reach(self) -> float:
        """The usual step between targets, in units."""
        seen = float(np.median(self._trace.reach)) if self._trace else 0.0
        return seen or _REACH_S * self.full_speed


class Probe:
    """A run of the bare decoder that moves nothing: its cursor stays at the centre."""

    def __init__(self, model: Model, places: Sequence[int] = ()) -> None:
        """`places` are those of the step's `out` to give. Default: what steers the cursor."""
        self._program = model.program()
        self.memory = self._program.memory
        self._addresses = np.array(self._program.addresses)
        self._cursor = np.zeros(MAX_DIMS)
        self._cursor[: model.meta.dims] = model.meta.center
        steering = (VELOCITIES if model.meta.blend else POSITIONS)[: model.meta.dims]
        magnitude = [OUT_MAGNITUDE] if model.decoder.gated else []
        self._places = np.array(places or steering + magnitude)

    def outputs(self, counts: NDArray[Any]) -> Floats:
        """Decode each bin of `counts`. The state carries on."""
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
