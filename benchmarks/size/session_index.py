"""`spikeloop info` on ten minutes and on ten hours, and seeking with the mcap library.

The sessions have the daemon's five blocks a second, with 96 channels at 10 Hz. The commands
alternate. `--check` reads every chunk, and runs once.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from mcap.reader import make_reader

from benchmarks.harness.launch import result_of
from benchmarks.harness.timing import print_table, race
from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.recording import Block, RecordingInfo
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.signals import Crossings

CHANNELS, BLOCK_NS, SPIKES = 96, 200 * MS, 192
LENGTHS_S = {"Ten minutes": 600, "Ten hours": 36_000}


def write(path, seconds):
    """Returns the time that finishing took."""
    random = np.random.default_rng(0)
    with path.open("wb") as stream:
        writer = SessionWriter(stream.fileno(), RecordingInfo(channels=CHANNELS))
        for start_ns in range(0, seconds * SECOND, BLOCK_NS):
            t_ns = start_ns + np.sort(random.integers(0, BLOCK_NS, SPIKES))
            crossings = Crossings.of(t_ns, random.integers(0, CHANNELS, SPIKES))
            writer.add_block(Block(start_ns, start_ns + BLOCK_NS, crossings))
        return timed(writer.finish, seconds * SECOND, {})


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def read_last_second(path, seconds):
    with path.open("rb") as stream:
        found = make_reader(stream).iter_messages("block", starting_at=(seconds - 1) * SECOND)
        assert len(list(found)) == SECOND // BLOCK_NS


def main():
    with tempfile.TemporaryDirectory() as directory:
        paths = {name: Path(directory, f"{seconds}.mcap") for name, seconds in LENGTHS_S.items()}
        rows = {"Writing the index": [write(paths[name], s) for name, s in LENGTHS_S.items()]}
        infos = race({name: partial(result_of, "info", path) for name, path in paths.items()}, 7)
        rows["`info`"] = list(infos.values())
        rows["`info --check`"] = [timed(result_of, "info", p, "--check") for p in paths.values()]
        seeks = [timed(read_last_second, paths[name], s) for name, s in LENGTHS_S.items()]
        rows["The last second, by the mcap library"] = seeks
    table = [[name, f"{a:.3f}", f"{b:.3f}", f"{b / a:.2f}×"] for name, (a, b) in rows.items()]
    print_table(["Seconds", *LENGTHS_S, "Ratio"], table)


if __name__ == "__main__":
    main()
