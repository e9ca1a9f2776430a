"""The daemon and the console as child processes, which cannot outlive the demo."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError

_PR_SET_PDEATHSIG = 1
_PATIENCE_S = 10.0
_OF_A_RIG = ("SPIKELOOP_KEY", "SPIKELOOP_TOKEN", "STATE_DIRECTORY")  # not meant for the demo
_prctl = ctypes.CDLL(None).prctl


class Child:
    """A `spikeloop` command that logs to a file."""

    def __init__(self, name: str, directory: Path, *arguments: object) -> None:
        self._name, self._log = name, directory / f"{name}.log"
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
