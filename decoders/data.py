"""Binned counts with the behaviour that went with them: what decoders learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.names import BOTH, CROSSINGS, EVAL_MASK, POWER, Features
from spikeloop.protocol.thresholds import AllThresholds

LAST_SELECTION = "last_selection"  # a signal: when the task last reported one, in seconds

_CHUNK_ROWS = 1024  # converted to float at a time, so that they stay in the cache
_SETTLING_SHARE = 0.02  # of the bins; with more just after a break, the data is cut into trials
# A channel that fired once in training would otherwise look noiseless and get a huge weight.
_MIN_RATE_HZ = 1.0


@dataclass(frozen=True)
class Binned:
    """Counts per bin and behavioural signals. Every array has a row for each bin.

    Among the signals, `position`, `cursor` and `target` are in the recording's units, and
    `velocity` in units per second.
    """

    counts: NDArray[Any]  # bins × channels: unsigned, unless `features` has power
    bin_ns: int
    segment: Ints  # changes wherever a bin does not follow on from the one before
    valid: NDArray[np.bool_]  # False where the neural input was missing
    signals: dict[str, Floats] = field(default_factory=dict)  # bins × dims, NaN where unknown
    power: Floats | None = None  # bins × electrodes, as recorded: µV² if made from voltage
    features: Features = CROSSINGS  # of `counts`; with both, each electrode has two channels
    thresholds: AllThresholds = ()  # with which most of it was made
    starts_ns: Ints | None = None  # of each bin, on the timeline of its one recording

    @staticmethod
    def of(counts: NDArray[Any], bin_ns: int, **signals: Floats) -> "Binned":
        """Make one unbroken stretch, from counts of bins × channels and signals of bins × dims."""
        bins = len(counts)
        return Binned(counts, bin_ns, np.zeros(bins, np.int64), np.ones(bins, bool), signals)

    @staticmethod
    def join(parts: Sequence["Binned"]) -> "Binned":
        """Concatenate the parts, with a break between them. Keeps the signals that all have."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0] + [part.segment.max(initial=0) + 1 for part in parts])
        shared = set.intersection(*(set(part.signals) for part in parts))
        powers = [part.power for part in parts if part.power is not None]
        return Binned(
            np.concatenate([part.counts for part in parts]),
            parts[0].bin_ns,
            np.concatenate([part.segment + firsts[i] for i, part in enumerate(parts)]),
            np.concatenate([part.valid for part in parts]),
            {name: np.concatenate([part.signals[name] for part in parts]) for name in shared},
            np.concatenate(powers) if len(powers) == len(parts) else None,
            parts[0].features,
            parts[-1].thresholds,
        )

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def channels(self) -> int:
        return int(self.counts.shape[1])

    @property
    def counted(self) -> int:
        """How many of the channels, from the first, hold crossings."""
        return counted_among(self.channels, self.features)

    @property
    def bin_s(self) -> float:
        return self.bin_ns / SECOND

    @property
    def noise_floor(self) -> float:
        """The minimum count variance that a fit may assume for a channel."""
        return _MIN_RATE_HZ * self.bin_s

    def take(self, rows: Any) -> "Binned":
        """The bins at `rows`. A slice gives views of the arrays; indices or a mask give copies."""
        signals = {name: values[rows] for name, values in self.signals.items()}
        return replace(
            self,
            counts=self.counts[rows],
            segment=self.segment[rows],
            valid=self.valid[rows],
            signals=signals,
            power=None if self.power is None else self.power[rows],
            starts_ns=None if self.starts_ns is None else self.starts_ns[rows],
        )

    def valid_only(self) -> "Binned":
        """Drop the bins with missing input, and leave a break in their place."""
        if self.valid.all():
            return self
        return replace(self, segment=self.segment + np.cumsum(~self.valid)).take(self.valid)

    def segment_starts(self) -> Ints:
        """The first bin of each unbroken stretch, beginning with 0."""
        return np.flatnonzero(np.diff(self.segment, prepend=-1))

    def after_breaks(self) -> NDArray[np.bool_]:
        """For each bin, whether a break comes just before it. False for the very first."""
        return np.asarray(np.diff(self.segment, prepend=self.segment[:1]) != 0)

    def bins_since_break(self) -> Ints:
        """For each bin, how many of its stretch came before it: 0 where a stretch starts."""
        starts = self.segment_starts()
        return np.arange(len(self)) - np.repeat(starts, np.diff(starts, append=len(self)))

    def is_cut_into_trials(self, settling_bins: int) -> bool:
        """Whether so much of it lies this soon after a break that a fit must learn that too."""
        later = np.diff(self.segment_starts(), append=len(self))[1:]
        return bool(np.minimum(later, settling_bins).sum() > _SETTLING_SHARE * len(self))

    @property
    def has_movement(self) -> bool:
        return not self.signals.keys().isdisjoint({"position", "velocity", "cursor"})

    def as_values(self) -> "Binned":
        """Take the velocity, or else the position as it stands, for values that are no movement.

        They become the `velocity`, which every decoder learns. All that is of a cursor goes.
        """
        values = self.signals.get("velocity", self.signals.get("position"))
        if values is None:
            raise InputError(
                "the recording has no values to decode; give them as its velocity, as in "
                "`import --velocity NAME`"
            )
        mask = {name: signal for name, signal in self.signals.items() if name == EVAL_MASK}
        return replace(self, signals={"velocity": values, **mask})

    def position(self) -> Floats | None:
        """The hand's position, or the cursor's if no hand was recorded: bins × dims, in units."""
        return self.signals.get("position", self.signals.get("cursor"))

    def velocity(self) -> Floats:
        """The velocity as recorded, or else from the position: bins × dims, in units per second.

        NaN on and beside a 0 of any `eval_mask`.
        """
        mask = self.signals.get(EVAL_MASK)
        velocity = self._velocity()
        return velocity if mask is None else np.where(mask[:, :1] < 1, np.nan, velocity)

    def _velocity(self) -> Floats:
        """The unmasked velocity. Central differences never span a break."""
        if "velocity" in self.signals:
            return self.signals["velocity"]
        position = self.position()
        if position is None:
            raise InputError(
                "the recording has no position or velocity; import it with --position or "
                "--velocity, or record while the task sends behaviour"
            )
        velocity = np.full_like(position, np.nan)
        velocity[1:-1] = (position[2:] - position[:-2]) / (2 * self.bin_s)
        velocity[1:-1][self.segment[2:] != self.segment[:-2]] = np.nan
        return velocity

    def kinematics(self) -> Floats:
        """Position then velocity, bins × 2·dims. Position is zero if none was recorded."""
        position = self.position()
        velocity = self.velocity()
        return np.hstack([np.zeros_like(velocity) if position is None else position, velocity])

    def leading(self, lead_ms: float) -> "Binned":
        """Pair each bin with the behaviour `lead_ms` later, or NaN if a break came first."""
        if not (lead := round(lead_ms * MS / self.bin_ns)):
            return self
        unbroken = np.flatnonzero(self.segment[lead:] == self.segment[:-lead])
        signals = {name: np.full_like(values, np.nan) for name, values in self.signals.items()}
        for name, values in self.signals.items():
            signals[name][unbroken] = values[unbroken + lead]
        return replace(self, signals=signals)

    def informative_channels(self) -> Ints:
        """The ascending indices of the channels that vary, each duplicate only once."""
        varying = np.flatnonzero(self.counts.max(axis=0) > self.counts.min(axis=0))
        probe = np.random.default_rng(0).integers(1 << 20, size=len(self)).astype(np.float64)
        # Whole numbers below 2**53 sum exactly, so equal channels get equal fingerprints.
        fingerprints = sum(probe[rows] @ chunk for rows, chunk in float_chunks(self.counts))
        _, first = np.unique(np.asarray(fingerprints)[varying], return_index=True)
        if not len(first):
            raise InputError("no channel's counts ever change; check the thresholds and the source")
        return varying[np.sort(first)]


def counted_among(channels: int, features: Features) -> int:
    """Count the channels, from the first, that hold crossings and not power."""
    return {CROSSINGS: channels, POWER: 0, BOTH: channels // 2}[features]


def float_chunks(array: NDArray[Any]) -> Iterator[tuple[slice, Floats]]:
    """Yield the rows as float64 in chunks, since a whole copy would be eight times the counts.

    Each chunk overwrites the one before.
    """
    buffer = np.empty((min(_CHUNK_ROWS, len(array)), array.shape[1]))
    for start in range(0, len(array), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        chunk = buffer[: len(array) - start]
        chunk[:] = array[rows]
        yield rows, chunk


def covariance_of(counts: NDArray[Any], mean: Floats) -> Floats:
    """The covariance of `counts`, bins × channels, about `mean`. Divides by the number of bins."""
    total = np.zeros((len(mean), len(mean)))
    for _, chunk in float_chunks(counts):
        chunk -= mean
        total += chunk.T @ chunk
    return total / len(counts)


def finite_rows(values: Floats) -> NDArray[np.bool_]:
    """For each row of rows × columns, whether all of it is finite."""
    return np.asarray(np.isfinite(values).all(axis=1))


def runs(flags: NDArray[np.bool_]) -> Ints:
    """Find the runs of True in `flags`, as runs × 2: the first bin, and the bin after the last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def varies(values: Floats) -> NDArray[np.bool_]:
    """For each column of rows × columns, whether it moves by more than rounding error."""
    return np.asarray(np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0))


def low_pass(values: Floats, kept: float, delay: int = 0) -> Floats:
    """Filter each column from rest: yₜ = kept · yₜ₋₁ + (1 - kept) · xₜ₋delay, in rows."""
    from scipy.signal import lfilter  # slow to import

    return np.asarray(lfilter([0.0] * delay + [1 - kept], [1, -kept], values, axis=0))
