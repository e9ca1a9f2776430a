"""What losing the ten most informative channels costs, and what taking them out wins back.

    python -m benchmarks.run bad_channels [RECORDING]

Each decoder is fitted on the first 80 % of the recording, on which the channels are also ranked,
and scored on the rest through the real-time loop, unguarded. The default is ten simulated minutes.
Then the same channels of a simulated array are killed under a live daemon, which is timed until
it has taken them all out.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import running_daemon
from benchmarks.harness.timing import print_table
from spikeloop.daemon.recording.playback import run_replay, script_with_model
from spikeloop.decoders.pipeline.offline import UNGUARDED
from spikeloop.lab.analysis.electrodes import rank_simulated, top_electrodes
from spikeloop.lab.analysis.evaluation import r_squared
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import open_recording
from spikeloop.protocol.client import Client
from spikeloop.simulation.cortex.electrodes import Conditions, WithFaults
from spikeloop.simulation.recordings import SimulatedReaching
from spikeloop.simulation.subjects.intent import IntentSender

SPLIT, LOST = 0.8, 10
CONFIG = """
model = "model"
autostart = true
[[source]]
driver = "simulator"
cortex = "ideal"
channels = 192
subject = "{subject}"
[channels]
remove_bad = true
"""


def score(model, recording, hidden=()):
    script = script_with_model(recording, model, masked=tuple(hidden), channels=UNGUARDED)
    decoded = np.concatenate(list(run_replay(script, recording.info)))["vel"]
    true = bin_recording(recording, model.meta.bin_ns).velocity()
    test = slice(int(SPLIT * len(true)), None)
    scores = r_squared(true[test], decoded[test, : model.meta.dims])
    return np.mean([value for value in scores if value is not None])


def recovery(name, recording):
    model = fit_offline(name, [recording], split=SPLIT)
    data = bin_recording(recording, model.meta.bin_ns)
    trained = int(SPLIT * len(data))
    dead = top_electrodes(data.take(slice(trained)), LOST)
    damaged = WithFaults(recording, Conditions(dead=dead, from_s=trained * data.bin_s))
    refitted = fit_offline(name, [WithFaults(recording, Conditions(dead=dead))], split=SPLIT)
    left_in, taken_out = score(model, damaged), score(model, damaged, dead)
    refit = score(refitted, damaged)
    scores = (f"{value:.2f}" for value in (score(model, recording), left_in, taken_out, refit))
    return [f"`{name}`", *scores, f"{100 * (taken_out - left_in) / (refit - left_in):.0f} %"]


def seconds_to_remove(directory):
    subject, best = f"ipc://{directory}/subject", sorted(rank_simulated(192)[:LOST].tolist())
    fit_offline("ndf", [SimulatedReaching(192, 120)]).save(directory / "model")
    with (
        running_daemon(directory / "rig.toml", CONFIG.format(subject=subject)) as (_, endpoints),
        Client(**endpoints) as client,
    ):
        array = IntentSender(subject)
        time.sleep(2)
        array.silence(best)
        started = time.monotonic()
        while client.status()["channel_health"]["removed"] != best:
            assert time.monotonic() < started + 60, "they were not taken out"
            time.sleep(0.02)
        array.close()
        return time.monotonic() - started, client.status()["skipped_bins"]


def main(path=None):
    recording = open_recording(Path(path)) if path else SimulatedReaching(192, 600)
    print_table(
        ["Velocity R²", "Intact", "Ten dead", "Taken out", "Refitted", "Share of a refit's gain"],
        [recovery(name, recording) for name in ("kalman", "ndf", "fit-kf", "wiener")],
    )
    with tempfile.TemporaryDirectory() as directory:
        seconds, skipped = seconds_to_remove(Path(directory))
    print(f"Live, simulated: taken out after {seconds:.1f} s, with {skipped} bins skipped")


if __name__ == "__main__":
    main(*sys.argv[1:])
