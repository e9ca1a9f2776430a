"""Simulated pedalling and models of it, made once for all the cycling tests."""

import functools

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.cortex.cycling import CyclingCortex
from spikeloop.simulation.recordings import UNITS, SimulatedCycling
from support import fitted_once
from . import fit_offline

CHANNELS = 192
DECODERS = ["cycling", "cycling-speed"]


@functools.cache
def training():
    return bin_recording(SimulatedCycling(CHANNELS, 110), MS)


@functools.cache
def held_out():
    return bin_recording(SimulatedCycling(CHANNELS, 45, seed=1), MS)


def fit(data, decoder="cycling", **options):
    return train_decoder(decoder, data, find_decoder(decoder).options(**options), units=UNITS)


@fitted_once
def model_of(decoder):
    if decoder == "cycling":
        return fit(training())
    return fit_offline(decoder, [Simulation(Setup("speed-tracking", 16, CHANNELS))])


def altered(model, **arrays):
    return Model(model.meta, {**model.arrays, **arrays})


def resting_minutes(minutes):
    """The counts of each minute in which the subject does nothing."""
    cortex, bins = CyclingCortex(CHANNELS, seed=2), 60_000
    for minute in range(minutes):
        fired = cortex.fire(np.zeros((bins // 5, 2)), np.zeros((bins // 5, 2)))
        counts = np.zeros((bins, CHANNELS), np.uint8)
        np.add.at(counts, (fired.t_ns // MS - minute * bins, fired.channel), 1)
        yield counts


def decode_counts(model, counts):
    return decode(model, Binned.of(counts, model.meta.bin_ns))
