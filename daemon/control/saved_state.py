"""The last model and settings, kept on disk so that a restart carries on where it stopped."""

import hashlib
import json
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input, whole_file
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model, read_model
from ..config import Config
from ..realtime.plan import Plan
from .background import Background
from .rig import Rig

_VERSION = 1


class _Kept(NamedTuple):
    basis: str
    model: Model | None
    settings: dict[str, Any]
    masked: tuple[int, ...]


def basis_of(config: Config, model: Model | None) -> str:
    """What the config asks for. Once that changes, the config outranks what was kept."""
    # Defaults are left out, so that a release with a new key still takes up the old state.
    tables = [each.model_dump(exclude_defaults=True) for each in (config.output, config.channels)]
    asked = json.dumps([model and model.id, config.bin_ms, *tables], sort_keys=True)
    return hashlib.sha256(asked.encode()).hexdigest()


class Memory:
    def __init__(self, path: Path, basis: str, disk: Background) -> None:
        self.basis, self._path, self._disk = basis, path, disk
        self._kept: _Kept | None = None
        self._writing: Future[None] | None = None

    def restore(self, rig: Rig) -> None:
        try:
            if self._path.exists():
                self._restore(rig)
        except Exception as error:  # whatever it holds, the daemon must start
            log.warning("the last state is unusable; starting from the config", cause=str(error))
        self._kept = self._describe(rig.plan)

    def _restore(self, rig: Rig) -> None:
        with open_input(self._path) as stream:
            saved = msgpack.unpackb(stream.read())
        if saved["version"] != _VERSION or saved["basis"] != self.basis:
            log.info("the config has changed, so the last model and settings are not restored")
            return
        running = saved["model"] and rig.prepare(read_model(saved["model"], str(self._path)))
        rig.mask(saved["masked"])
        rig.set(saved["settings"])
        if running:
            rig.load(running)
            rig.recenter(None)
        log.info("restored the last model and settings", state=str(self._path))

    def keep(self, plan: Plan, last_chance: bool = False) -> None:
        """Save the plan if it differs from the last one saved."""
        wanted, kept = self._describe(plan), self._kept
        if kept and wanted.model is kept.model and (wanted[0], *wanted[2:]) == (kept[0], *kept[2:]):
            return
        if last_chance or not self._writing or self._writing.done():
            self._kept, self._writing = wanted, self._disk.submit(lambda: self._write(wanted))

    def _describe(self, plan: Plan) -> _Kept:
        output = plan.output.model_dump(exclude={"assist"})  # assist belongs to one calibration
        settings = output | plan.channels.model_dump()
        return _Kept(self.basis, plan.active.model if plan.active else None, settings, plan.masked)

    def _write(self, kept: _Kept) -> None:
        saved = {**kept._asdict(), "version": _VERSION, "model": kept.model and kept.model.file}
        try:
            with whole_file(self._path, overwrite=True) as stream:
                stream.write(msgpack.packb(saved))
        except InputError as error:
            log.error("a restart would lose the current model and settings", cause=str(error))
