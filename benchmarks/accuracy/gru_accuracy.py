"""The default `gru` on real recordings, beside one plain GRU and `wiener`.

    python -m benchmarks.run gru_accuracy [RECORDING...]

Each is fitted on the first 80 % of a recording, with seed 0, and scored on the rest. Then the ten
best channels read zero there, and the decoder is neither told nor guarded. The short recordings
are the last five minutes of the long ones.
"""

import sys
import time

from benchmarks.harness.launch import SHARED
from benchmarks.harness.timing import print_table
from spikeloop import api

PLAIN = {"embedding": 0, "learning_rate": 0.01, "weight_decay": 0.5, "window_s": 2.5}
PLAIN |= {"sigma_trial": 0.045, "sigma_electrode": 0.3, "sigma_offset": 0, "dropout": 0.3}
PLAIN |= {"electrode_loss": 0.05}
DECODERS = {"`wiener`": ("wiener", {}), "Plain GRU": ("gru", PLAIN), "`gru`": ("gru", {})}
RECORDINGS = {
    "stevenson2011": ("stevenson2011.mat", None),
    "stevenson2011-short": ("stevenson2011.mat", 300),
    "kording_s1": ("kording_s1.mat", None),
    "kording_s1-short": ("kording_s1.mat", 300),
    "degenhart2020": ("degenhart2020.npz", None),
}


def opened(file, seconds):
    recording = api.read(SHARED / "data" / file)
    if not seconds:
        return recording
    bins, last = api.bin(recording), slice(-round(seconds / recording.bin_s), None)
    moved = {"velocity": bins.velocity[last], "position": bins.position[last]}
    return api.Recording.from_arrays(
        bins.counts[last], bins.bin_s, **moved, trial=bins.segment[last]
    )


def row_for(name):
    recording, cells = opened(*RECORDINGS[name]), [name]
    for decoder, options in DECODERS.values():
        started = time.process_time()
        model = api.fit(decoder, recording, options, split=0.8)
        cpu_s = time.process_time() - started
        scores = (
            api.evaluate(model, recording, split=0.8, drop_top=n, guard=False) for n in (0, 10)
        )
        cells.append("{:.3f} / {:.3f}".format(*(score.velocity_r2 for score in scores)))
    chosen = model.describe()["options"]
    return [*cells, f"{chosen['steps']} steps, decay {chosen['weight_decay']:g}", f"{cpu_s:.0f}"]


if __name__ == "__main__":
    header = ["Velocity R²: intact / ten dead", *DECODERS, "`gru` chose", "Its CPU seconds"]
    print_table(header, [row_for(name) for name in sys.argv[1:] or RECORDINGS])
