"""The sound chunks of a damaged XDF file, so that pyxdf can read all that is left of it."""

import re
import struct
from collections.abc import Iterator

_HEADER, _SAMPLES, _OFFSET, _BOUNDARY, _FOOTER = 2, 3, 4, 5, 6
_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # the format's own, where readers resume
_VALUE_BYTES = {b"int8": 1, b"int16": 2, b"int32": 4, b"int64": 8, b"float32": 4, b"double64": 8}
_WIDTH, _FORMAT = (re.compile(rb"<channel_%s>\s*(\w{1,9})" % tag) for tag in (b"count", b"format"))
_MAY_BEGIN = re.compile(rb"(?=(?:\x01.|\x04.{4}|\x08.{8})[\x02-\x06]\x00)", re.S)


def is_damaged(data: bytes) -> bool:
    """pyxdf would take some of that for samples."""
    chunks = _Chunks(data)
    return any(chunks.skipped for _ in chunks) or bool(chunks.skipped)


def mended(data: bytes) -> tuple[bytes, int]:
    """The file with a boundary after each whole chunk, and the number of places skipped."""
    chunks, boundary = _Chunks(data), _chunk(_BOUNDARY, _MARK)
    return b"".join([data[:4], *(chunk + boundary for chunk in chunks)]), chunks.skipped


def _chunk(tag: int, body: bytes) -> bytes:
    return struct.pack("<BQH", 8, len(body) + 2, tag) + body


def _length_at(data: bytes, at: int) -> tuple[int, int]:
    """A length as XDF writes it, and where what follows begins. -1 if there is none."""
    size = data[at] if at < len(data) else 0
    known = size in (1, 4, 8)
    return int.from_bytes(data[at + 1 : at + 1 + size], "little") if known else -1, at + 1 + size


class _Chunks:
    def __init__(self, data: bytes) -> None:
        self._data, self.skipped = data, 0
        self._sample_bytes: dict[bytes, int] = {}  # by stream; 0 for text

    def __iter__(self) -> Iterator[bytes]:
        data, at = self._data, 4
        while at < len(data):
            found = self._at(at)
            if found and found[2] <= len(data) and (chunk := self._sound(*found, whole=True)):
                yield chunk
                at = found[2]
                continue
            self.skipped += 1
            starts = (match.start() for match in _MAY_BEGIN.finditer(data, at + 1))
            at = next(filter(self._resumes_at, starts), len(data))
            if found and (chunk := self._sound(*found[:2], min(found[2], at), whole=False)):
                yield chunk

    def _at(self, at: int) -> tuple[int, int, int] | None:
        """The tag of a chunk that begins here, and where its body begins and ends."""
        length, start = _length_at(self._data, at)
        tag = int.from_bytes(self._data[start : start + 2], "little")
        known = tag not in (_SAMPLES, _OFFSET, _FOOTER)
        known |= self._data[start + 2 : start + 6] in self._sample_bytes
        return (tag, start + 2, start + length) if length >= 2 and 0 < tag < 16 and known else None

    def _resumes_at(self, at: int) -> bool:
        found = self._at(at)
        if not found or found[2] > len(self._data):
            return False
        follows = found[2] == len(self._data) or self._at(found[2])
        return bool(follows and self._sound(*found, whole=True))

    def _sound(self, tag: int, start: int, end: int, whole: bool) -> bytes | None:
        """Of samples that are not `whole`, those up to the damage."""
        body = self._data[start:end]
        if tag == _SAMPLES and self._sample_bytes[body[:4]] if body[3:] else False:
            return self._samples(body, whole)
        if (
            not whole
            or (tag == _OFFSET and len(body) != 20)
            or (tag == _BOUNDARY and body != _MARK)
        ):
            return None
        if tag == _HEADER:
            width, kind = _WIDTH.search(body), _FORMAT.search(body)
            if not (width and kind and width[1].isdigit() and b"</info>" in body[-16:]):
                return None
            self._sample_bytes[body[:4]] = int(width[1]) * _VALUE_BYTES.get(kind[1], 0)
        return _chunk(tag, body)

    def _samples(self, body: bytes, whole: bool) -> bytes | None:
        (stated, first), size = _length_at(body, 4), self._sample_bytes[body[:4]]
        if (
            whole
            and body[first :: 9 + size] == b"\x08" * min(stated, len(body))
            and len(body) == first + stated * (9 + size)
        ):
            return _chunk(_SAMPLES, body)  # the usual case, in which each has a stamp
        at, count = first, 0
        while count < stated and at < len(body) and body[at] in (0, 8):  # the size of its stamp
            if (end := at + 1 + body[at] + size) > len(body) or not (whole or any(body[at:])):
                break
            if not whole and end < len(body) and body[end] not in (0, 8):
                break  # the damage may begin within it
            at, count = end, count + 1
        if not count or (whole and (count, at) != (stated, len(body))):
            return None if stated or not whole else _chunk(_SAMPLES, body)
        return _chunk(_SAMPLES, body[:4] + struct.pack("<BI", 4, count) + body[first:at])
