"""One fit at a time, in a process of its own: `spikeloop fit`."""

import asyncio
import json
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.plugins import all_names
from spikeloop.decoders.registry import DECODERS
from spikeloop.protocol.names import Features
from .shelf import Shelf

_MAX_LINE_BYTES = 1 << 24


class Fitter:
    def __init__(self, shelf: Shelf) -> None:
        self.job: dict[str, Any] | None = None  # `state` is running, done, failed or cancelled
        self.decoders = all_names("decoder", DECODERS)
        self._shelf = shelf
        self._task: asyncio.Task[None] | None = None

    def begin(
        self,
        decoder: str,
        parts: list[Path],
        block: str,
        bin_ms: float,
        features: Features | None = None,
    ) -> None:
        if self._task and not self._task.done():
            raise InputError("a fit is already running; wait for it, or cancel it")
        if decoder not in self.decoders:
            raise InputError(f"there is no decoder {decoder!r}; {suggest(decoder, self.decoders)}")
        for session in (part for part in parts if not os.access(part, os.R_OK)):
            raise InputError(
                f"cannot read the session {session}; to fit, run the console on the daemon's "
                "machine, as a user who may read its sessions"
            )
        output = self._shelf.new_path(decoder)
        self.job = {"state": "running", "stage": "starting", "done": 0, "total": 0}
        self.job |= {"decoder": decoder, "block": block, "model": output.name}
        arguments = [f"--block={block}", f"--bin-ms={bin_ms}", f"--output={output}"]
        arguments += ["--for=control", "--click-if-recorded", "--progress", "--json"]
        arguments += [f"--features={features}"] if features else []
        self._task = asyncio.create_task(
            self._run(self.job, [decoder, *arguments, *map(str, parts)])
        )

    async def cancel(self) -> None:
        if self.job and self._task and self._task.cancel():
            self.job["state"] = "cancelled"
            await asyncio.wait([self._task])

    async def _run(self, job: dict[str, Any], arguments: list[str]) -> None:
        try:
            await _follow(job, arguments)
        except (InputError, OSError, ValueError) as error:
            job |= {"state": "failed", "error": str(error)}
        else:
            await asyncio.to_thread(self._shelf.scan)
            job["state"] = "done"


async def _follow(job: dict[str, Any], arguments: list[str]) -> None:
    """Copy the process's reports into `job` until it ends."""
    process = await asyncio.create_subprocess_exec(
        # The task and the daemon's Python threads may share these cores.
        *("nice", sys.executable, "-m", "spikeloop.cli", "fit", *arguments),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        limit=_MAX_LINE_BYTES,
    )
    assert process.stdout
    last_words = ""
    try:
        async for line in process.stdout:
            if line.startswith(b"{"):
                job |= _shown(json.loads(line))
            else:
                last_words = line.decode(errors="replace").strip()
        code = await process.wait()
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if code < 0:
        raise InputError(f"the fit was ended by signal {-code}; check the memory, and try again")
    if code:
        raise InputError(_without_flags(last_words.removeprefix("error: ")))


def _shown(report: dict[str, Any]) -> dict[str, Any]:
    """Pick what the page shows of a line of progress, or of the model that was fitted."""
    if "stage" in report:
        return report
    held_out = report["held_out"]
    return {
        "held_out_r2": held_out.get("velocity_r2"),
        "held_out_s": held_out.get("bins", 0) * report["bin_ms"] / 1000,
        "relabel": report["options"]["relabel"],
    }


def _without_flags(error: str) -> str:
    """Replace a remedy that names flags, which the page does not have."""
    cause, _, remedy = error.partition("; ")
    if not re.search(r"--[a-z]", remedy):
        return error
    if "--features" in remedy:
        return f"{cause}; choose other features"
    return f"{cause}; record a longer block while the task runs, or choose another decoder"
