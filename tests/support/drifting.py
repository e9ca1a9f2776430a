"""Recordings whose channels change halfway through."""

from dataclasses import replace

import numpy as np

from spikeloop import api
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder, recorded
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.lab.analysis.evaluation import mean_r_squared
from . import fit_offline


def disturbed(data, seed, first):
    """From bin `first` on, with the channels that were moved and those that were silenced."""
    rng, counts = np.random.default_rng(seed), data.counts.astype(np.int64)
    later, mean = counts[first:], counts.mean(axis=0)
    active = rng.permutation(np.flatnonzero(mean / data.bin_s > 1))
    silent, moved, _ = np.split(active, [round(0.05 * len(active)), round(0.25 * len(active))])
    later += rng.poisson(mean * rng.uniform(0, 0.5, len(mean)), later.shape)
    later[:, moved], later[:, silent] = later[:, np.roll(moved, 1)], 0
    return replace(data, counts=counts), moved, silent


def adapted_run(model, data, method):
    """The decoded velocity, and what ran it."""
    adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, method)
    return adapting.steps(recorded(data, model.meta.dims)).velocity, adapting


def last_quarter(model, data, method):
    scored = slice(3 * len(data) // 4, None)
    return mean_r_squared(data.velocity()[scored], adapted_run(model, data, method)[0][scored])


def fitted_to(decoder, data):
    """What a plain fit on these bins gives for recordings."""
    recording = api.Recording.from_arrays(
        data.counts, data.bin_s, position=data.position(), velocity=data.velocity(), continuous=True
    )
    return fit_offline(decoder, [recording._source])
