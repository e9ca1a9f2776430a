"""The daemon's latency with the console open in Chromium, and with no console at all.

One daemon decodes 192 simulated channels with a neural dynamical filter, and records. The two
conditions take turns, in the order ABBA, so a noisy moment hits both alike. For each turn with the
console, its process is started and the page is opened at 1920 × 1080; the browser shares the
machine and draws without a GPU. "Daemon" is each command's recorded latency, from the moment its
bin could close until the send returned. "To a task" is its age at a Python client.

The console, the browser and the task keep off the loop's core. Needs chromium.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import (
    LOOPBACK_ONLY,
    SPIKELOOP,
    keep_off_the_loops_core,
    running_daemon,
)
from benchmarks.harness.timing import print_table
from spikeloop.protocol.client import Client
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching

CONFIG = """
model = "ndf.model"
autostart = true

[[source]]
driver = "simulator"
cortex = "ideal"
channels = 192
"""
SETTLING_S, TURN_S = 0.7, 2.0


@contextmanager
def open_console(browser, control, directory):
    options = ["--endpoint", control, "--port", "0", "--models", directory, "--json"]
    with subprocess.Popen([*SPIKELOOP, "console", *options], stdout=subprocess.PIPE) as console:
        try:
            with browser.new_page(viewport={"width": 1920, "height": 1080}) as page:
                page.goto(json.loads(console.stdout.readline())["address"])
                page.get_by_text("Running").first.wait_for()
                yield
                assert page.locator("#scene").is_visible()
        finally:
            console.terminate()


def take_turn(endpoint, bin_ms):
    settling, bins = (round(1000 * seconds / bin_ms) for seconds in (SETTLING_S, TURN_S))
    with Client(endpoint, every=True) as client:
        return [client.wait(10) for _ in range(settling + bins)][settling:]


def measure(browser, directory, bin_ms, rounds):
    reaches, options = SimulatedReaching(192, 20), {"iterations": 5}
    fit_offline("ndf", [reaches], options, bin_ms=bin_ms).save(directory / "ndf.model", True)
    received = {False: [], True: []}
    with running_daemon(directory / f"{bin_ms}.toml", CONFIG) as (daemon, endpoints):
        for watched in [False, True, True, False] * rounds:
            console = open_console(browser, endpoints["control"], directory)
            with console if watched else nullcontext():
                received[watched] += take_turn(endpoints["commands"], bin_ms)
    session = Session(Path(daemon.final["recorder"]["path"]))
    logged = np.concatenate([block.commands for block in session.blocks()])
    figures = {}
    for watched, commands in received.items():
        own = logged["latency_ns"][np.isin(logged["seq"], [command.seq for command in commands])]
        age_us = np.median([command.age_s for command in commands]) * 1e6
        figures[watched] = np.array([*np.percentile(own, [50, 99]) / 1000, age_us])
    return [
        [bin_ms, "no console", *(f"{us:,.1f}" for us in figures[False]), len(received[False])],
        [bin_ms, "console open", *(f"{us:,.1f}" for us in figures[True]), len(received[True])],
        [bin_ms, "ratio", *(f"{ratio:.2f}" for ratio in figures[True] / figures[False]), ""],
    ]


def main(rounds):
    keep_off_the_loops_core()
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as directory:
        path = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=[LOOPBACK_ONLY])
        rows = [row for ms in (1, 15) for row in measure(browser, Path(directory), ms, rounds)]
    header = ["bin (ms)", "", "daemon p50 (µs)", "daemon p99 (µs)", "to a task p50 (µs)", "bins"]
    print_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=4, help="of four turns each")
    main(parser.parse_args().rounds)
