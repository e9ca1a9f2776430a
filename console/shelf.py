"""The directory of models that the operator may load. The page names them; it gives no paths."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.files import make_private_folder
from spikeloop.core.limits import MS
from spikeloop.decoders.pipeline.model_file import id_of, read_file, unpack_model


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
        return read_file(self.directory / name)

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
        "channels": meta.electrodes,
        "bin_ms": meta.bin_ns / MS,
        "held_out_r2": score if isinstance(score, float) else None,
    }
