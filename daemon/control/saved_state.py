"""The last model, settings, thresholds and adaptation, kept so that a restart carries on."""

import hashlib
import json
import operator
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input, whole_file
from spikeloop.core.log import log
from spikeloop.decoders.adaptation.choice import method_name
from spikeloop.decoders.base import Arrays
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.protocol.thresholds import AllThresholds, Thresholds
from ..config import Config
from .background import Background
from .learning import Lesson
from .rig import Rig
from .worker_link import decode, encode

_VERSION = 1


class _Kept(NamedTuple):
    basis: str
    model: Model | None
    settings: dict[str, Any]
    masked: tuple[int, ...]
    adapt: tuple[str, bool]  # the method, and whether it is frozen
    thresholds: AllThresholds
    learned: Arrays | None

    def is_like(self, other: "_Kept") -> bool:
        same = self.model is other.model and self.learned is other.learned
        return same and (self.basis, *self[2:-1]) == (other.basis, *other[2:-1])


def basis_of(config: Config, model: Model | None) -> str:
    """What the config asks for. Once that changes, the config outranks what was kept."""
    # Defaults are left out, so that a release with a new key still takes up the old state.
    tables = [each.model_dump(exclude_defaults=True) for each in (config.output, config.channels)]
    tables += filter(None, [config.adapt.model_dump(exclude_defaults=True)])
    asked = json.dumps([model and model.id, config.bin_ms, *tables], sort_keys=True)
    return hashlib.sha256(asked.encode()).hexdigest()


class Memory:
    def __init__(self, path: Path, basis: str, disk: Background) -> None:
        self.basis, self._path, self._disk = basis, path, disk
        self._kept: _Kept | None = None
        self._writing: Future[None] | None = None

    def restore(self, rig: Rig) -> AllThresholds:
        """Returns the thresholds that were in force."""
        thresholds: AllThresholds = ()
        configured = rig.plan
        try:
            if self._path.exists():
                thresholds = self._restore(rig)
        except Exception as error:  # whatever it holds, the daemon must start
            rig.plan = configured
            log.warning("the last state is unusable; starting from the config", cause=str(error))
        self._kept = self._describe(rig, thresholds)
        return thresholds

    def _restore(self, rig: Rig) -> AllThresholds:
        with open_input(self._path) as stream:
            saved = msgpack.unpackb(stream.read())
        if saved["version"] != _VERSION or saved["basis"] != self.basis:
            log.info("the config has changed, so the last model and settings are not restored")
            return ()
        running = saved["model"] and rig.prepare(read_model(saved["model"], str(self._path)))
        adapt = saved.get("adapt") and (method_name(saved["adapt"][0]), bool(saved["adapt"][1]))
        learned = running and saved.get("learned")
        lesson = learned and Lesson.of(decode(learned), running.model)
        thresholds = tuple(map(Thresholds.unpacked, saved.get("thresholds", ())))
        rig.mask([operator.index(channel) for channel in saved["masked"]])
        rig.set(saved["settings"])  # the last step that can fail
        if running:
            rig.load(running)
            rig.recenter(None)
        if adapt:
            rig.learning.choose(*adapt)
        if lesson:
            rig.learn(lesson)
        log.info("restored the last model and settings", state=str(self._path))
        return thresholds

    def keep(self, rig: Rig, thresholds: AllThresholds, last_chance: bool = False) -> None:
        """Save the plan if it differs from the last one saved."""
        wanted, kept = self._describe(rig, thresholds), self._kept
        if kept and wanted.is_like(kept):
            return
        if last_chance or not self._writing or self._writing.done():
            self._kept, self._writing = wanted, self._disk.submit(lambda: self._write(wanted))

    def _describe(self, rig: Rig, thresholds: AllThresholds) -> _Kept:
        plan, learning = rig.plan, rig.learning
        output = plan.output.model_dump(exclude={"assist"})  # assist belongs to one calibration
        settings = output | plan.channels.model_dump()
        adapt, learned = (
            (learning.method, learning.frozen),
            learning.latest.arrays if learning.latest else None,
        )
        return _Kept(self.basis, learning.model, settings, plan.masked, adapt, thresholds, learned)

    def _write(self, kept: _Kept) -> None:
        saved = {**kept._asdict(), "version": _VERSION, "model": kept.model and kept.model.file}
        saved["thresholds"] = [each.packed() for each in kept.thresholds]
        saved["learned"] = kept.learned and encode(kept.learned)
        try:
            with whole_file(self._path, overwrite=True) as stream:
                stream.write(msgpack.packb(saved))
        except InputError as error:
            log.error("a restart would lose the current model and settings", cause=str(error))
