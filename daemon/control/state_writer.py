"""Getting the state onto the disk, and never over one that was not used."""

import hashlib
import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import check_output, open_input, whole_file
from spikeloop.core.log import log
from spikeloop.protocol.status import StateFileStatus
from .background import Background

_RETRY_S = 1.0
_LAST_WAIT_S = 5.0

Contents = Callable[[], bytes | None]  # called on the disk's thread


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
