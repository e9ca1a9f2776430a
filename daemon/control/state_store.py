"""The state file, by which a restart carries on with what was set and learned.

docs/reference/files.md describes its keys. A state that was not used is never written over.
"""

import hashlib
import itertools
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spikeloop.core.errors import InputError, describe, first_problem
from spikeloop.core.files import atomic_write, check_output, open_input
from spikeloop.core.limits import MS, bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.threads import Background
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.model_file import id_of, unpack_model
from spikeloop.protocol.status import StateFileStatus
from spikeloop.protocol.thresholds import AllThresholds, Thresholds
from .front_ends import FrontEnds
from .rig import Rig
from .settings import AdaptationUpdate
from .worker import decode, encode

_VERSION = 2

# Version 1 stored every setting. These were the defaults of the releases that wrote it.
_OLD_OUTPUT = {
    **{"gain": 1.0, "assist": 0.0, "assist_speed": 20.0, "hold_idle": True},
    **dict.fromkeys(("max_speed", "max_speeds", "low", "high")),
    **dict.fromkeys(("click_threshold", "click_hold_ms", "click_refractory_ms")),
}
_OLD_CHANNELS = {"guard": True, "remove_bad": False, "baseline_s": 0.0}
_OLD_DEFAULTS = {**_OLD_OUTPUT, **_OLD_CHANNELS, "adapt": "off"}
_MAX_GUESSES = 20_000  # at the config that a state of version 1 was saved under

_RETRY_S = 1.0  # after a failed write
_CLOSE_TIMEOUT_S = 5.0  # for each of the last writes
_PAUSE_WAIT_S = 1.0  # for the disk, before a pause is acknowledged all the same

Contents = Callable[[], bytes | None]  # called on the disk's thread


class SavedState(BaseModel):
    """What an operator has set, and what the daemon has learned or measured."""

    model_config = ConfigDict(strict=True)

    settings: dict[str, Any] = {}
    # What the config said of those settings, and its `model` and `bin_ms`: so an edit shows.
    config: dict[str, Any] = {}
    paused: bool = False
    channels: int | None = None  # of the source that the mask is for
    masked: list[int] = []
    model: bytes | None = None  # the live one, unless it is the config's
    model_id: str | None = None  # of the live one
    frozen: bool = False
    learned: bytes | None = None
    updates: int = Field(default=0, ge=0, lt=1 << 62)
    thresholds: list[Any] = []


def pack_state(state: SavedState) -> bytes:
    body = {"version": _VERSION, **state.model_dump()}
    return bytes(msgpack.packb({**body, "checksum": _checksum(body)}))


def unpack_state(data: bytes, config: Mapping[str, Any]) -> SavedState:
    """Read any version. `config` is today's, in the form of `SavedState.config`."""
    try:
        body = dict(msgpack.unpackb(data))
        if body["version"] == 1:
            return _from_version_1(body, config)
        if body.pop("checksum") != _checksum(body):
            raise ValueError("its checksum is wrong")
        if body["version"] != _VERSION:
            raise InputError("the state is from a later release")
        return SavedState.model_validate(body)
    except InputError:
        raise
    except ValidationError as error:
        cause = first_problem(error)
    except (ValueError, LookupError, TypeError, AttributeError, msgpack.UnpackException) as error:
        cause = str(error) or type(error).__name__
    raise InputError(f"the state is damaged ({cause})")


def _checksum(body: Mapping[str, Any]) -> str:
    return hashlib.sha256(msgpack.packb(body)).hexdigest()


def _from_version_1(old: Mapping[str, Any], config: Mapping[str, Any]) -> SavedState:
    """Tell what the operator set from what was a default or the config's.

    Of its config, such a state has only a hash, `basis`. Where no guess matches that, every key of
    today's config counts as edited.
    """
    values = dict(old["settings"])
    method, frozen = old.get("adapt") or (None, False)
    if method:
        values["adapt"] = method
    model = old["model"]
    channels = None
    in_force = dict(values)
    if model:
        meta, _ = unpack_model(model, "its model")
        in_force |= {"model": id_of(model), "bin_ms": meta.bin_ns / 1e6}
        channels = meta.electrodes
    guesses = itertools.islice(_earlier_configs(config, in_force), _MAX_GUESSES)
    old_config = next((guess for guess in guesses if _basis_of(guess) == old["basis"]), {})
    given = _OLD_DEFAULTS | old_config
    return SavedState(
        settings={name: value for name, value in values.items() if value != given[name]},
        config=old_config,
        channels=channels,
        masked=old["masked"],
        model=None if in_force.get("model") == old_config.get("model") else model,
        model_id=in_force.get("model"),
        frozen=frozen,
        learned=old.get("learned"),
        updates=1 if old.get("learned") else 0,  # they were not counted
        thresholds=old.get("thresholds", []),
    )


def _earlier_configs(
    config: Mapping[str, Any], in_force: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Guess old configs, today's first. A key may also have been absent, or as then in force."""
    changed = {name: value for name, value in in_force.items() if value != _OLD_DEFAULTS.get(name)}
    choices = {}
    for name in {**config, **changed}:
        options = [config.get(name), None, changed.get(name)]
        choices[name] = [each for at, each in enumerate(options) if each not in options[:at]]
    for values in itertools.product(*choices.values()):
        pairs = zip(choices, values, strict=True)
        yield {name: value for name, value in pairs if value is not None}


def _basis_of(config: Mapping[str, Any]) -> str:
    """Compute the hash by which version 1 knew its config."""
    stated = {name: value for name, value in config.items() if value != _OLD_DEFAULTS.get(name)}
    tables = [
        {name: stated[name] for name in table if name in stated}
        for table in (_OLD_OUTPUT, _OLD_CHANNELS)
    ]
    if "adapt" in stated:
        tables.append({"method": stated["adapt"]})
    asked = json.dumps([stated.get("model"), stated.get("bin_ms"), *tables], sort_keys=True)
    return hashlib.sha256(asked.encode()).hexdigest()


class StateWriter:
    """Writes the state in the background, and retries until it works. Keep calling `advance`."""

    def __init__(self, path: Path, disk: Background) -> None:
        self.path = path
        self._disk = disk
        self._wanted: Contents | None = None
        self._aside: deque[Contents] = deque()
        self._writing: tuple[Contents | None, Future[None]] | None = None
        self._retry_at_s = 0.0
        self._error: str | None = None
        self._unused: str | None = None
        self._kept_as: Path | None = None

    @property
    def busy(self) -> bool:
        """Whether a state is on its way to a disk that has not refused the last."""
        return self._wanted is not None and self._error is None

    def read(self) -> bytes | None:
        if not os.path.exists(self.path):  # noqa: PTH110 - Path.exists raises in a closed folder
            return None
        with open_input(self.path) as stream:
            return stream.read()

    def can_write(self) -> bool:
        try:
            check_output(self.path, overwrite=True)
        except (InputError, OSError) as error:
            self._report(error)
        return self._error is None

    def write(self, contents: Contents) -> None:
        self._wanted = contents

    def keep_aside(self, contents: Contents, cause: str) -> None:
        """Store a copy of a state that is not used in full, before any other is written."""
        log.warning("the last state is not used in full", cause=cause)
        self._unused = cause
        self._aside.append(contents)

    def advance(self) -> None:
        if self._writing and self._writing[1].done():
            written, outcome = self._writing
            self._writing = None
            error = outcome.exception()
            self._report(error)
            if error:
                self._retry_at_s = time.monotonic() + _RETRY_S
            elif written is self._wanted:
                self._wanted = None
        if self._pending and not self._writing and time.monotonic() >= self._retry_at_s:
            wanted = self._wanted
            self._writing = wanted, self._disk.submit(lambda: self._store(wanted))

    def finish(self) -> None:
        """Wait for the write that is under way, and give what is left one more try."""
        for _ in range(2):
            self._retry_at_s = 0.0
            self.advance()
            if self._writing:
                wait([self._writing[1]], _CLOSE_TIMEOUT_S)
        self.advance()
        if self._pending:
            log.error("the last model and settings were not saved", state=str(self.path))

    def status(self) -> StateFileStatus:
        return {
            "path": str(self.path),
            "error": self._error,
            "unused": self._unused,
            "kept_as": str(self._kept_as) if self._kept_as else None,
        }

    @property
    def _pending(self) -> bool:
        return bool(self._wanted or self._aside)

    def _store(self, wanted: Contents | None) -> None:
        while self._aside:
            if data := self._aside[0]():
                self._store_aside(data)
            self._aside.popleft()
        if wanted and (data := wanted()):
            with atomic_write(self.path, overwrite=True) as stream:
                stream.write(data)

    def _store_aside(self, data: bytes) -> None:
        """Store a copy named by its hash, so no other state replaces it nor restart doubles it."""
        digest = hashlib.sha256(data).hexdigest()[:12]
        path = self.path.with_name(f"{self.path.name}.unused-{digest}")
        if not path.exists():
            with atomic_write(path) as stream:
                stream.write(data)
        self._kept_as = path
        log.warning("the unused state is kept aside", kept_as=str(path))

    def _report(self, error: BaseException | None) -> None:
        was = self._error
        self._error = describe(error) if error else None
        if error and not was:
            log.error("a restart would lose the current model and settings", cause=self._error)
        elif was and not error:
            log.info("the state is saved again", state=str(self.path))


@dataclass(frozen=True)
class _Snapshot:
    """A state that is quick to make and to compare. Only `pack` handles its large parts."""

    small: SavedState
    model: Model | None
    update: AdaptationUpdate | None
    thresholds: AllThresholds

    def equals(self, other: "_Snapshot") -> bool:
        same_parts = self.model is other.model and self.update is other.update
        return same_parts and (self.small, self.thresholds) == (other.small, other.thresholds)

    def pack(self) -> bytes:
        large = {
            "model": self.model.file if self.model else None,
            "learned": encode(self.update.arrays) if self.update else None,
            "thresholds": [each.packed() for each in self.thresholds],
        }
        return pack_state(self.small.model_copy(update=large))


class StateStore:
    """Saves the rig's state and restores it. `model_id` and `bin_ms` are the config's."""

    def __init__(
        self,
        path: Path,
        rig: Rig,
        front_ends: FrontEnds,
        disk: Background,
        model_id: str | None = None,
        bin_ms: float | None = None,
    ) -> None:
        self.model_id = model_id
        self.bin_ms = bin_ms
        self._rig = rig
        self._front_ends = front_ends
        self._writer = StateWriter(path, disk)
        self._last: _Snapshot | None = None  # that was restored or handed to the writer
        self._pause_due_s = 0.0

    def restore(self) -> bool:
        """Take up all that can be used of the last state. False if it could not be read at all."""
        try:
            data = self._writer.read()
            saved = SavedState() if data is None else unpack_state(data, self._config())
        except Exception as error:  # whatever it holds, the daemon must start
            cause = f"nothing was restored: {describe(error)}"
            self._writer.keep_aside(self._writer.read, cause)
            return False
        if data:
            whole = self._restore_parts(saved, data)
            config = self._config()
            edited = any(saved.config.get(key) != config.get(key) for key in self._keys(saved))
            if whole or edited:
                return True
        # Nothing is written until something changes, so one start on a wrong source costs nothing.
        if self._writer.can_write():
            self._last = self._snapshot()
        return True

    def save_if_changed(self) -> None:
        """Save the state if it has changed, or if the last try failed."""
        now = self._snapshot()
        if not (self._last and now.equals(self._last)):
            self._last = now
            self._writer.write(now.pack)
        self._writer.advance()

    def is_saving_pause(self) -> bool:
        """Save an operator's pause or start at once. True while the reply should wait for that."""
        if not self._last or self._last.small.paused != self._rig.pausing.by_operator:
            self._pause_due_s = time.monotonic() + _PAUSE_WAIT_S
            self.save_if_changed()
        if time.monotonic() < self._pause_due_s:
            self._writer.advance()
            if self._writer.busy:
                return True
            self._pause_due_s = 0.0
        return False

    def before_replacing_model(self) -> None:
        """Keep the state aside, if it is all there is of the live model or of what it learned."""
        now = self._snapshot()
        if now.model or now.update:
            self._writer.keep_aside(now.pack, "the config's new model has replaced the last one")

    def close(self) -> None:
        self.save_if_changed()
        self._writer.finish()

    def status(self) -> StateFileStatus:
        return self._writer.status()

    def _config(self) -> dict[str, Any]:
        config = {**self._rig.settings.configured, "model": self.model_id, "bin_ms": self.bin_ms}
        return {key: value for key, value in config.items() if value is not None}

    @staticmethod
    def _keys(state: SavedState) -> list[str]:
        """List the config's keys whose edit would outrank something in this state."""
        return [*state.settings, "model", "bin_ms"]

    def _snapshot(self) -> _Snapshot:
        rig = self._rig
        config = self._config()
        model, update = rig.lasting
        small = SavedState(
            settings=rig.settings.chosen,
            paused=rig.pausing.by_operator,
            channels=rig.channels,
            masked=list(rig.plan.masked),
            model_id=model.id if model else None,
            frozen=rig.history.frozen,
            updates=update.updates if update else 0,
        )
        small.config = {key: config[key] for key in self._keys(small) if key in config}
        own_model = None if small.model_id == self.model_id else model
        return _Snapshot(small, own_model, update, self._front_ends.own_thresholds)

    def _restore_parts(self, saved: SavedState, data: bytes) -> bool:
        """Restore each part that fits. Returns whether all did."""
        if saved.paused:
            self._rig.pause(operator=True)
        self._rig.history.freeze(saved.frozen)
        parts: dict[str, Callable[[], None]] = {
            "settings": partial(self._rig.restore_settings, saved.settings, saved.config),
            "mask": partial(self._restore_mask, saved),
            "model": partial(self._restore_model, saved),
            "adaptation": partial(self._restore_update, saved),
            "thresholds": partial(self._restore_thresholds, saved),
        }
        unused = {}
        for name, restore in parts.items():
            try:
                restore()
            except Exception as error:  # one part that does not fit costs no other
                unused[name] = describe(error)
        if self._rig.model:
            self._rig.recenter(None)
        if unused:
            cause = unused.get("model") or next(iter(unused.values()))
            self._writer.keep_aside(lambda: data, f"not restored: {', '.join(unused)} ({cause})")
        else:
            log.info("restored the last model and settings", state=str(self._writer.path))
        return not unused

    def _restore_mask(self, saved: SavedState) -> None:
        if saved.masked and saved.channels not in (None, self._rig.channels):
            raise InputError(f"it is for {saved.channels} channels, not {self._rig.channels}")
        self._rig.mask(saved.masked)

    def _restore_model(self, saved: SavedState) -> None:
        if not saved.model or saved.model_id == self.model_id:
            return
        if self.model_id not in (None, saved.config.get("model")):
            raise InputError("the config names a new model")
        model = read_model(saved.model, str(self._writer.path))
        new_bin_ms = None if self.bin_ms == saved.config.get("bin_ms") else self.bin_ms
        if new_bin_ms and bin_ns_from_ms(new_bin_ms) != model.meta.bin_ns:
            raise InputError(
                f"it has {model.meta.bin_ns / MS:g} ms bins, and bin_ms is now {new_bin_ms:g}"
            )
        self._rig.load(self._rig.prepare(model, any_subject=True))  # this subject had it

    def _restore_update(self, saved: SavedState) -> None:
        if not saved.learned:
            return
        model = self._rig.model
        if not model or model.id != saved.model_id:
            raise InputError("it was learned with another model")
        self._rig.learn(AdaptationUpdate.of(decode(saved.learned), model, saved.updates))

    def _restore_thresholds(self, saved: SavedState) -> None:
        if saved.thresholds:
            self._front_ends.adopt(tuple(map(Thresholds.unpacked, saved.thresholds)))
