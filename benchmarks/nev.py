"""Reading a NEV file of a million spikes, against neo.

The file is synthetic: version 2.3, 96 channels at 20 Hz, 48-sample waveforms, in the page cache.
Each reader opens it and delivers the time of every spike with its channel; the two answers are
compared spike by spike. The figures are medians of alternating runs after a warm-up.
"""

import struct
import tempfile
from pathlib import Path

import numpy as np

from spikeloop.lab.formats.importers import open_recording
from spikeloop.protocol.signals import Crossings
from timing import print_table, race

CLOCK_HZ = 30_000
SPIKES, CHANNELS, RATE_HZ = 1_000_000, 96, 20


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


def by_spikeloop(path: Path) -> Crossings:
    return Crossings.join([block.crossings for block in open_recording(path).blocks()])


def by_neo(path: Path) -> list[np.ndarray]:
    from neo.rawio import BlackrockRawIO

    reader = BlackrockRawIO(str(path.with_suffix("")))
    reader.parse_header()
    return [reader.get_spike_timestamps(0, 0, unit) for unit in range(CHANNELS)]


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "million.nev"
        write_nev(path, SPIKES, CHANNELS, RATE_HZ, packet_bytes=104)
        answers = {}
        seconds = race(
            {
                "spikeloop": lambda: answers.update(ours=by_spikeloop(path)),
                "neo": lambda: answers.update(neo=by_neo(path)),
            },
            rounds=2,
        )
        ours = answers["ours"]
        for channel, ticks in enumerate(answers["neo"]):
            expected_ns = ticks.astype(np.int64) * 10**9 // CLOCK_HZ
            np.testing.assert_array_equal(ours.t_ns[ours.channel == channel], expected_ns)
    rows = [(name, f"{s:.3f}", f"{seconds['neo'] / s:.0f}×") for name, s in seconds.items()]
    print_table(["NEV of a million spikes", "seconds", "speed against neo"], rows)


if __name__ == "__main__":
    main()
