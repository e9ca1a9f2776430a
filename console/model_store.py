"""The operator's models: the directory that holds them, and fitting a new one.

The page names models, and gives no paths. One fit runs at a time, as `spikeloop fit` in a process
of its own.
"""

import asyncio
import json
import os
import re
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.files import make_private_folder
from spikeloop.core.limits import MS
from spikeloop.core.plugins import all_names
from spikeloop.decoders.pipeline.model_file import id_of, read_file, unpack_model
from spikeloop.decoders.registry import DECODERS
from spikeloop.protocol.names import Features

_MAX_LINE_BYTES = 1 << 24  # of the fit process's output


class ModelStore:
    """The model files in one directory, each described once for the page."""

    def __init__(self, directory: Path) -> None:
        if directory.exists() and not directory.is_dir():
            raise InputError(f"{directory} is not a directory; give --models a directory")
        self.directory = directory.absolute()
        self.models: list[dict[str, Any]] = []
        self.daemons_directory: Path | None = None  # whose models are offered too
        self._paths: dict[str, Path] = {}
        self._known: dict[tuple[int, int, str], dict[str, Any]] = {}

    def scan(self) -> None:
        """List the models, newest first. It reads the disk, so keep it off the event loop."""
        known = {}
        paths: dict[str, Path] = {}
        for directory in filter(None, (self.daemons_directory, self.directory)):
            with suppress(OSError):  # the daemon's may be closed to this user
                paths |= {path.name: path for path in directory.glob("*.model")}
        self._paths = paths
        for path in paths.values():
            with suppress(OSError):  # it has just been removed
                stat = path.stat()
                version = -stat.st_mtime_ns, stat.st_size, path.name
                known[version] = self._known.get(version) or _describe(path)
        self._known = known
        self.models = [known[version] for version in sorted(known)]

    def read(self, name: str) -> bytes:
        if not (path := self._paths.get(name)):
            raise InputError(f"there is no model {name!r} in {self.directory}; choose a listed one")
        return read_file(path)

    def new_path(self, decoder: str) -> Path:
        try:
            make_private_folder(self.directory)
        except OSError as error:
            raise InputError(
                f"cannot create {self.directory}: {error.strerror}; give --models a writable place"
            ) from None
        return self.directory / f"{decoder}_{datetime.now():%Y%m%d-%H%M%S}.model"


def _describe(path: Path) -> dict[str, Any]:
    try:
        meta, _ = unpack_model(file := read_file(path), path.name)
    except (InputError, OSError):
        return {"name": path.name, "id": None}
    in_training = meta.training[0].get("held_out_r2") if meta.training else None  # older models'
    score = (meta.offline or meta).held_out.get("velocity_r2", in_training)
    return {
        "name": path.name,
        "id": id_of(file),
        "decoder": meta.decoder,
        "subject": meta.subject,
        "channels": meta.electrodes,
        "bin_ms": meta.bin_ns / MS,
        "held_out_r2": score if isinstance(score, float) else None,
    }


class Fitter:
    """Runs one fit at a time, and keeps its progress in `job`."""

    def __init__(self, store: ModelStore) -> None:
        self.job: dict[str, Any] | None = None  # `state` is running, done, failed or cancelled
        self.decoders = all_names("decoder", DECODERS)
        self._store = store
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
        if unreadable := [part for part in parts if not os.access(part, os.R_OK)]:
            raise InputError(
                f"cannot read the session {unreadable[0]}; to fit, run the console on the "
                "daemon's machine, as a user who may read its sessions"
            )
        output = self._store.new_path(decoder)
        self.job = {"state": "running", "stage": "starting", "done": 0, "total": 0}
        self.job |= {"decoder": decoder, "block": block, "model": output.name}
        arguments = [f"--block={block}", f"--bin-ms={bin_ms}", f"--output={output}"]
        arguments += ["--for=control", "--click-if-recorded", "--progress", "--json"]
        arguments += [f"--features={features}"] if features else []
        arguments += map(str, parts)
        self._task = asyncio.create_task(self._run(self.job, [decoder, *arguments]))

    async def cancel(self) -> None:
        if self.job and self._task and self._task.cancel():
            self.job["state"] = "cancelled"
            await asyncio.wait([self._task])

    async def _run(self, job: dict[str, Any], arguments: list[str]) -> None:
        try:
            await _run_fit(job, arguments)
        except (InputError, OSError, ValueError) as error:
            job |= {"state": "failed", "error": str(error)}
        else:
            await asyncio.to_thread(self._store.scan)
            job["state"] = "done"


async def _run_fit(job: dict[str, Any], arguments: list[str]) -> None:
    """Run `spikeloop fit`, and copy its reports into `job` until it ends."""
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
    last_line = ""
    try:
        async for line in process.stdout:
            if line.startswith(b"{"):
                job |= _job_fields(json.loads(line))
            else:
                last_line = line.decode(errors="replace").strip()
        code = await process.wait()
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if code < 0:
        raise InputError(f"the fit was ended by signal {-code}; check the memory, and try again")
    if code:
        raise InputError(_without_flags(last_line.removeprefix("error: ")))


def _job_fields(report: dict[str, Any]) -> dict[str, Any]:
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
