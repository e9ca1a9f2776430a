"""A table of docs/results.md: velocity R² of `gated` and the linear decoders on a real array.

    python -m benchmarks.run decoders_table stevenson2011.mat

Each is fitted on the first 80 % of the recording, and scored on the rest.
"""

import sys

from benchmarks.harness.timing import print_table
from spikeloop import api

FITS = [
    *((name, {}) for name in ("gated", "wiener", "ole", "ndf", "pc-smooth", "kalman", "fit-kf")),
    ("ndf", {"history_ms": 250}),
    ("ndf", {"relabel": "hand"}),
    ("ndf", {"permute": 0}),
]


def main(path):
    recording, rows = api.read(path), []
    for decoder, options in FITS:
        model = api.fit(decoder, recording, options, split=0.8)
        flags = "".join(f" --{name.replace('_', '-')} {value}" for name, value in options.items())
        score = api.evaluate(model, recording, split=0.8).velocity_r2
        rows.append([f"`{decoder}{flags}`", f"{score:.2f}"])
    print_table(["Decoder", "Velocity R²"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
