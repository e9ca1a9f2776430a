"""From a bin's end to its command at a subscriber, with the default config: what a subject feels.

paced_probe.c plays a 192-channel device at a real one's pace, and is the subscriber. A spike leaves
1.3 ms after its stamp, at the device's next wake, so a bin's last spike can take 1.55 ms.

spikeloop runs a 20-state neural dynamical filter in 15 ms bins, fitted to spikes of the same rate,
and records. Its config names the source and the model and nothing else. For LSL, a Python outlet
sends spike events at the same pace. The C relay does no work, and the ezmsg pipeline has a filter
of the same size. Both are handed a bin's counts at the first moment that they are complete, which
no receiver of spikes could know, and get spikeloop's core and priority. The probe has another core.
Each contestant runs alone, in turn, and its first two seconds are left out.

Needs what own_share.py needs. Where the Cerebus SDK cannot load, it runs in .ci/sdk-root's root.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.harness.launch import SHARED, SPIKELOOP, confine, start, tcp
from benchmarks.harness.probes import CHANNELS, CONTESTANT_CPU, HERE, PROBE_CPU, build, place
from benchmarks.harness.timing import print_table
from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.drivers.cerebus.sdk import load_sdk
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import OFFSETS
from spikeloop.simulation.emulators.cerebus import Nsp

BIN_MS, LIMIT_US, SETTLING_S = 15, 1550, 2
TRAFFIC = ((1000, 0), (4000, 0), (4000, 2000))  # spikes a second, and continuous samples
CEREBUS = f'driver = "cerebus"\ndevice = "nplay"\nchannels = {CHANNELS}\n'
LSL = 'driver = "lsl"\nstream = "paced"\nloopback = true\n'
SOURCES = {
    "spikeloop, Cerebus `sdk`": CEREBUS,
    "spikeloop, Cerebus `listen`": f'{CEREBUS}backend = "listen"\nclock = "ns"\n',
    "spikeloop, LSL events": f"{LSL}channels = {CHANNELS}\n",
}
SDK_ROOT = HERE.parent / ".ci" / "sdk-root"


def fit(spikes_per_s):
    random = np.random.default_rng(0)
    counts = random.poisson(spikes_per_s / CHANNELS * BIN_MS / 1000, (4000, CHANNELS))
    recording = api.Recording.from_arrays(
        counts, BIN_MS / 1000, velocity=random.normal(size=(4000, 2))
    )
    return api.fit("ndf", recording, iterations=2)


def sdk_loads():
    try:
        return bool(load_sdk())
    except InputError:
        return False


def measure(cleanup, probe, traffic, seconds, *probed, at_start=lambda: None):
    """The delays in µs."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = start(cleanup, probe, *probed, BIN_MS, **pipes)
    place(process, PROBE_CPU)
    print(1000 * (SETTLING_S + seconds), *traffic, file=process.stdin, flush=True)
    time.sleep(SETTLING_S)
    at_start()
    return (
        np.array(process.stdout.readline().split(), float)[-(1000 * seconds // BIN_MS - 1) :] / 1000
    )


def run_spikeloop(cleanup, directory, source, model, probe, traffic, seconds):
    command, port, sent = [*SPIKELOOP, "run", directory / "rig.toml"], 51002, traffic
    if source == CEREBUS:
        cleanup.callback((device := Nsp(CHANNELS, gemini=True)).close)  # answers the SDK
        device.offset_ns = 0
        if not sdk_loads():
            root = subprocess.check_output([SDK_ROOT, "path"], text=True).strip()
            directory = Path(
                cleanup.enter_context(tempfile.TemporaryDirectory(dir=f"{root}/var/tmp"))
            )
            inside = (
                "python3",
                "-m",
                "spikeloop.cli",
                "run",
                f"/var/tmp/{directory.name}/rig.toml",
            )
            command = ["unshare", "--mount", SDK_ROOT, "enter", *inside]
    elif "lsl" in source:
        outlet = start(cleanup, sys.executable, HERE / "paced_outlet.py", traffic[0])
        os.sched_setaffinity(outlet.pid, {PROBE_CPU})
        port, sent = 47999, (0, 0)
    model.save(directory / "ndf.model", overwrite=True)
    (directory / "rig.toml").write_text(
        f'model = "ndf.model"\nautostart = true\n[[source]]\n{source}'
    )
    log = cleanup.enter_context((directory / "log").open("w"))
    daemon = start(cleanup, *command, stdout=log, stderr=log)
    cleanup.callback(daemon.wait)
    cleanup.callback(daemon.terminate)
    with Client() as waiting:
        while not waiting.wait():
            assert daemon.poll() is None, (directory / "log").read_text()
    client, before = cleanup.enter_context(Client(None, control=tcp(5561))), {}
    probed = ("cerebus", port, tcp(5560), OFFSETS["t_ns"], "big")
    delays_us = measure(
        cleanup, probe, sent, seconds, *probed, at_start=lambda: before.update(client.status())
    )
    after = client.status()
    binned, late = (after["events"][fate] - before["events"][fate] for fate in ("binned", "late"))
    return delays_us, f"{100 * late / (binned + late):.2f} %"


def run_peer(cleanup, command, stamp_at, probe, traffic, seconds):
    server = start(cleanup, *command, stderr=subprocess.DEVNULL)
    time.sleep(5 if stamp_at == 0 else 0.2)  # ezmsg's start
    place(server, CONTESTANT_CPU)
    return measure(
        cleanup, probe, traffic, seconds, "counts", 47801, tcp(47802), stamp_at, "little"
    ), ""


def main(seconds):
    with tempfile.TemporaryDirectory() as folder:
        directory, table = Path(folder), []
        probe, relay = build("paced_probe", directory), build("latency_relay", directory)
        peers = {"C relay": ([relay, 47801, tcp(47802), CHANNELS + 8], CHANNELS)}
        if (baseline := SHARED / "tools" / "ezmsg_baseline.py").exists():
            flags = ("--seconds", 3600, "--udp-port", 47801, "--pub-port", 47802, "--uvloop")
            peers["ezmsg on uvloop"] = [sys.executable, baseline, *flags], 0
        for traffic in TRAFFIC:
            model, load = (
                fit(traffic[0]),
                f"{traffic[0]:,}" + " and a 2 kHz group" * bool(traffic[1]),
            )
            for name in (*SOURCES, *peers):
                if traffic[1] and "Cerebus" not in name:
                    continue
                with ExitStack() as cleanup:
                    if name in peers:
                        delays_us, late = run_peer(cleanup, *peers[name], probe, traffic, seconds)
                    else:
                        setup = cleanup, directory, SOURCES[name], model
                        delays_us, late = run_spikeloop(*setup, probe, traffic, seconds)
                median, p99, most = np.percentile(delays_us, [50, 99, 100])
                times = (f"{us:,.0f}" for us in (median, p99, most))
                table.append([load, name, *times, f"{median / LIMIT_US:.2f}×", late])
    print_table(["Spikes/s", "µs", "p50", "p99", "Max", "p50 over 1.55 ms", "Late spikes"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=int, default=15, help="for each row")
    arguments = parser.parse_args()
    confine()
    main(arguments.seconds)
