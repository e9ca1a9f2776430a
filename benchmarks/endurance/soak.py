"""A long run at 192 simulated channels and 1 ms, with all that a day on the rig throws at it.

    python -m benchmarks.run soak [MINUTES]

While the daemon records, an operator asks for the status 20 times a second and swaps, shadows or
promotes a model every 2 s, and a task sends behaviour at 60 Hz. A subscriber in a process of its
own counts the commands. The idle daemon has the same subscriber and goes once through the same
decoders, with no recording and no other requests. It runs before and after, as does `spikeloop
doctor`'s measure of the machine's wake-up jitter.
Latency runs from the moment a bin could close until `zmq_send` returned.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import SPIKELOOP, running_daemon
from benchmarks.harness.timing import print_table
from spikeloop.daemon.config import Realtime
from spikeloop.daemon.realtime.placement import Placement
from spikeloop.deploy.doctor import wake_up_jitter_us
from spikeloop.protocol.client import Client
from spikeloop.simulation.recordings import SimulatedReaching

CONFIG = """
model = "ndf"
autostart = true
state = "{name}.state"
[[source]]
driver = "simulator"
cortex = "ideal"
channels = 192
[record]
enabled = {record}
"""
SUBSCRIBER = """
import sys
from spikeloop.protocol.client import Client
with Client(sys.argv[1], every=True) as client:
    client.wait(60)
    while client.wait(5):
        pass
print(client.missed)
"""


@contextmanager
def running(directory, name, record, results):
    config = CONFIG.format(name=name, record=str(record).lower())
    with running_daemon(directory / f"{name}.toml", config) as (daemon, endpoints):
        subscriber = subprocess.Popen(
            [sys.executable, "-c", SUBSCRIBER, endpoints["commands"]], stdout=subprocess.PIPE
        )
        yield daemon, endpoints
    results[name] = daemon.final | {"missed": int(subscriber.communicate()[0])}


def resident_mib(process):
    return (
        int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


def fit_models(directory):
    models = {decoder: directory / decoder for decoder in ("ndf", "kalman", "wiener")}
    for decoder, path in models.items():
        fit_offline(decoder, [SimulatedReaching(192, 20)], bin_ms=1).save(path)
    return models


def decoder_changes(client, models):
    return [
        lambda: client.load(models["kalman"]),
        lambda: client.load(models["wiener"], shadow=True),
        client.promote,
        client.drop_shadow,
        lambda: client.load(models["ndf"]),
    ]


def work(client, daemon, changes, seconds):
    """Returns the memory in use at each change of decoder."""
    started, memory_mib = time.monotonic(), []
    for frame in range(round(seconds * 60)):
        time.sleep(max(0, started + frame / 60 - time.monotonic()))
        client.send_behavior(cursor=client.latest().pos, target=(8, 0), trial=frame // 120)
        if frame % 3 == 0:
            client.status()
        if frame % 120 == 0:
            next(changes)()
            memory_mib.append(resident_mib(daemon))
    return memory_mib


def main(minutes=30.0):
    results, jitter_us = {}, {}
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        models = fit_models(directory)

        def rest(name):
            placement = Placement(Realtime())
            with placement.avoiding_loop_core():
                jitter_us[name] = wake_up_jitter_us(placement, minutes / 3)
            with (
                running(directory, name, False, results) as (_, endpoints),
                Client(None, control=endpoints["control"], timeout_s=30) as client,
            ):
                for change in decoder_changes(client, models):
                    change()
                    time.sleep(max(minutes / 5, 2))

        rest("before")
        with (
            running(directory, "soak", True, results) as (daemon, endpoints),
            Client(**endpoints, timeout_s=30) as client,
        ):
            changes = itertools.cycle(decoder_changes(client, models))
            memory_mib = work(client, daemon, changes, minutes * 60)
        rest("after")
        soak = results["soak"]
        verify = [*SPIKELOOP, "replay", soak["recorder"]["path"], "--verify", "--json"]
        verdict = json.loads(subprocess.run(verify, stdout=subprocess.PIPE, check=False).stdout)
        session_mb = Path(soak["recorder"]["path"]).stat().st_size / 1e6

    print_table(
        ["Latency, µs", *soak["latency_us"]],
        [
            [f"Soak, {minutes:g} min", *soak["latency_us"].values()],
            *(
                [f"Idle daemon, {when}", *results[when]["latency_us"].values()]
                for when in jitter_us
            ),
            *([f"Machine's wake-up, {when}", *jitter_us[when].values()] for when in jitter_us),
        ],
    )
    idle_us = np.mean([results[when]["latency_us"]["p50"] for when in jitter_us])
    thirds = [f"{np.median(part):.0f}" for part in np.array_split(memory_mib, 3)]
    print_table(
        ["During the soak", ""],
        [
            ["Median latency against idle", f"{soak['latency_us']['p50'] / idle_us:.2f}×"],
            [
                "Bins sent, and replayed bit for bit",
                f"{soak['bins']:,}, {verdict['bins'] - verdict['mismatches']:,}",
            ],
            [
                "Bins skipped, and missed by the subscriber",
                f"{soak['skipped_bins']}, {soak['missed']}",
            ],
            ["Bins late, and stale", f"{soak['missed_deadlines']}, {soak['stale_bins']}"],
            ["Changes of decoder", len(memory_mib)],
            ["Resident MiB by third, and peak", f"{', '.join(thirds)}; {max(memory_mib):.0f}"],
            ["Session size", f"{session_mb:.0f} MB"],
        ],
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
