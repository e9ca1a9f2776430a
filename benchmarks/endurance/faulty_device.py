"""The emulated raw Cerebus of faults.py, whose samples can be spoiled while it runs.

    python -m benchmarks.run faulty_device CHANNELS SEED SUBJECT_ENDPOINT LATE_FILE

Each line on its standard input is an artefact: a name, its seconds, and a seed. Each step that it
sends late is added to the file, so that its own delays can be told from the daemon's.
"""

import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from spikeloop.simulation.cortex.electrodes import UV_PER_UNIT, Conditions, Faults
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.driver import SteeredCortex
from spikeloop.simulation.emulators.cerebus import serve_cerebus
from spikeloop.simulation.emulators.pacing import SteeredPlayer, simulated_sampler
from spikeloop.simulation.options import CerebusOptions

CORTEX, RAIL, BANK = "typical", 32_764, 32
LATE_STEP = np.dtype([("due_s", float), ("sent_s", float)])
BEHIND_S = 0.015  # with a bin's wait, a device this late can pass `stale_ms`


def add_noise(rng, channels, rms_uv):
    def spoil(values):
        chosen = values[:, channels]
        noisy = chosen + rng.standard_normal(chosen.shape, np.float32) * (rms_uv / UV_PER_UNIT)
        values[:, channels] = noisy.clip(-RAIL, RAIL)

    return spoil


def hold_at(level, channels):
    def spoil(values):
        values[:, channels] = level

    return spoil


def spoiler(name, channels, rng):
    """A function that changes a step's samples × channels in place."""
    first = BANK * rng.integers(channels // BANK)
    few = rng.choice(channels, rng.integers(1, 9), replace=False)
    return {
        "saturation": hold_at(RAIL, slice(None)),
        "array-noise": add_noise(rng, slice(None), rng.uniform(20, 200)),
        "channel-noise": add_noise(rng, few, rng.uniform(20, 200)),
        "flat-bank": hold_at(0, slice(first, first + BANK)),
    }[name]


class SpoiledSampler:
    def __init__(self, channels, seed):
        self._clean, self._channels = simulated_sampler(channels, 0, seed, Conditions()), channels
        self._artefact = None, 0.0

    def __call__(self, step):
        voltage, (spoil, until_s) = self._clean(step), self._artefact
        if time.monotonic() < until_s:
            spoil(voltage.values)
        return voltage

    def obey(self, lines, stopping):
        for name, seconds, seed in map(str.split, lines):
            spoil = spoiler(name, self._channels, np.random.default_rng(int(seed)))
            self._artefact = spoil, time.monotonic() + float(seconds)
        stopping.set()


class TimedPlayer:
    def __init__(self, player, late_file):
        self._player, self._late_file = player, late_file

    def play(self, start_ns, zero_ns):
        with Path(self._late_file).open("ab", buffering=0) as file:
            for step in self._player.play(start_ns, zero_ns):
                yield step
                due_s, sent_s = (start_ns + step.end_ns) / 1e9, time.monotonic()
                if sent_s - due_s > BEHIND_S:
                    file.write(np.array((due_s, sent_s), LATE_STEP).tobytes())


def go_first():
    """A real device has a processor of its own. Linux may share the cores by session first."""
    os.setsid()
    os.nice(-20)
    with suppress(FileNotFoundError):
        Path("/proc/self/autogroup").write_text("-20")


def main(channels, seed, subject, late_file):
    go_first()
    sys.setswitchinterval(0.0002)  # as `spikeloop emulate` does
    cortex, stopping = Cortex(channels, 0, seed, 0, CORTEX), threading.Event()
    steered = SteeredCortex(cortex, Faults(Conditions(), channels, seed), subject)
    sampler = SpoiledSampler(channels, seed)
    threading.Thread(target=sampler.obey, args=(sys.stdin, stopping), daemon=True).start()
    player = TimedPlayer(SteeredPlayer(steered, None, stopping), late_file)
    serve_cerebus(player, channels, stopping, CerebusOptions(), sampler)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
