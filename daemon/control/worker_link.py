"""Adaptation's worker process, and the messages between it and the daemon: msgpack, on pipes."""

import queue
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import IO, Any

import msgpack
import numpy as np

_ARRAY = 1
_KINDS = ("<f8", "<u2", "|b1", "<f4")
_MAX_WAITING = 150  # messages, of a fifth of a second each
_MAX_BYTES = 500 << 20  # room for any model, and less than printed text reads as
_PIECE_BYTES = 1 << 20


def encode(message: Mapping[str, Any]) -> bytes:
    """A NumPy array of any shape goes as its dtype, its shape and its bytes."""

    def as_extension(array: Any) -> msgpack.ExtType:
        return msgpack.ExtType(
            _ARRAY, msgpack.packb([array.dtype.str, array.shape, array.tobytes()])
        )

    return bytes(msgpack.packb(message, default=as_extension))


def decode(data: bytes) -> dict[str, Any]:
    """Arrays come back read-only. ValueError for any but float64, float32, uint16 and bool."""

    def as_array(code: int, packed: bytes) -> Any:
        kind, shape, values = msgpack.unpackb(packed)
        return np.frombuffer(values, _KINDS[_KINDS.index(kind)]).reshape(shape)

    try:
        return dict(msgpack.unpackb(data, ext_hook=as_array))
    except (TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError(f"a message is damaged ({error})") from None


def write_message(stream: IO[bytes], message: Mapping[str, Any]) -> None:
    data = encode(message)
    stream.write(len(data).to_bytes(4, "little") + data)
    stream.flush()


def read_messages(stream: IO[bytes]) -> Iterator[dict[str, Any]]:
    """Until the other side goes. ValueError at anything that is not a message."""
    while size := int.from_bytes(stream.read(4), "little"):
        if size > _MAX_BYTES:
            raise ValueError("the worker's pipe carries something other than messages")
        data = bytearray()
        while len(data) < size:
            if not (piece := stream.read(min(size - len(data), _PIECE_BYTES))):
                return
            data += piece
        yield decode(bytes(data))


class Worker:
    """Nothing here waits for the process. It inherits this thread's cores, so not the loop's."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Ctrl-C is for the daemon. A new session would also be scheduled apart, whatever its
            # niceness, where the kernel has autogroups.
            process_group=0,
        )
        self.pid = self._process.pid
        self._outgoing: queue.SimpleQueue[Mapping[str, Any] | None] = queue.SimpleQueue()
        self._incoming: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        for pump in (self._write, self._read):
            threading.Thread(target=pump, name="adaptation", daemon=True).start()

    @property
    def trouble(self) -> str | None:
        if (code := self._process.poll()) is not None:
            return f"the worker ended with {'signal' if code < 0 else 'code'} {abs(code)}"
        return "the worker does not keep up" if self._outgoing.qsize() > _MAX_WAITING else None

    def send(self, **message: Any) -> None:
        self._outgoing.put(message)

    def received(self) -> list[dict[str, Any]]:
        return [self._incoming.get() for _ in range(self._incoming.qsize())]

    def close(self) -> None:
        self._process.kill()
        self._outgoing.put(None)

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            for message in iter(self._outgoing.get, None):
                write_message(pipe, message or {})

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            try:
                for message in read_messages(pipe):
                    self._incoming.put(message)
            except ValueError as error:
                self._incoming.put({"error": str(error)})
        self._process.wait()
