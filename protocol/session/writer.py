"""Writing a session as an MCAP file, and finding the messages in one.

Each message has a chunk of its own. The file is valid after every chunk, and ends with an index.
The mcap package's writer would index chunks that a full disk refused, and its reader stops at the
first bad byte. Here a chunk is noted only once it is on disk, and is found by its header and
trusted by its checksum, so damage costs only the chunks it touches.
"""

import functools
import os
import platform
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any, BinaryIO

import lz4.frame
import msgpack
import numpy as np
import zstandard
from llvmlite import binding
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

from ..recording import Block, RecordingInfo
from . import payloads
from .payloads import Outline

MAGIC = b"\x89MCAP0\r\n"
# MCAP channel ids count from 1 in this order, so a block can be read without the file's start.
TOPICS = ("info", "block", "model", "summary")
INFO, BLOCK, MODEL, SUMMARY = range(1, len(TOPICS) + 1)

_MAX_CHUNK_BYTES = 512 << 20
_CHUNK_BYTES = 53  # of a chunk's header, with zstd
# Opcode and length, two times; then uncompressed size, CRC, compression and compressed size.
_CHUNK_START = re.compile(
    rb"\x06.{24}(.{8})(.{4})(\x04\0\0\0zstd|\x03\0\0\0lz4|\0\0\0\0)(.{8})", re.DOTALL
)
_RECORD = struct.Struct("<BQ")  # opcode and length
_FOOTER = struct.Struct("<9x8xQ4x8s")  # where the summary's offsets start, and the magic
_MESSAGE_HEADER_BYTES = 22
_MESSAGE_INDEX_BYTES = 31
_NEARBY_BYTES = 128  # the first read in a search for a chunk's header
_SEARCH_BYTES = 1 << 16  # each later read in that search
_INDEXED_AT_ONCE = 1 << 14  # chunks

# A day has 432,000 chunks, so they are noted in few bytes, and indexed by NumPy.
_NOTE = np.dtype([("t_ns", "<u8"), ("raw", "<u4"), ("packed", "<u4"), ("topic", "u1")])
_CHUNK_INDEX = np.dtype(
    [
        *[("opcode", "u1"), ("length", "<u8"), ("t_ns", "<u8", 2), ("at", "<u8"), ("size", "<u8")],
        *[("map_size", "<u4"), ("topic", "<u2"), ("index_at", "<u8"), ("index_size", "<u8")],
        *[("compression", "S8"), ("packed", "<u8"), ("raw", "<u8")],
    ]
)


def _bytes_of(*listed: Any) -> bytes:
    builder = RecordBuilder()
    for record in listed:
        record.write(builder)
    return bytes(builder.end())  # type: ignore[no-untyped-call]


_CHANNELS = _bytes_of(*(records.Channel(n, t, "msgpack", {}, 0) for n, t in enumerate(TOPICS, 1)))
_START = MAGIC + _bytes_of(records.Header("spikeloop", "spikeloop")) + _CHANNELS


class Container:
    """The MCAP in an empty, open file. A failed write leaves no trace, so a later one may work.

    With `sync`, each write reaches the disk before the call returns.
    """

    def __init__(self, descriptor: int, sync: bool) -> None:
        self._descriptor = descriptor
        self._sync = sync
        self._compressor = zstandard.ZstdCompressor()
        self._notes = bytearray()
        self.size = 0
        self._commit(_START)

    def append(self, topic: int, t_ns: int, payload: bytes) -> int:
        """Write a message in a chunk of its own, and return that chunk's offset in the file."""
        raw = _bytes_of(records.Message(topic, t_ns, payload, t_ns, 0))
        at = self.size
        packed = self._compressor.compress(raw)
        chunk = records.Chunk("zstd", packed, t_ns, t_ns, zlib.crc32(raw), len(raw))
        self._commit(_bytes_of(chunk, records.MessageIndex(topic, [(t_ns, 0)])))
        self._notes += np.array((t_ns, len(raw), len(packed), topic), _NOTE).tobytes()
        return at

    def finish(self) -> None:
        notes = np.frombuffer(self._notes, _NOTE)
        self._commit(_bytes_of(records.DataEnd(0)))
        groups = {
            Opcode.CHANNEL: [_CHANNELS],
            Opcode.STATISTICS: [_statistics(notes)],
            Opcode.CHUNK_INDEX: _chunk_indexes(notes),  # last, for `last_chunk`
        }
        summary_at = self.size
        crc = 0
        offsets = []
        for opcode, parts in groups.items():
            group_at = self.size
            for part in parts:
                crc = zlib.crc32(part, crc)
                self._commit(part)
            offsets.append(records.SummaryOffset(opcode, group_at, self.size - group_at))
        end = _bytes_of(*offsets, records.Footer(summary_at, self.size, 0))[:-4]
        self._commit(end + zlib.crc32(end, crc).to_bytes(4, "little") + MAGIC)

    def _commit(self, data: bytes) -> None:
        written = 0
        try:
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self.size + written)
            if self._sync:
                os.fdatasync(self._descriptor)
        except OSError:
            os.ftruncate(self._descriptor, self.size)
            raise
        self.size += written


def _statistics(notes: Any) -> bytes:
    counts = dict(enumerate(np.bincount(notes["topic"]).tolist()[1:], 1))
    total = len(notes)
    last_ns = int(notes["t_ns"].max())
    return _bytes_of(records.Statistics(0, len(TOPICS), counts, total, total, last_ns, 0, 0, 0))


def _chunk_indexes(notes: Any) -> Iterator[bytes]:
    at = len(_START)
    for first in range(0, len(notes), _INDEXED_AT_ONCE):
        batch = notes[first : first + _INDEXED_AT_ONCE]
        index = np.zeros(len(batch), _CHUNK_INDEX)
        index["opcode"] = Opcode.CHUNK_INDEX
        index["length"] = _CHUNK_INDEX.itemsize - _RECORD.size
        index["map_size"] = 10
        index["index_size"] = _MESSAGE_INDEX_BYTES
        index["compression"] = b"\4\0\0\0zstd"
        index["t_ns"] = batch["t_ns"][:, None]
        for name in ("topic", "packed", "raw"):
            index[name] = batch[name]
        index["size"] = index["packed"] + _CHUNK_BYTES
        ends = at + (index["size"] + _MESSAGE_INDEX_BYTES).cumsum()
        index["index_at"] = ends - _MESSAGE_INDEX_BYTES
        at = int(ends[-1])
        index["at"] = index["index_at"] - index["size"]
        yield index.tobytes()


def last_chunk(stream: BinaryIO) -> int | None:
    """Return the last chunk's offset according to the index, or None if there is no index."""
    try:
        stream.seek(-_FOOTER.size, os.SEEK_END)
        offsets_at, magic = _FOOTER.unpack(stream.read(_FOOTER.size))
        stream.seek(offsets_at - _CHUNK_INDEX.itemsize)
        (last,) = np.frombuffer(stream.read(_CHUNK_INDEX.itemsize), _CHUNK_INDEX)
    except (OSError, ValueError, OverflowError):
        return None
    valid = magic == MAGIC and last["opcode"] == Opcode.CHUNK_INDEX and last["at"] < offsets_at
    return int(last["at"]) if valid else None


def messages(stream: BinaryIO, position: int = 0) -> Iterator[tuple[int, int, bytes]]:
    """Yield the chunk's offset, the topic and the payload of each valid message from `position`."""
    for at, chunk in _valid_chunks(stream, position):
        yield from ((at, topic, payload) for topic, payload in _messages_in(chunk))


def _valid_chunks(stream: BinaryIO, position: int) -> Iterator[tuple[int, bytes]]:
    size = os.fstat(stream.fileno()).st_size  # fixed now, or a live file would never end
    zstd = zstandard.ZstdDecompressor()
    while header := _next_chunk_header(stream, position):
        body_at = stream.tell()
        at = body_at - len(header[0])
        raw_bytes, crc, packed_bytes = (int.from_bytes(header[i], "little") for i in (1, 2, 4))
        position = at + 1  # where to search on if this chunk is damaged
        end = body_at + packed_bytes
        is_record = _RECORD.unpack_from(header[0])[1] == end - at - _RECORD.size
        if max(raw_bytes, packed_bytes) > _MAX_CHUNK_BYTES or end > size or not (crc or is_record):
            continue
        chunk = stream.read(packed_bytes)
        try:  # another tool's copy may have any of these compressions, and 0 for no CRC
            if header[3].endswith(b"lz4"):
                chunk = lz4.frame.LZ4FrameDecompressor().decompress(chunk, raw_bytes)
            elif header[3].endswith(b"zstd") and zstandard.frame_content_size(chunk) <= raw_bytes:
                chunk = zstd.decompress(chunk, raw_bytes, allow_extra_data=False)
        except (zstandard.ZstdError, RuntimeError):
            continue
        if len(chunk) == raw_bytes > 0 and crc in (0, zlib.crc32(chunk)):
            position = end
            yield at, chunk


def _next_chunk_header(stream: BinaryIO, position: int) -> re.Match[bytes] | None:
    """Find the first chunk header at or after `position`, and leave the stream just behind it."""
    window = _NEARBY_BYTES
    while True:
        stream.seek(position)
        data = stream.read(window)
        if match := _CHUNK_START.search(data):
            stream.seek(position + match.end())
            return match
        if len(data) < window:
            return None
        position += window - _CHUNK_BYTES + 1
        window = _SEARCH_BYTES


def _messages_in(chunk: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position + _RECORD.size <= len(chunk):
        opcode, length = _RECORD.unpack_from(chunk, position)
        if not opcode:  # no record has it, and a chunk of zeros would take long to walk
            return
        body = position + _RECORD.size
        position = body + length
        if opcode == Opcode.MESSAGE:
            topic = int.from_bytes(chunk[body : body + 2], "little")
            yield topic, chunk[body + _MESSAGE_HEADER_BYTES : position]


@functools.cache
def software_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "cpu": binding.get_host_cpu_name()}
    plugins = metadata.entry_points(group="spikeloop.decoders")
    plugin_packages = [plugin.dist.name for plugin in plugins if plugin.dist]
    for name in ("spikeloop", "numpy", "numba", "llvmlite", *plugin_packages):
        with suppress(metadata.PackageNotFoundError):  # run from a checkout
            versions[name] = metadata.version(name)
    return versions


def differences(recorded: dict[str, str]) -> dict[str, str]:
    """Describe each recorded software version that differs from the one here."""
    here = software_versions()
    changed = (name for name, then in recorded.items() if here.get(name) != then)
    return {name: f"{recorded[name]} then, {here.get(name, 'absent')} now" for name in changed}


class SessionWriter:
    """A writer to an empty, open file. A failed write leaves no trace, not even in the index."""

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
