"""The state file: its format, and writing it. docs/reference/files.md describes its keys.

A state that was not used is never written over.
"""

import hashlib
import itertools
import json
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

import msgpack
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from spikeloop.core.errors import InputError, describe, first_problem
from spikeloop.core.files import check_output, open_input, whole_file
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model_file import id_of, unpack_model
from spikeloop.protocol.status import StateFileStatus
from .background import Background

_VERSION = 2

# Version 1 stored every setting. These were the defaults of the releases that wrote it.
_OLD_OUTPUT = {
    **{"gain": 1.0, "assist": 0.0, "assist_speed": 20.0, "hold_idle": True},
    **dict.fromkeys(("max_speed", "max_speeds", "low", "high")),
    **dict.fromkeys(("click_threshold", "click_hold_ms", "click_refractory_ms")),
}
_OLD_CHANNELS = {"guard": True, "remove_bad": False, "baseline_s": 0.0}
_OLD_DEFAULTS = {**_OLD_OUTPUT, **_OLD_CHANNELS, "adapt": "off"}
_MAX_GUESSES = 20_000

_RETRY_S = 1.0
_LAST_WAIT_S = 5.0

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
    then = next((guess for guess in guesses if _basis_of(guess) == old["basis"]), {})
    given = _OLD_DEFAULTS | then
    return SavedState(
        settings={name: value for name, value in values.items() if value != given[name]},
        config=then,
        channels=channels,
        masked=old["masked"],
        model=None if in_force.get("model") == then.get("model") else model,
        model_id=in_force.get("model"),
        frozen=frozen,
        learned=old.get("learned"),
        updates=1 if old.get("learned") else 0,  # they were not counted
        thresholds=old.get("thresholds", []),
    )


def _earlier_configs(
    config: Mapping[str, Any], in_force: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Today's first. Each key may also have been absent, or have had the value then in force."""
    changed = {name: value for name, value in in_force.items() if value != _OLD_DEFAULTS.get(name)}
    choices = {}
    for name in {**config, **changed}:
        options = [config.get(name), None, changed.get(name)]
        choices[name] = [each for at, each in enumerate(options) if each not in options[:at]]
    for values in itertools.product(*choices.values()):
        pairs = zip(choices, values, strict=True)
        yield {name: value for name, value in pairs if value is not None}


def _basis_of(config: Mapping[str, Any]) -> str:
    """The hash by which version 1 knew its config."""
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
    """Keep calling `advance`. What fails is tried again until it works."""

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
                wait([self._writing[1]], _LAST_WAIT_S)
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
        if data := wanted() if wanted else None:
            with whole_file(self.path, overwrite=True) as stream:
                stream.write(data)

    def _store_aside(self, data: bytes) -> None:
        """Named by its contents, so no other state replaces it and no restart doubles it."""
        digest = hashlib.sha256(data).hexdigest()[:12]
        path = self.path.with_name(f"{self.path.name}.unused-{digest}")
        if not path.exists():
            with whole_file(path) as stream:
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
