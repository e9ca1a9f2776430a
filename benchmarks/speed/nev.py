"""Reading a NEV file of a million spikes, against neo.

The file is synthetic: version 2.3, 96 channels at 20 Hz, 48-sample waveforms, in the page cache.
Each reader opens it and delivers the time of every spike with its channel; the two answers are
compared spike by spike. The figures are medians of alternating runs after a warm-up.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.inputs import CLOCK_HZ, write_nev
from benchmarks.harness.timing import print_table, race
from spikeloop.lab.importers import open_recording
from spikeloop.protocol.signals import Crossings

SPIKES, CHANNELS, RATE_HZ = 1_000_000, 96, 20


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
