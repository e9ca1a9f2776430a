"""The demo: calibrate on the simulated array, run the real daemon, and listen as a task would."""

import ctypes
import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..decoders.base import Progress
from ..decoders.model import Model
from ..drivers.simulator import SimulatedReaching
from ..protocol.client import Client, Command
from ..protocol.errors import InputError
from ..protocol.session import Session
from .evaluation import evaluate
from .fitting import fit_recordings

_CALIBRATION_S = 240
_CONFIG = """\
model = "demo.model"
autostart = true

[[source]]
driver = "simulator"
channels = {channels}
seed = 1  # other reaches and other noise than in calibration

[sockets]
commands = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
behavior = "tcp://127.0.0.1:*"
telemetry = "tcp://127.0.0.1:*"
"""


def calibrate(channels: int, progress: Progress) -> Model:
    recording = SimulatedReaching(channels, _CALIBRATION_S)
    return fit_recordings("ndf", [recording], progress=progress)


def run_demo(
    model: Model, directory: Path, seconds: float, show: Callable[[Command], None]
) -> dict[str, Any]:
    """Runs for `seconds` or until Ctrl-C, calling `show` with each command received."""
    model.save(directory / "demo.model")
    config = directory / "demo.toml"
    config.write_text(_CONFIG.format(channels=model.meta.channels))
    ages_s = []
    with _daemon(config) as (process, endpoint), Client(endpoint) as client:
        deadline = time.monotonic() + seconds
        try:
            while time.monotonic() < deadline and process.poll() is None:
                if command := client.wait(0.1):
                    ages_s.append(command.age_s)
                    show(command)
        except KeyboardInterrupt:
            pass
        process.terminate()
        status = json.loads(process.communicate()[0])
    try:
        score = evaluate(model, [Session(Path(status["recorder"]["path"]))])["velocity_r2"]
    except InputError:  # stopped before the first reach
        score = None
    return {
        "simulated": True,
        "decoder": model.meta.decoder,
        **{key: status[key] for key in ("channels", "bin_ms", "bins", "missed_deadlines")},
        "received": len(ages_s),
        "velocity_r2": score,
        "latency_us": status["latency_us"],
        "median_age_at_client_us": round(float(np.median(ages_s)) * 1e6, 1) if ages_s else None,
        "realtime": status["realtime"],
    }


@contextmanager
def _daemon(config: Path) -> Iterator[tuple["subprocess.Popen[str]", str]]:
    """`spikeloop run` as a child, and its command endpoint once it is ready."""
    command = [sys.executable, "-m", "spikeloop.cli", "--log", "json", "run", str(config), "--json"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=_end_with_parent,
    ) as process:
        try:
            yield process, _wait_until_ready(process)
        finally:
            process.terminate()


def _end_with_parent() -> None:
    pr_set_pdeathsig = 1
    ctypes.CDLL(None).prctl(pr_set_pdeathsig, ctypes.c_ulong(signal.SIGTERM))


def _wait_until_ready(process: "subprocess.Popen[str]") -> str:
    assert process.stderr is not None
    line = ""
    for line in process.stderr:
        entry = json.loads(line) if line.startswith("{") else {}
        if entry.get("event") == "ready":
            return str(entry["commands"])
        print(entry.get("event", line.rstrip()), file=sys.stderr)
    raise InputError(f"the daemon did not start: {line.strip()}")
