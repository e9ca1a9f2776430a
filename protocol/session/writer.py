"""Writing a session: a file that is sound after every chunk."""

import functools
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

import msgpack
from llvmlite import binding

from ..recording import Block, RecordingInfo
from . import payloads
from .container import BLOCK, INFO, MODEL, SUMMARY, Container
from .payloads import Outline


@functools.cache
def software_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "cpu": binding.get_host_cpu_name()}
    plugins = metadata.entry_points(group="spikeloop.decoders")
    for name in (
        "spikeloop",
        "numpy",
        "numba",
        "llvmlite",
        *(p.dist.name for p in plugins if p.dist),
    ):
        with suppress(metadata.PackageNotFoundError):  # run from a checkout
            versions[name] = metadata.version(name)
    return versions


def differences(recorded: dict[str, str]) -> dict[str, str]:
    here = software_versions()
    changed = (name for name, then in recorded.items() if here.get(name) != then)
    return {name: f"{recorded[name]} then, {here.get(name, 'absent')} now" for name in changed}


class SessionWriter:
    """Fills an empty, open file. What fails to be written leaves no trace, also in the index."""

    def __init__(self, descriptor: int, info: RecordingInfo, sync: bool = False) -> None:
        self._file = Container(descriptor, sync)
        self._outline = Outline(events=[0] * info.channels)
        header = {"version": payloads.SESSION_VERSION, **info.model_dump(mode="json")}
        header["software"] = info.software or software_versions()
        for _ in range(2):  # nothing else can be read without it
            self._file.append(INFO, 0, msgpack.packb(header))

    @property
    def size(self) -> int:
        return self._file.size

    def add_block(self, block: Block) -> None:
        at = self._file.append(BLOCK, block.start_ns, payloads.pack_block(block))
        self._outline.add(block, at)

    def add_model(self, model_id: str, model_file: bytes) -> None:
        payload = msgpack.packb({"id": model_id, "file": model_file})
        self._outline.models[model_id] = self._file.append(MODEL, 0, payload)

    def finish(self, end_ns: int, summary: Mapping[str, Any]) -> None:
        self._outline.miss_until(end_ns)
        whole = {**summary, "end_ns": end_ns, "outline": self._outline.model_dump()}
        self._file.append(SUMMARY, end_ns, msgpack.packb(whole))
        self._file.finish()
