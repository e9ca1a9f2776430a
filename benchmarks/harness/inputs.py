"""The models that the benchmarks measure, and input that several of them use."""

import struct
from pathlib import Path

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import calibrate
from spikeloop.lab.options import CalibrateOptions
from spikeloop.protocol.names import CONTROL
from spikeloop.protocol.recording import stretches
from spikeloop.protocol.signals import Voltage
from spikeloop.simulation.cortex.electrodes import Conditions, Electrodes
from spikeloop.simulation.recordings import SimulatedReaching

CLOCK_HZ = 30_000  # of a NEV file's stamps


def fit_offline(decoder, recordings, options=None, **spec):
    """Only the decoder that follows the hand, which is quick, and has no gain of its own."""
    return fit(FitSpec(decoder, options or {}, steers=False, **spec), recordings)


def fit_for_control(decoder, recordings, click=None, **options):
    return fit(FitSpec(decoder, options, purpose=CONTROL, click=click), recordings)


def calibrate_simulated(channels=192, array=0, seed=0, cortex="typical", day=0, **schedule):
    return calibrate(
        SimulatedRunner.on(channels, array, cortex, day), CalibrateOptions(**schedule), seed
    )


def write_nev(path: Path, spikes: int, channels: int, rate_hz: float, packet_bytes: int) -> None:
    sizes = (336 + 32 * channels, packet_bytes, CLOCK_HZ, CLOCK_HZ)
    date = (2024, 3, 2, 5, 12, 0, 0, 0)
    packet = np.dtype([("time", "<u4"), ("id", "<u2"), ("rest", "u1", packet_bytes - 6)])
    random, last = np.random.default_rng(0), 0.0
    with path.open("wb") as stream:
        stream.write(struct.pack("<8sBBH4I8H288xI", b"NEURALEV", 2, 3, 1, *sizes, *date, channels))
        for electrode in range(1, channels + 1):
            stream.write(struct.pack("<8sH2xH7xBH8x", b"NEUEVWAV", electrode, 250, 2, 48))
        for first in range(0, spikes, 100_000):
            packets = np.zeros(min(100_000, spikes - first), packet)
            ticks = last + random.exponential(CLOCK_HZ / channels / rate_hz, len(packets)).cumsum()
            packets["time"], last = ticks, ticks[-1]
            packets["id"] = random.integers(1, channels + 1, len(packets))
            stream.write(packets.tobytes())


def simulated_voltage(channels: int, seconds: int = 1) -> Voltage:
    block = next(stretches(SimulatedReaching(channels, seconds), seconds * SECOND))
    electrodes = Electrodes(channels, 0, 0, Conditions(artefacts_per_min=0))
    return electrodes.record(block.crossings, 0, block.end_ns)
