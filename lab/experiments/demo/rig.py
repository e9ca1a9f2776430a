"""The demo's daemon and console, and the temporary directory that they work in.

They are child processes, which cannot outlive the demo.
"""

import ctypes
import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError

_PR_SET_PDEATHSIG = 1
_PATIENCE_S = 10.0
_OF_A_RIG = ("SPIKELOOP_KEY", "SPIKELOOP_TOKEN", "STATE_DIRECTORY")  # not meant for the demo
_prctl = ctypes.CDLL(None).prctl

_CONFIG = """\
bin_ms = {bin_ms}

[[source]]
driver = "simulator"
movement = "{movement}"
cortex = "{cortex}"
channels = {channels}
seed = 1  # other noise than in calibration
subject = "{subject}"

[sockets]
commands = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
behavior = "tcp://127.0.0.1:*"
telemetry = "tcp://127.0.0.1:*"
"""


class Child:
    """A `spikeloop` command that logs to a file."""

    def __init__(self, name: str, directory: Path, *arguments: object) -> None:
        self._name = name
        self._log = directory / f"{name}.log"
        command = [sys.executable, "-m", "spikeloop.cli", "--log", "json", *map(str, arguments)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, "--json"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env={name: value for name, value in os.environ.items() if name not in _OF_A_RIG},
                start_new_session=True,  # Ctrl-C goes to the demo, which ends things in order
                preexec_fn=_end_with_parent,
            )

    def logged(self, event: str) -> dict[str, Any]:
        """Wait for this entry in its log."""
        while self._process.poll() is None:
            for line in self._lines():
                if line.startswith("{") and (entry := json.loads(line))["event"] == event:
                    return dict(entry)
            time.sleep(0.02)
        raise self.failure()

    def printed(self) -> Iterator[dict[str, Any]]:
        """Each result that it prints, until it ends."""
        assert self._process.stdout
        return map(json.loads, self._process.stdout)

    def failure(self) -> InputError:
        self._process.wait()
        cause = (self._lines() or ["it was killed"])[-1].removeprefix("error: ")
        return InputError(f"the {self._name} did not start: {cause}")

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_PATIENCE_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _lines(self) -> list[str]:
        return self._log.read_text(errors="replace").split("\n")[:-1]


def _end_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))


class DemoRig:
    """The daemon starts at once and with no model, so that it compiles while the demo fits."""

    def __init__(
        self, cleanup: ExitStack, movement: str, bin_ms: int, channels: int, cortex: str
    ) -> None:
        self._cleanup = cleanup
        temporary = tempfile.TemporaryDirectory(prefix="spikeloop-demo-")
        self._directory = Path(cleanup.enter_context(temporary))
        self.models = self._directory / "models"
        self.models.mkdir()
        self.subject = f"ipc://@spikeloop-demo-{secrets.token_hex(8)}"  # needs no port or file
        config = self._directory / "demo.toml"
        config.write_text(
            _CONFIG.format(
                bin_ms=bin_ms,
                movement=movement,
                channels=channels,
                cortex=cortex,
                subject=self.subject,
            )
        )
        self._daemon = self._start("daemon", "run", config)

    def wait_for_control(self) -> str:
        return str(self._daemon.logged("ready")["control"])

    def start_console(self, control: str, port: int) -> Child:
        options = ("--endpoint", control, "--port", port, "--models", self.models, "--demo")
        return self._start("console", "console", *options)

    def _start(self, name: str, *arguments: object) -> Child:
        child = Child(name, self._directory, *arguments)
        self._cleanup.callback(child.stop)
        return child
