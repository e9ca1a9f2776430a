"""The whole product for an hour, with faults injected at random from a seed.

The daemon takes raw voltage from an emulated Cerebus of 192 `typical` channels, decodes crossings
and power with a click, adapts by `auto`, and begins a new file every two minutes. All else is the
default. The simulated subject clicks keys on the grid, and Chromium has the console and the
subject's display open. Three series of faults run side by side, so some overlap:

- The device restarts with a new clock, stalls and sends its backlog, or spoils its samples.
- Adaptation's worker is killed.
- The disk of the sessions and the state file fills.

A subscriber keeps every command. fault_audit.py then holds them and the session against the
manual's bounds, and the script fails if one is broken. Needs root and chromium, and runs in
network and mount namespaces of its own.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.endurance.fault_audit import Fault, Run, audit
from benchmarks.endurance.faulty_device import CORTEX
from benchmarks.harness.launch import LOOPBACK_ONLY, SPIKELOOP, confine, running_daemon
from spikeloop import api
from spikeloop.protocol.client import Client

CHANNELS, SUBJECT = 192, "tcp://127.0.0.1:5564"
CONFIG = f"""
model = "day.model"
state = "disk/rig.state"
[[source]]
driver = "cerebus"
backend = "listen"
device = "nplay"
channels = {CHANNELS}
signal = "raw"
simulated = true
cortex = "{CORTEX}"
[adapt]
method = "auto"
[record]
directory = "disk/sessions"
rotate_s = 120
"""
SUBSCRIBER = """
import sys, numpy as np
from spikeloop.protocol.client import Client
with Client(sys.argv[1], every=True, quiet_after_s=1e9) as client, open(sys.argv[2], "wb") as file:
    while c := client.wait(10):
        file.write(np.array([c.seq, c.sent_ns / 1e9, c.flags, c.clicks, *c.pos, *c.vel]).data)
"""
# For each series: the range of seconds between its faults, and of each fault's length.
SERIES = (
    (
        (10, 40),
        {
            "restart": (0.1, 5),
            "stall": (0.05, 2),
            "saturation": (0.01, 2),
            "array-noise": (0.01, 2),
            "channel-noise": (0.5, 10),
            "flat-bank": (0.5, 10),
        },
    ),
    ((30, 400), {"killed-worker": (0, 0)}),
    ((30, 300), {"full-disk": (1, 45)}),
)
SETTLING_S, READING_EVERY_S, DISK_MIB_A_MINUTE = 20, 1.0, 20


def schedule(seconds, seed):
    faults = []
    for number, (pauses_s, lengths_s) in enumerate(SERIES):
        rng, end_s = np.random.default_rng([seed, number]), 0
        while True:
            name, start_s = str(rng.choice(list(lengths_s))), end_s + rng.uniform(*pauses_s)
            end_s = start_s + rng.uniform(*lengths_s[name])
            if end_s > seconds - SETTLING_S:
                break
            faults.append(Fault(name, start_s, end_s, int(rng.integers(1 << 30))))
    return faults


@contextmanager
def child(*command, **options):
    with subprocess.Popen(list(map(str, command)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Injector:
    """Owns the device, and begins and ends each fault."""

    def __init__(self, directory, cleanup):
        self._cleanup, self._ballast = cleanup, directory / "disk/ballast"
        self._log = cleanup.enter_context((directory / "device.log").open("w"))
        self._late_file = directory / "late"
        self._start_device(seed=1)

    def _start_device(self, seed):
        script = [sys.executable, "-m", "benchmarks.endurance.faulty_device"]
        pipes = {"stdin": subprocess.PIPE, "stdout": self._log, "stderr": self._log, "bufsize": 1}
        command = *script, CHANNELS, seed, SUBJECT, self._late_file
        self._device = self._cleanup.enter_context(child(*command, **pipes))

    def begin(self, fault, status):
        """False if there was nothing to break."""
        if fault.name == "restart":
            self._device.kill()
            self._device.wait()
        elif fault.name == "stall":
            self._device.send_signal(signal.SIGSTOP)
        elif fault.name == "killed-worker":
            if not status["adapt"]["pid"]:
                return False
            os.kill(status["adapt"]["pid"], signal.SIGKILL)
        elif fault.name == "full-disk":
            with self._ballast.open("wb", buffering=0) as file, suppress(OSError):
                room = shutil.disk_usage(self._ballast.parent).free
                os.posix_fallocate(file.fileno(), 0, room - (1 << 20))
                file.seek(0, os.SEEK_END)
                while True:
                    file.write(bytes(4096))
        else:
            print(fault.name, fault.end_s - fault.start_s, fault.seed, file=self._device.stdin)
        return True

    def end(self, fault, began_s):
        """Returns when the fault ended."""
        if fault.name == "restart":
            self._start_device(fault.seed)
        elif fault.name == "stall":
            self._device.send_signal(signal.SIGCONT)
        elif fault.name == "full-disk":
            self._ballast.unlink()
        else:  # it ends by itself, however late we come
            return began_s + fault.end_s - fault.start_s
        return time.monotonic()


def resources(pid):
    """Resident MiB, and open files and threads together."""
    process = Path(f"/proc/{pid}")
    try:
        pages = int((process / "statm").read_text().split()[1])
        handles = sum(len(list((process / kind).iterdir())) for kind in ("fd", "task"))
    except OSError:
        return np.nan, np.nan
    return pages * os.sysconf("SC_PAGESIZE") / (1 << 20), handles


def inject(faults, seconds, injector, client, pids, wait_ms):
    """Returns the faults as they happened, and a reading each second, on the monotonic clock."""
    edges = [(f.start_s, 0, f) for f in faults] + [(f.end_s, 1, f) for f in faults]
    edges += [(at_s, 2, None) for at_s in np.arange(0, seconds, READING_EVERY_S)]
    began, happened, readings, zero_s = {}, [], [], time.monotonic()
    for at_s, is_end, fault in sorted(edges, key=lambda edge: edge[:2]):
        wait_ms(1000 * max(0, zero_s + at_s - time.monotonic()))
        status, now_s = client.status(), time.monotonic()
        if not fault:
            used = {name: resources(pid) for name, pid in pids.items()}
            readings.append((now_s, status, used | {"worker": resources(status["adapt"]["pid"])}))
        elif not is_end and injector.begin(fault, status):
            began[fault] = now_s
        elif fault in began:
            end_s = injector.end(fault, began[fault])
            happened.append(fault._replace(start_s=began[fault], end_s=end_s))
    return happened, readings


def open_pages(cleanup, directory, control, errors):
    """The console, and the task with its display. Returns their processes and their pages."""
    playwright = cleanup.enter_context(sync_playwright())
    path = shutil.which("chromium")
    browser = playwright.chromium.launch(executable_path=path, args=[LOOPBACK_ONLY])
    shown = "--display", "--subject", SUBJECT
    commands = {
        "console": ["console", "--models", directory, "--json"],
        "task": ["task", "grid", "--select", "click", "--trials", 100_000, *shown],
    }
    processes, pages = {}, {}
    for name, words in commands.items():
        log = directory / f"{name}.log"
        output = dict.fromkeys(("stdout", "stderr"), cleanup.enter_context(log.open("w")))
        command = [*SPIKELOOP, *words, "--endpoint", control, "--port", 0]
        processes[name] = cleanup.enter_context(child(*command, **output))
        while "\n" not in log.read_text():
            assert processes[name].poll() is None
            time.sleep(0.1)
        announced = json.loads(log.read_text().splitlines()[0])
        pages[name] = browser.new_page(viewport={"width": 1280, "height": 720})
        pages[name].on("pageerror", errors.append)
        pages[name].goto(announced.get("address") or announced["display"])
    pages["task"].locator("#start").click()
    return processes, pages


def fit_model(path):
    rules = {"channels": CHANNELS, "cortex": CORTEX, "signal": "raw", "select": "click"}
    by_hand = api.simulate("center-out", trials=200, **rules).recording
    options = {"purpose": "control", "features": "both", "click": True, "bin_ms": 15}
    api.fit("fit-kf", by_hand, **options).save(path)


def run_with_faults(directory, minutes, seed):
    fit_model(directory / "day.model")
    heard, page_errors = directory / "heard", []
    with ExitStack() as outer:
        injector = Injector(directory, outer)
        with (
            running_daemon(directory / "rig.toml", CONFIG) as (daemon, sockets),
            ExitStack() as rig,
        ):
            listening = child(sys.executable, "-c", SUBSCRIBER, sockets["commands"], heard)
            subscriber = outer.enter_context(listening)
            client = rig.enter_context(Client(None, control=sockets["control"], timeout_s=30))
            while client.status()["sources"][0]["stale"]:  # the device is starting
                time.sleep(0.2)
            processes, pages = open_pages(rig, directory, sockets["control"], page_errors)
            pids = {"daemon": daemon.pid} | {name: each.pid for name, each in processes.items()}
            faults, wait_ms = schedule(60 * minutes, seed), pages["console"].wait_for_timeout
            wait_ms(1000 * SETTLING_S)
            happened, readings = inject(faults, 60 * minutes, injector, client, pids, wait_ms)
            pages["console"].get_by_text("Running").first.wait_for()
            ended = [name for name, process in processes.items() if process.poll() is not None]
        subscriber.wait()
    troubles = [*map(str, page_errors), *ended, *daemon.final["thread_errors"]]
    return Run(directory, happened, readings, daemon.final, troubles)


def main(minutes, seed, keep):
    with tempfile.TemporaryDirectory() as name:
        directory, size = Path(name), f"size={round(100 + DISK_MIB_A_MINUTE * minutes)}m"
        (disk := directory / "disk").mkdir()
        subprocess.run(["mount", "-t", "tmpfs", "-o", size, "none", disk], check=True)
        try:
            run = run_with_faults(directory, minutes, seed)
            (directory / "run.json").write_text(json.dumps(run[1:]))
            broken = audit(run)
        finally:
            if keep:
                shutil.copytree(directory, keep)
            subprocess.run(["umount", "--lazy", disk], check=True)
    if broken:
        sys.exit(f"these bounds were broken: {'; '.join(broken)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="of the faults")
    parser.add_argument("--keep", type=Path, help="a new folder for the sessions and the logs")
    arguments = parser.parse_args()
    confine()
    main(arguments.minutes, arguments.seed, arguments.keep)
