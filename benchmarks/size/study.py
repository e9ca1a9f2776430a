"""`spikeloop study` on a folder of 300 sessions, beside `info --check` on one of them.

Each is a copy of one simulated session of 96 channels, with 500 trials of the grid.
"""

import shutil
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness.launch import result_of
from benchmarks.harness.timing import print_table, race
from spikeloop import api

SESSIONS, TRIALS = 300, 500


def main():
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory, "sessions")
        folder.mkdir()
        first = folder / "0.mcap"
        api.simulate("grid", channels=96, trials=TRIALS).recording.save(first)
        for number in range(1, SESSIONS):
            shutil.copy(first, folder / f"{number}.mcap")
        assert len(result_of("study", folder)["sessions"]) == SESSIONS
        commands = {
            "`info --check` on one": ("info", first, "--check"),
            "`study`": ("study", folder),
            "`study -o`": ("study", folder, "-o", Path(directory, "study.html"), "--force"),
        }
        seconds = race({name: partial(result_of, *words) for name, words in commands.items()}, 3)
        minutes = result_of("info", first)["duration_s"] / 60
    one = next(iter(seconds.values()))
    rows = [[name, f"{s:.2f}", f"{s / one:.1f}×"] for name, s in seconds.items()]
    print_table([f"{SESSIONS} sessions of {minutes:.0f} minutes", "Seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
