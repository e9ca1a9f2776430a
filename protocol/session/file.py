"""Reading one session file, also one that is still being written, was cut short or is damaged."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_BIN_MS, MIN_BIN_MS, MS, SECOND
from spikeloop.core.log import log
from ..recording import Block, Part, RecordingInfo
from .container import BLOCK, INFO, MAGIC, MODEL, SUMMARY, last_chunk, messages
from .payloads import SESSION_VERSION, Outline, unpack_block

_MALFORMED = (ValueError, KeyError, TypeError, OverflowError, msgpack.UnpackException)
_LONGEST_LEAP_NS = 30 * 24 * 3600 * SECOND  # a reader cuts a gap into bins, so it must be finite
_QUICK_BYTES = 2 << 20  # so little is read whole sooner than a command starts


def is_session(path: Path) -> bool:
    with open_input(path) as stream:
        return stream.read(len(MAGIC)) == MAGIC or path.suffix == ".mcap"


class SessionFile:
    """`models`, `summary` and `bytes_read` fill in as `blocks` is consumed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = str(path)
        self.models: dict[str, bytes] = {}
        self.summary: dict[str, Any] | None = None  # None unless the writer finished the file
        self.bytes_read = 0
        self.info = self._read_info()
        self.part = self.info.part or Part()
        self.path = path.absolute()
        self.size = path.stat().st_size
        self._model_places: dict[str, int] = {}

    def is_later_than(self, other: "SessionFile") -> bool:
        """Whether it is a later part of the same run."""
        runs = [(f.info.origin.get("run"), f.info.channels) for f in (self, other) if f.info.part]
        later_ns = self.part.start_ns - other.part.start_ns
        most_ns = (self.part.number - other.part.number) * _LONGEST_LEAP_NS  # no part lasts longer
        in_order = most_ns > 0 and 0 <= later_ns <= most_ns
        return len(runs) == 2 and runs[0] == runs[1] and in_order

    def blocks(self, from_ns: int = 0, position: int = 0) -> Iterator[tuple[int, Block]]:
        """Each sound block from this time and place on, with its own place."""
        end_ns = from_ns
        for at, topic, payload in self._messages(position):
            try:
                block = self._absorb(at, topic, payload)
                if block and block.end_ns > end_ns + _LONGEST_LEAP_NS:
                    raise ValueError("impossible times")
            except _MALFORMED as error:
                log.warning("a message is unreadable", session=self.name, cause=repr(error)[:200])
                continue
            if topic == SUMMARY:
                return
            if block and block.start_ns >= end_ns:
                end_ns = block.end_ns
                yield at, block

    def outline(self, check: bool = False, on_block: Callable[[], None] = lambda: None) -> Outline:
        """The stored one if it may be trusted; else that of every block that can be read."""
        if stored := self.trusted_outline(check):
            return stored
        outline = Outline(events=[0] * self.info.channels)
        for at, block in self.blocks():
            outline.add(block, at)
            on_block()
        outline.models = dict(self._model_places)
        outline.miss_until(self.summary["end_ns"] if self.summary else 0)
        return outline

    def model(self, model_id: str) -> bytes | None:
        """Also one that lies before the place from which `blocks` began."""
        if model_id not in self.models and (at := self.outline().models.get(model_id)):
            self._absorb_one(at)
        return self.models.get(model_id)

    def trusted_outline(self, check: bool) -> Outline | None:
        if check or self.size <= _QUICK_BYTES:
            return None
        with open_input(self.path) as stream:
            at = None if self.summary else last_chunk(stream)
        if at:
            self._absorb_one(at)
        with suppress(*_MALFORMED):
            outline = Outline.model_validate((self.summary or {})["outline"])
            return outline if outline.fits(self.info.channels, self.size) else None
        return None

    def _absorb_one(self, position: int) -> None:
        with suppress(StopIteration, *_MALFORMED):
            self._absorb(*next(self._messages(position)))

    def _absorb(self, at: int, topic: int, payload: bytes) -> Block | None:
        if topic == BLOCK:
            return unpack_block(payload, self.info.channels)
        if topic == MODEL:
            model = msgpack.unpackb(payload)
            self.models[str(model["id"])] = bytes(memoryview(model["file"]))
            self._model_places[str(model["id"])] = at
        elif topic == SUMMARY:
            summary = dict(msgpack.unpackb(payload))
            self.summary = {**summary, "end_ns": int(summary["end_ns"])}
        return None

    def _read_info(self) -> RecordingInfo:
        for _, topic, payload in self._messages():
            if topic != INFO:
                break
            try:
                header = msgpack.unpackb(payload)
                if header["version"] > SESSION_VERSION:
                    raise InputError(
                        f"{self.name} is a version {header['version']} session, newer than this "
                        "release reads; upgrade spikeloop"
                    )
                info = RecordingInfo.model_validate(header)
                if info.resolution_ns < MIN_BIN_MS * MS:  # finer than any bin, as good as stamps
                    return info.model_copy(update={"resolution_ns": 0})
                if info.resolution_ns <= MAX_BIN_MS * MS:
                    return info
            except _MALFORMED:
                continue
        raise InputError(
            f"{self.name} has no readable session header; "
            "give a file written by `spikeloop run` or `spikeloop import`"
        )

    def _messages(self, position: int = 0) -> Iterator[tuple[int, int, bytes]]:
        with open_input(self.path) as stream:
            for message in messages(stream, position):
                self.bytes_read = stream.tell()
                yield message
