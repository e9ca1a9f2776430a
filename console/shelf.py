"""The directory of models that the operator may load. The page names them; it gives no paths."""

import hashlib
import io
import zipfile
import zlib
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MS

_MOST_BYTES, _MOST_META_BYTES = 32 << 20, 1 << 20
_UNREADABLE = (InputError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


class _Source(BaseModel):
    held_out_r2: float | None = None


class _Meta(BaseModel):
    """Only what the list shows: the daemon checks a model in full when it is loaded."""

    decoder: str
    bin_ns: int
    training: list[_Source] = []


class Shelf:
    def __init__(self, directory: Path) -> None:
        if directory.exists() and not directory.is_dir():
            raise InputError(f"{directory} is not a directory; give --models a directory")
        self.directory = directory.absolute()
        self.models: list[dict[str, Any]] = []
        self._known: dict[tuple[int, int, str], dict[str, Any]] = {}

    def scan(self) -> None:
        """List the models, newest first. It reads the disk, so keep it off the event loop."""
        known = {}
        for path in self.directory.glob("*.model"):
            with suppress(OSError):  # it has just been removed
                stat = path.stat()
                version = -stat.st_mtime_ns, stat.st_size, path.name
                known[version] = self._known.get(version) or _describe(path)
        self._known, self.models = known, [known[version] for version in sorted(known)]

    def read(self, name: str) -> bytes:
        if name not in (model["name"] for model in self.models):
            raise InputError(f"there is no model {name!r} in {self.directory}; choose a listed one")
        return _read(self.directory / name)

    def new_path(self, decoder: str) -> Path:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot create {self.directory}: {error.strerror}; give --models a writable place"
            ) from None
        return self.directory / f"{decoder}_{datetime.now():%Y%m%d-%H%M%S}.model"


def _read(path: Path) -> bytes:
    with open_input(path) as stream:
        return stream.read(_MOST_BYTES + 1)


def _describe(path: Path) -> dict[str, Any]:
    try:
        file = _read(path)
        with zipfile.ZipFile(io.BytesIO(file)).open("model.json") as member:
            meta = _Meta.model_validate_json(member.read(_MOST_META_BYTES))
    except (*_UNREADABLE, OSError, KeyError, ValueError):
        return {"name": path.name, "id": None}
    return {
        "name": path.name,
        "id": hashlib.sha256(file).hexdigest()[:16],
        "decoder": meta.decoder,
        "bin_ms": meta.bin_ns / MS,
        "held_out_r2": meta.training[0].held_out_r2 if meta.training else None,
    }
