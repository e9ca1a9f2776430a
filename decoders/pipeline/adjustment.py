"""What adaptation changes: a map from today's channels to the model's, and the velocity.

The decoder itself stays as it was fitted, so this serves every decoder.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays, expect_shapes

_PREFIX = "adjustment_"  # of an adjustment's arrays in a model
MAX_RATE_RATIO = 2.0  # the guard's limits follow a busier channel up to this factor


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A linear map of the decoder's input and velocity. With d = counts - mean, the decoder sees

        its training mean + weights ∘ d[sources] + from_factors · to_factors · d

    Its velocity v then becomes (1 - share) v + the low-passed readout · d - bias, before any gain.
    That part refits a network. Release 0.2.0 used it for every decoder, and alone had a bias.
    All values are exact in float32, in which a session stores them.
    """

    mean: Floats  # channels: today's counts per bin
    sources: Floats  # for each of the model's channels, today's; a permutation
    weights: Floats  # for each of the model's channels
    to_factors: Floats  # factors × channels
    from_factors: Floats  # channels × factors
    readout: Floats  # dims × channels, from counts per bin to units per second
    bias: Floats  # dims, in units per second
    mixing: Floats  # that share, and the low-pass's step per bin

    def __post_init__(self) -> None:
        for name, array in self._named().items():
            object.__setattr__(self, name, np.asarray(array, np.float32).astype(np.float64))

    @classmethod
    def of(cls, dims: int, *of_the_inputs: Floats) -> Self:
        """Make an adjustment that leaves the velocity alone, from the first five fields."""
        mean, sources, weights, to_factors, from_factors = of_the_inputs
        readout = np.zeros((dims, len(mean)))
        bias = np.zeros(dims)
        return cls(mean, sources, weights, to_factors, from_factors, readout, bias, np.zeros(2))

    def _named(self) -> dict[str, Floats]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def permutation(self) -> Ints:
        """`sources` as integers, to index today's channels with."""
        return self.sources.astype(np.int64)

    def check(self, channels: int, dims: int) -> None:
        """Raise ValueError unless this is safe for the step, which checks no bounds."""
        named = self._named()
        factors = len(self.to_factors)
        expect_shapes(named, mean=(channels,), sources=(channels,), weights=(channels,))
        expect_shapes(named, to_factors=(factors, channels), from_factors=(channels, factors))
        expect_shapes(named, readout=(dims, channels), bias=(dims,), mixing=(2,))
        if (np.sort(self.sources) != np.arange(channels)).any():
            raise ValueError("the adjustment is of other channels")
        if not all(np.isfinite(array).all() for array in named.values()) or self.mean.min() < 0:
            raise ValueError("the adjustment is not finite")
        if not ((self.mixing >= 0) & (self.mixing <= 1)).all():
            raise ValueError("the adjustment is unstable")

    def arrays(self) -> Arrays:
        """Its fields, under the names that they have in a model."""
        return {_PREFIX + name: array for name, array in self._named().items()}

    @classmethod
    def among(cls, arrays: Arrays) -> Self | None:
        """Find the adjustment among a model's arrays, if there is one. It is not checked."""
        if _PREFIX + "mean" not in arrays:
            return None
        return cls(*(arrays[_PREFIX + field.name] for field in fields(cls)))

    @cached_property
    def packed(self) -> bytes:
        return b"".join(array.astype("<f4").tobytes() for array in self._named().values())

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(self.packed).hexdigest()[:16]

    @classmethod
    def unpacked(cls, packed: bytes, channels: int, dims: int) -> Self:
        values = np.frombuffer(packed, "<f4").astype(np.float64)
        rows = values[: -dims - 2].reshape(-1, channels)
        bias = values[-dims - 2 : -2]
        mixing = values[-2:]
        to_factors, from_factors = np.split(rows[3:-dims], 2)
        from_factors = from_factors.reshape(channels, -1)
        adjustment = cls(
            rows[0], rows[1], rows[2], to_factors, from_factors, rows[-dims:], bias, mixing
        )
        adjustment.check(channels, dims)
        return adjustment

    def adjusted_statistics(self, arrays: Arrays) -> Arrays:
        """The model's `channel_statistics`, as today's channels should be judged. Uses no BLAS."""
        inverse = np.argsort(self.permutation)
        ratio = self.mean / np.maximum(arrays["mean_counts"][inverse], 1e-9)
        overall = self.mean.sum() / max(arrays["mean_counts"].sum(), 1e-9)
        busier = np.clip(ratio, 1, MAX_RATE_RATIO)
        return {
            "mean_counts": self.mean,
            "peak_rate_hz": arrays["peak_rate_hz"][inverse] * busier,
            "longest_silence_s": arrays["longest_silence_s"][inverse] / np.clip(ratio, 0.1, 1),
            "peak_total": arrays["peak_total"] * np.clip(overall, 1, MAX_RATE_RATIO),
            "channel_factors": arrays["channel_factors"][inverse],
            "channel_noise": arrays["channel_noise"][inverse],
        }
