"""A recording served as one or more Cerebus devices."""

import itertools
import threading
import time
from contextlib import ExitStack

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Ints
from spikeloop.drivers.cerebus import wire
from spikeloop.protocol.voltage import Voltage
from .nsp import HOST, Nsp
from .pacing import Player, SteeredPlayer, Step
from .voltage import Sampler

_MOST_CHANNELS, _MOST_RAW_CHANNELS = 512, 480  # so that the list of a group fits a packet
_GROUP_1_KHZ = 2
_COUNTS_PER_UNIT = 100  # of position, in the analogue columns
_START_GRID_NS = 60 * SECOND  # the usual bin widths all divide it


def serve_cerebus(
    player: Player | SteeredPlayer,
    all_channels: int,
    stopping: threading.Event,
    *,
    protocol: str,
    gemini: bool,
    devices: int,
    port: int,
    host_port: int,
    delay_s: float,
    sampler: Sampler | None = None,
) -> dict[str, int]:
    """The channels are split evenly; each further device has its own clock, and ports 2 higher.

    With a `sampler` they send raw samples in place of spikes.
    """
    channels, spare = divmod(all_channels, devices)
    most = _MOST_RAW_CHANNELS if sampler else _MOST_CHANNELS
    if spare or channels > most:
        raise InputError(
            f"{all_channels} channels do not split evenly into {devices} device(s) of "
            f"at most {most}; change --devices"
        )
    raw_ids, sent = range(1, channels + 1) if sampler else (), 0
    with ExitStack() as cleanup:
        start_ns, served = time.monotonic_ns() + round(delay_s * SECOND), []
        for i in range(devices):
            device = Nsp(channels, protocol, gemini, port + 2 * i, host_port + 2 * i, raw_ids)
            cleanup.callback(device.close)
            # The recording starts on a bin's edge, so its counts come out as they went in.
            device.offset_ns += -(start_ns + device.offset_ns) % _START_GRID_NS + i * _START_GRID_NS
            device.unsent_from_ns = start_ns + device.offset_ns
            served.append(device)
        zero_ns = start_ns + served[0].offset_ns
        log.info("ready", address=HOST, port=port, host_port=host_port, zero_ns=zero_ns)
        stopping.wait(delay_s)
        zeros_ns = np.array([start_ns + device.offset_ns for device in served])
        for step in player.play(start_ns, zero_ns):
            if sampler:
                packets = _samples(served, zeros_ns, sampler(step))
            else:
                packets = _spikes(served[0], zeros_ns, step, channels)
            _send(served, zeros_ns, step, packets)
            sent += int(step.crossings.counts.sum())
        for device in served:  # let the last bins close
            device.unsent_from_ns += SECOND
        stopping.wait(0.2)
    return {"channels": all_channels, "events": sent}


def _samples(devices: list[Nsp], zeros_ns: Ints, voltage: Voltage) -> list[list[bytes]]:
    shares = zip(devices, zeros_ns, np.hsplit(voltage.values, len(devices)), strict=True)
    return [device.samples(voltage.t_ns + zero_ns, values) for device, zero_ns, values in shares]


def _spikes(device: Nsp, zeros_ns: Ints, step: Step, channels: int) -> list[list[bytes]]:
    """All devices' spikes are packed at once: NumPy's cost is in the calls, not in the rows."""
    t_ns, channel, counts = step.crossings
    rows = np.repeat(np.arange(len(t_ns)), counts)
    rows = rows[np.argsort(channel[rows] // channels, kind="stable")]
    owner, index = np.divmod(channel[rows].astype(np.int64), channels)
    spikes = device.spikes(t_ns[rows] + zeros_ns[owner], index + 1)
    edges = owner.searchsorted(np.arange(len(zeros_ns) + 1)).tolist()
    return [spikes[first:end] for first, end in itertools.pairwise(edges)]


def _send(devices: list[Nsp], zeros_ns: Ints, step: Step, packets: list[list[bytes]]) -> None:
    analog = (
        np.round(step.position * _COUNTS_PER_UNIT).clip(-32_768, 32_767).astype("<i2").tobytes()
    )
    ends_ns = zeros_ns + step.end_ns
    samples = devices[0].packets(wire.CONTINUOUS, _GROUP_1_KHZ, analog, ends_ns)
    for i, device in enumerate(devices):
        device.send([*packets[i], samples[i]])
        device.unsent_from_ns = int(ends_ns[i])
