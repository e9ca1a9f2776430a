"""The daemon's worker processes, and the messages to and from them: msgpack, on pipes.

Run as a program, this is adaptation's worker.
"""

import io
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

from spikeloop.core.errors import describe
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.pipeline.model import read_model

_ARRAY = 1  # the msgpack extension code of a NumPy array
_DTYPES = ("<f8", "<u2", "|b1", "<f4")  # the only ones that a message may hold
_MAX_WAITING = 150  # messages, of a fifth of a second each
_MAX_BYTES = 500 << 20  # room for any model
_MAX_ITEMS = 2 * MAX_CHANNELS  # in a list
_CHUNK_BYTES = 1 << 20
_NICENESS = 5  # the recorder and the task come first
_OOM_SCORE_ADJUST = 1000  # when memory runs out, the kernel ends this before anything else


def encode(message: Mapping[str, Any]) -> bytes:
    """Pack a message. A NumPy array of any shape goes as its dtype, its shape and its bytes."""

    def as_extension(array: Any) -> msgpack.ExtType:
        packed = msgpack.packb([array.dtype.str, array.shape, array.tobytes()])
        return msgpack.ExtType(_ARRAY, packed)

    return bytes(msgpack.packb(message, default=as_extension))


def _as_array(code: int, packed: bytes) -> Any:
    kind, shape, values = msgpack.unpackb(packed)
    if kind not in _DTYPES:
        raise ValueError(f"an array is of the type {kind!r}")
    return np.frombuffer(values, kind).reshape(shape)


def decode(data: bytes) -> dict[str, Any]:
    """Read the one message that `encode` made."""
    (message,) = read_messages(io.BytesIO(data))
    return message


def write_message(stream: IO[bytes], message: Mapping[str, Any]) -> None:
    stream.write(encode(message))
    stream.flush()


def read_messages(stream: IO[bytes]) -> Iterator[dict[str, Any]]:
    """Yield each message until the stream ends, with read-only arrays. ValueError for damage."""
    unpacker = msgpack.Unpacker(
        ext_hook=_as_array, max_buffer_size=_MAX_BYTES, max_array_len=_MAX_ITEMS
    )
    try:
        while chunk := stream.read1(_CHUNK_BYTES):  # type: ignore[attr-defined]
            unpacker.feed(chunk)
            yield from map(dict, unpacker)
    except (TypeError, OverflowError, msgpack.UnpackException) as error:
        raise ValueError(f"a message is damaged ({error})") from None


class Worker:
    """A worker process, never waited for. It inherits this thread's cores, not the loop's."""

    def __init__(self, module: str = f"{__package__}.worker") -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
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
            threading.Thread(target=pump, name="worker", daemon=True).start()

    @property
    def trouble(self) -> str | None:
        if (code := self._process.returncode) is not None:  # set once all it sent has been read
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


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Answer the daemon. Each generation begins with a model and a method, and then has bins."""
    from spikeloop.decoders.adaptation.adapter import Adapter  # the daemon never loads SciPy

    for request in read_messages(requests):
        if "model" in request:
            generation = request["generation"]
            model = read_model(request["model"], "the model")
            adapter = Adapter(model.adapted(request["learned"]), request["method"])
            continue
        refused = adapter.refused
        updated = adapter.observe(BinBatch(*request["bins"]), request["failed"])
        reply = {
            "generation": generation,
            "learned": adapter.learned() if updated else None,
            "state": adapter.state,
            "problem": adapter.problem,
            "refused": adapter.refused - refused,
        }
        write_message(replies, reply)


def run_as_worker(answer: Callable[[IO[bytes], IO[bytes]], None]) -> None:
    """Give way to the daemon and the task, and call `answer` with the pipes from and to it."""
    os.nice(_NICENESS)
    with suppress(OSError):  # a sandbox may forbid it
        Path("/proc/self/oom_score_adj").write_text(str(_OOM_SCORE_ADJUST))
    with suppress(BrokenPipeError), os.fdopen(os.dup(1), "wb") as pipe, threadpool_limits(1):
        os.dup2(2, 1)  # a plugin may print
        try:
            answer(sys.stdin.buffer, pipe)
        except Exception as error:
            write_message(pipe, {"error": describe(error)})


if __name__ == "__main__":
    run_as_worker(serve)
