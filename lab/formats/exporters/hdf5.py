"""Writing an HDF5 file through pynwb a chunk at a time, and surviving a full disk."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import pynwb
from hdmf.data_utils import AbstractDataChunkIterator, DataChunk

from .columns import Column

_CHUNK_ROWS = 1 << 14  # the most rows in one HDF5 chunk


class _DeferredErrorFile(io.FileIO):
    """A file that keeps a write's error for later, since HDF5 crashes the process on one."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None, /) -> int:
        return 0 if self.error else super().truncate(size)


@contextmanager
def new_hdf5(name: str) -> Iterator[Any]:
    """Open an HDF5 file for writing, and raise any failed write once it is closed."""
    with _DeferredErrorFile(name, "r+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


class Chunks(AbstractDataChunkIterator):  # type: ignore[misc]
    """Hands pynwb one (first row, rows) at a time."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, parts: Iterable[Any]) -> None:
        self._shape = shape
        self._dtype = np.dtype(dtype)
        self._parts = iter(parts)

    def __iter__(self) -> "Chunks":
        return self

    def __next__(self) -> Any:
        first, rows = next(self._parts)
        across = (slice(0, length) for length in self._shape[1:])
        return DataChunk(rows, (slice(first, first + len(rows)), *across))

    def __len__(self) -> int:
        return self._shape[0]

    def recommended_chunk_shape(self) -> tuple[int, ...]:
        rows = _CHUNK_ROWS * 16 // self._shape[1] if len(self._shape) > 1 else _CHUNK_ROWS
        return (min(len(self), rows, _CHUNK_ROWS), *self._shape[1:])

    def recommended_data_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    @property
    def maxshape(self) -> tuple[int, ...]:
        return self._shape


def streamed(column: Column) -> Any:
    """Wrap a column so that pynwb writes it compressed, a chunk at a time."""

    def parts() -> Iterator[tuple[int, Any]]:
        first = 0
        for chunk in column.pieces():
            yield first, chunk
            first += len(chunk)

    chunks = Chunks(column.shape, column.dtype, parts())
    return pynwb.H5DataIO(chunks, compression="gzip", compression_opts=1, shuffle=True)
