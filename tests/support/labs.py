"""Recordings in the shapes that labs save, made from known numbers."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from spikeloop import api

CHANNELS = 24


class Truth(NamedTuple):
    counts: np.ndarray
    position: np.ndarray
    velocity: np.ndarray


def _fired(velocity, bin_s, random):
    tuning = np.random.default_rng(1).normal(size=(2, CHANNELS))
    return random.poisson(bin_s * (30 + 12 * velocity / velocity.std() @ tuning).clip(0))


def wandering(bins=2400, bin_s=0.05, seed=0):
    random = np.random.default_rng(seed)
    path = gaussian_filter1d(random.normal(size=(bins, 2)), max(0.3 / bin_s, 2), axis=0)
    position = 5 * path / path.std()
    velocity = np.gradient(position, bin_s, axis=0)
    return Truth(_fired(velocity, bin_s, random), position, velocity)


def reaches(trials=64, bins=26, bin_s=0.02, shuffled=True):
    """Out from the centre in eight directions. Each array is trials × time × the rest."""
    random = np.random.default_rng(2)
    angles = np.arange(trials) * 8 // trials * np.pi / 4 + random.normal(0, 0.06, trials)
    angles = random.permutation(angles) if shuffled else angles
    speed = (
        40
        * np.sin(np.pi * (np.arange(bins) + 0.5) / bins) ** 2
        * random.uniform(0.8, 1.2, (trials, 1))
    )
    velocity = speed[..., None] * np.column_stack([np.cos(angles), np.sin(angles)])[:, None]
    position = (velocity.cumsum(axis=1) - velocity / 2) * bin_s
    return Truth(_fired(velocity, bin_s, random), position, velocity)


def joined(truth):
    return Truth(*(np.concatenate(list(part)) for part in truth))


def spike_trains(counts, bin_s):
    """For each channel, times that lie within these bins."""
    random = np.random.default_rng(0)
    bins = (np.repeat(np.arange(len(counts)), column) for column in counts.T)
    return [np.sort((each + random.uniform(0.05, 0.95, len(each))) * bin_s) for each in bins]


def cells(items, *shape):
    """A MATLAB cell array."""
    result = np.empty(len(items), object)
    for index, item in enumerate(items):
        result[index] = item
    return result.reshape(shape or (1, -1))


def structs(rows):
    """A MATLAB struct array."""
    result = np.empty((1, len(rows)), [(field, object) for field in rows[0]])
    for index, row in enumerate(rows):
        result[0, index] = tuple(row.values())
    return result


def notes_of(recording):
    return recording.describe()["read_as"]


def warnings_of(recording):
    return " ".join(notes_of(recording).get("warnings", ()))


def assert_read(recording, truth, *signals, bin_ms=None, atol=1e-4):
    bins = api.bin(recording, bin_ms)
    np.testing.assert_array_equal(bins.counts[bins.valid], truth.counts)
    for name in signals:
        found = bins.signals[name][bins.valid]
        known = np.isfinite(found).all(axis=1)
        assert known.mean() > 0.9
        np.testing.assert_allclose(found[known], getattr(truth, name)[known], atol=atol)
    return bins
