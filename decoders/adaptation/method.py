"""What the methods share: the knowledge that each revises a part of, and their interface."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays
from .reference import Reference

if TYPE_CHECKING:
    from .history import History

_PREFIX = "knowledge_"  # of its arrays in a model


@dataclass(frozen=True)
class Knowledge:
    """Of the array as it is now. A saved model keeps it, so that learning goes on from there.

    Rows are today's channels, except where they are said to be the model's.
    """

    mean: Floats  # channels, in counts per bin
    spread: Floats  # channels: the standard deviation of a window's mean, in counts per bin
    sources: Floats  # for each of the model's channels, today's
    kept: Floats  # for each of the model's: how far its source still is that channel, 0 to 1
    loadings: Floats  # channels × factors, in spreads
    tuning: Floats  # the model's channels × dims, in spreads for a full push; zero until learned
    readout: Floats  # dims × channels, from counts to velocity; zero until learned
    replaced: Floats  # one number: the share of the decoder's velocity that it stands in for
    bias: Floats  # dims, in units per second
    usual_activity: Floats  # one number: see `History`

    @classmethod
    def of(cls, reference: Reference, arrays: Arrays) -> Self:
        """As in training, but for what `arrays` hold."""
        channels, dims = len(reference.mean), reference.model.meta.dims
        first = cls(
            mean=reference.mean,
            spread=reference.spread,
            sources=np.arange(channels, dtype=np.float64),
            kept=np.ones(channels),
            loadings=reference.loadings,
            tuning=np.zeros((channels, dims)),
            readout=np.zeros((dims, channels)),
            replaced=np.zeros(1),
            bias=np.zeros(dims),
            usual_activity=np.array([reference.activity]),
        )
        stored = [arrays.get(name, array) for name, array in first.arrays().items()]
        fits = [a.shape for a in stored] == [a.shape for a in first.arrays().values()]
        return cls(*stored) if fits and sorted(stored[2]) == list(range(channels)) else first

    def arrays(self) -> Arrays:
        """Its fields, under the names by which `of` finds them in a model."""
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def order(self) -> Ints:
        """`sources` as integers, to index today's channels with."""
        return self.sources.astype(np.int64)

    def standardized(self, counts: Floats) -> Floats:
        """Windows × channels, from counts per bin to spreads about the mean."""
        return np.asarray((counts - self.mean) / self.spread)


class Method(Protocol):
    def __call__(self, known: Knowledge, history: "History", reference: Reference) -> Knowledge:
        """Revise a part of the knowledge, or return it as it is for want of evidence."""


def factor_posterior(loadings: Floats, noise: Floats) -> Floats:
    """Factors × channels: Λᵀ(ΛΛᵀ + Ψ)⁻¹, which gives the factors' mean from the channels.

    Λ is `loadings`, channels × factors, and `noise` is the diagonal of Ψ.
    """
    weighted = loadings.T / noise
    return np.linalg.solve(np.eye(len(weighted)) + weighted @ loadings, weighted)


def private_share(loadings: Floats) -> Floats:
    """Each channel's variance that the factors leave, from channels × factors in spreads."""
    return np.asarray(np.maximum(1 - (loadings**2).sum(axis=1), 0.1))
