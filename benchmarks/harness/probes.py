"""Timing servers from a probe in C, which plays the device and is the subscriber."""

import os
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from benchmarks.harness.launch import start, tcp

HERE = Path(__file__).parent
CHANNELS, SPIKES_PER_BIN, FLOOD_PER_BIN = 192, 12, 500
TURN_MS, SETTLING_MS, FLOOD_BINS = 500, 60, 10_000
PRIORITY = 80
LIBRARIES = ("-lzmq", "-lm", "-lpthread")
PERCENTILES = {"p50": 50, "p99": 99, "p99.9": 99.9, "max": 100}
PROBE_CPU, CONTESTANT_CPU = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))

CONFIG = f"""
model = "ndf.model"
autostart = true

[[source]]
driver = "cerebus"
backend = "listen"
device = "nplay"
clock = "ns"
channels = {CHANNELS}
grace_ms = 0
wait_ms = 20

[realtime]
cpu = {CONTESTANT_CPU}
priority = {PRIORITY}
"""


def config_at(port: int) -> str:
    """For a further daemon: it takes datagrams on this port, and has its sockets from there on."""
    sockets = enumerate(("commands", "control", "behavior", "telemetry"), port)
    config = CONFIG.replace("wait_ms", f"host_port = {port}\nwait_ms")
    return config + "[sockets]\n" + "".join(f'{name} = "{tcp(at)}"\n' for at, name in sockets)


def place(process: subprocess.Popen[str], cpu: int) -> None:
    for task in Path(f"/proc/{process.pid}/task").iterdir():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(task.name), {cpu})
            os.sched_setscheduler(int(task.name), os.SCHED_FIFO, os.sched_param(PRIORITY))


def build(name: str, directory: Path) -> Path:
    subprocess.run(
        ["cc", "-O2", HERE / f"{name}.c", "-o", directory / name, *LIBRARIES], check=True
    )
    return directory / name


class Contestant:
    """A server and its probe. It is left stopped once it has answered, as is any `behind` it."""

    def __init__(
        self,
        cleanup: ExitStack,
        server: subprocess.Popen[str],
        *probe: object,
        behind: Sequence[subprocess.Popen[str]] = (),
        **keys: str,
    ) -> None:
        self.server = server
        self.behind = behind
        self.latencies_ns: list[int] = []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._probe = start(cleanup, *probe, **pipes, env=os.environ | keys)

    def wait_until_ready(self) -> bool:
        deadline = time.monotonic() + 120  # it may have to compile
        while min(self.play(5)) < 0:
            if self.server.poll() is not None or time.monotonic() > deadline:
                return False
        self.set_aside()
        return True

    def set_aside(self) -> None:
        place(self._probe, PROBE_CPU)
        self._signal(signal.SIGSTOP)

    def _signal(self, number: int) -> None:
        for process in (self.server, *self.behind):
            process.send_signal(number)

    def begin(self, bins: int, spikes: int = SPIKES_PER_BIN) -> None:
        print(bins, spikes, file=self._probe.stdin, flush=True)

    def play(self, bins: int, spikes: int = SPIKES_PER_BIN) -> list[int]:
        assert self._probe.stdout
        self.begin(bins, spikes)
        return list(map(int, self._probe.stdout.readline().split()))

    def take_turn(self, bin_ms: int, spikes: int = SPIKES_PER_BIN) -> None:
        self._signal(signal.SIGCONT)
        settling = max(SETTLING_MS // bin_ms, 8)
        self.latencies_ns += self.play(settling + TURN_MS // bin_ms, spikes)[settling:]
        self._signal(signal.SIGSTOP)

    def percentiles_us(self) -> list[float]:
        answered = [latency for latency in self.latencies_ns if latency >= 0]
        return list(np.percentile(answered, list(PERCENTILES.values())) / 1000)
