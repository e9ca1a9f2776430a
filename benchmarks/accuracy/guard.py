"""What a rig's faults do to the cursor, without the guard and with it.

    python -m benchmarks.run guard stevenson2011.mat

Each decoder is fitted on the first 80 % of the recording. A fault is then laid over the real counts
of the next minute, from its tenth second on. The recording's positions must be in metres.
"""

import sys

import numpy as np

from benchmarks.harness.timing import print_table
from spikeloop import api

SPLIT, SECONDS, START_S, NOISE_HZ = 0.8, 60, 10, 1000


def faults(model, bins):
    first, start = int(SPLIT * len(bins.counts)), round(START_S / bins.bin_s)
    minute = slice(first, first + round(SECONDS / bins.bin_s))
    clean, true = bins.counts[minute].astype(float), bins.velocity[minute][start:, :2]
    second, noise = round(1 / bins.bin_s), NOISE_HZ * bins.bin_s

    def decode(guard, value=0.0, channels=slice(0), length=None):
        counts = clean.copy()
        counts[start : length and start + length, channels] = value
        return model.decode(counts, guard=guard).velocity[start:, :2]

    def speed(velocity):
        return 100 * np.linalg.norm(velocity, axis=-1)

    def r_squared(velocity):
        return f"{1 - ((velocity - true) ** 2).mean() / true.var():.2f}"

    def row(guard):
        usual, every = decode(guard), slice(None)
        artefact = decode(guard, noise, every, max(round(0.05 / bins.bin_s), 1))
        noisy = (decode(guard, noise, channel, second) for channel in range(clean.shape[1]))
        doubled = decode(guard, 2 * clean[start:], every)
        return {
            "No fault: R²": r_squared(usual),
            "All channels silent: steady cm/s": f"{speed(decode(guard, 0, every))[-1]:.0f}",
            "Half of them silent: R²": r_squared(decode(guard, 0, slice(clean.shape[1] // 2))),
            "All at 1 kHz for 50 ms: peak cm/s": f"{speed(artefact[:second]).max():.0f}",
            "One at 1 kHz for 1 s, the worst: cm/s added": (
                f"{max(speed(each - usual).max() for each in noisy):.0f}"
            ),
            "Every count doubled: bias in cm/s": f"{speed((doubled - true).mean(axis=0)):.0f}",
        }

    unguarded, guarded = row(False), row(True)
    return {fault: f"{unguarded[fault]} → {guarded[fault]}" for fault in guarded}


def main(path):
    recording, names = api.read(path), ("kalman", "ndf", "wiener")
    columns = [faults(api.fit(name, recording, split=SPLIT), api.bin(recording)) for name in names]
    print_table(
        ["Unguarded → guarded", *(f"`{name}`" for name in names)],
        [[fault, *(column[fault] for column in columns)] for fault in columns[0]],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
