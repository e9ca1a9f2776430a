"""Writing a session: a file that is sound after every chunk."""

from collections.abc import Mapping
from typing import Any

import msgpack

from ..recording import Block, RecordingInfo
from . import payloads
from .container import BLOCK, INFO, MODEL, SUMMARY, Container
from .outline import Outline
from .software import software_versions


class SessionWriter:
    """Fills an empty, open file. What fails to be written leaves no trace, also in the index."""

    def __init__(self, descriptor: int, info: RecordingInfo, sync: bool = False) -> None:
        self._file, self._outline = Container(descriptor, sync), Outline(events=[0] * info.channels)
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
