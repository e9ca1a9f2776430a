"""Reading a session, also one that is still being written, was cut short or is damaged.

The mcap package stops at the first bad byte. This reader finds each chunk by its header and
trusts it by its checksum, so damage costs only the chunks it touches.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import zstandard

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_BIN_MS, MIN_BIN_MS, MS, SECOND
from spikeloop.core.log import log
from ..recording import Block, RecordingInfo
from . import payloads as layout

# Opcode and length, two times, uncompressed size and CRC, compression name, compressed size.
_CHUNK = struct.Struct("<9x16xQI8xQ")
_CHUNK_START = re.compile(rb"\x06.{36}\x04\x00\x00\x00zstd.{8}", re.DOTALL)
_RECORD = struct.Struct("<BQ")
_MESSAGE_OPCODE = 0x05
_MESSAGE_HEADER_BYTES = 22
_SEARCH_BYTES = 1 << 16
_MALFORMED = (ValueError, KeyError, TypeError, OverflowError, msgpack.UnpackException)


def is_session(path: Path) -> bool:
    with open_input(path) as stream:
        return stream.read(len(layout.MAGIC)) == layout.MAGIC or path.suffix == ".mcap"


class Session:
    """A session file. `models`, `summary` and `missing` fill in as `blocks()` is consumed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = str(path)
        self.models: dict[str, bytes] = {}
        self.summary: dict[str, Any] | None = None  # None unless the writer finished the file
        self.missing: list[tuple[int, int]] = []
        self.bytes_read = self.bytes_total = 0
        self.info = self._read_info()
        self._excused_ns = 0

    def blocks(self) -> Iterator[Block]:
        self.missing, end_ns = [], 0
        # Time that an imported file never observed is missing too, but it is no damage.
        unobserved_ns = self.info.origin.get("unobserved_ns")
        self._excused_ns = unobserved_ns if isinstance(unobserved_ns, int) else 0
        for topic, payload in self._messages():
            try:
                block = self._absorb(topic, payload)
            except _MALFORMED:
                continue
            if block is not None and block.start_ns >= end_ns:
                self._note_missing(end_ns, block.start_ns)
                end_ns = block.end_ns
                yield block
        if self.summary is not None:
            self._note_missing(end_ns, self.summary["end_ns"])

    def progress(self, done_ns: int) -> tuple[int, int]:
        return self.bytes_read, self.bytes_total

    def _absorb(self, topic: int, payload: bytes) -> Block | None:
        if topic == layout.BLOCK:
            return layout.unpack_block(payload, self.info.channels)
        if topic == layout.MODEL:
            model = msgpack.unpackb(payload)
            self.models[str(model["id"])] = bytes(memoryview(model["file"]))
        elif topic == layout.SUMMARY:
            summary = dict(msgpack.unpackb(payload))
            self.summary = {**summary, "end_ns": int(summary["end_ns"])}
        return None

    def _note_missing(self, start_ns: int, end_ns: int) -> None:
        if end_ns <= start_ns:
            return
        goes_on = self.missing and self.missing[-1][1] == start_ns
        self.missing.append((self.missing.pop()[0] if goes_on else start_ns, end_ns))
        self._excused_ns -= end_ns - start_ns
        if self._excused_ns < 0:
            self._excused_ns = 0
            log.warning(
                "part of the session is missing",
                session=self.name,
                from_s=start_ns / SECOND,
                to_s=end_ns / SECOND,
            )

    def _read_info(self) -> RecordingInfo:
        for topic, payload in self._messages():
            if topic != layout.INFO:
                break
            try:
                header = msgpack.unpackb(payload)
                if header["version"] > layout.SESSION_VERSION:
                    raise InputError(
                        f"{self.path} is a version {header['version']} session, newer than this "
                        "release reads; upgrade spikeloop"
                    )
                info = RecordingInfo.model_validate(header)
                if not info.resolution_ns or MIN_BIN_MS <= info.resolution_ns / MS <= MAX_BIN_MS:
                    return info
            except _MALFORMED:
                continue
        raise InputError(
            f"{self.path} has no readable session header; "
            "give a file written by `spikeloop run` or `spikeloop import`"
        )

    def _messages(self) -> Iterator[tuple[int, bytes]]:
        with open_input(self.path) as stream:
            self.bytes_total = os.fstat(stream.fileno()).st_size
            for chunk in _sound_chunks(stream):
                self.bytes_read = stream.tell()
                yield from _messages_in(chunk)


def _sound_chunks(stream: BinaryIO) -> Iterator[bytes]:
    size = os.fstat(stream.fileno()).st_size  # fixed now, or a live file would never end
    decompressor = zstandard.ZstdDecompressor()
    position = 0
    while header := _next_chunk_header(stream, position):
        body_at = stream.tell()
        raw_bytes, crc, packed_bytes = _CHUNK.unpack(header)
        position = body_at - _CHUNK.size + 1  # where to search on if this chunk is unsound
        if max(raw_bytes, packed_bytes) > layout.MAX_CHUNK_BYTES or body_at + packed_bytes > size:
            continue
        packed = stream.read(packed_bytes)
        try:
            if zstandard.frame_content_size(packed) != raw_bytes:
                continue
            chunk = decompressor.decompress(packed, allow_extra_data=False)
        except zstandard.ZstdError:
            continue
        if zlib.crc32(chunk) == crc:
            position = body_at + packed_bytes
            yield chunk


def _next_chunk_header(stream: BinaryIO, position: int) -> bytes | None:
    """The first chunk header at or after `position`, with the stream left just behind it."""
    window = _CHUNK.size  # it usually starts right here
    while True:
        stream.seek(position)
        data = stream.read(window)
        if match := _CHUNK_START.search(data):
            stream.seek(position + match.end())
            return match.group()
        if len(data) < window:
            return None
        position += window - _CHUNK.size + 1
        window = _SEARCH_BYTES


def _messages_in(chunk: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position + _RECORD.size <= len(chunk):
        opcode, length = _RECORD.unpack_from(chunk, position)
        if not opcode:  # no record has it, and a chunk of zeros would take long to walk
            return
        body = position + _RECORD.size
        position = body + length
        if opcode == _MESSAGE_OPCODE:
            topic = int.from_bytes(chunk[body : body + 2], "little")
            yield topic, chunk[body + _MESSAGE_HEADER_BYTES : position]
