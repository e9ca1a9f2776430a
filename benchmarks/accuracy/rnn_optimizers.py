"""AdamW against Hessian-free on a real recording, for docs/results.md.

    python -m benchmarks.run rnn_optimizers stevenson2011.mat

It fits on the first 68 % and scores the next 12 %, so the last 20 % stays unseen. Times are CPU
seconds, compilation included.
"""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.timing import print_table
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.evaluation import r_squared
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import open_recording

FITTED, SCORED = 0.68, 0.8
STEPS = {"adamw": 2000, "hessian-free": 200}


def row(data, decoder, optimizer):
    options = find_decoder(decoder).options(optimizer=optimizer, steps=STEPS[optimizer])
    first, data = int(FITTED * len(data)), data.take(slice(int(SCORED * len(data))))
    started = time.process_time()
    model = train_decoder(decoder, data.take(slice(first)), options)
    seconds = time.process_time() - started
    by_dim = r_squared(data.velocity()[first:], decode(model, data).velocity[first:])
    score = np.mean([r2 for r2 in by_dim if r2 is not None])
    return [f"`{decoder}`", f"`{optimizer}`", options.steps, f"{seconds:.0f}", f"{score:.3f}"]


def main(path, *decoders):
    recording = open_recording(Path(path))
    data = bin_recording(recording, recording.info.resolution_ns or 20_000_000)
    rows = [row(data, decoder, name) for decoder in decoders or ["mrnn"] for name in STEPS]
    print_table(["Decoder", "Optimiser", "Steps", "CPU s", "Velocity R²"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
