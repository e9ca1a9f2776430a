"""Arrays that are read piece by piece, wherever they are stored."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.limits import MS
from .guards import check_inflation, check_loadable, refusing_damage

ROWS = 8192  # in every piece but the last, so that arrays of one length can be zipped
_HDF5_CACHE_BYTES = 16 << 20

Piece: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Array:
    """A matrix in the file's own orientation and unit. With time first, it is samples × columns."""

    shape: tuple[int, ...]  # a vector is n × 1
    read: Callable[[int], Iterable[Piece]]  # cuts along the given axis, which it puts first
    time_axis: int | None = None  # where the format fixes it
    clock: "Array | None" = None  # each row's time in ns, where the format gives it
    unit: str = ""
    notes: dict[str, Any] = field(default_factory=dict)  # for the user, if it is used
    is_live: bool = False  # its times are when it was measured, and never the labels of bins
    whole: Callable[[], Piece] | None = None  # loads one of more than two axes

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def along(self, axis: int) -> "Array":
        """The same with `axis` first, as time."""
        shape = self.shape[::-1] if axis else self.shape
        return replace(self, shape=shape, read=lambda _: self.read(axis), time_axis=0)

    def lengthwise(self) -> "Array":
        """As samples × columns. Unless the format says which axis is time, it is the longer."""
        longer = int(self.shape[1] > self.shape[0])
        return self.along(longer if self.time_axis is None else self.time_axis)

    def pieces(self) -> Iterator[Piece]:
        """Each is `ROWS` × columns, but for the last, which may be shorter."""
        return iter(self.read(0))

    def numbered(self) -> Iterator[tuple[int, Piece]]:
        """Each piece, rows × columns, with the number of its first row."""
        return ((index * ROWS, piece) for index, piece in enumerate(self.pieces()))

    def head(self) -> Piece:
        """Up to the first `ROWS` × columns."""
        return next(self.pieces(), np.zeros((0, self.shape[1])))

    def map(self, change: Callable[[Piece], Piece], width: int | None = None) -> "Array":
        """`change` turns each piece, as it is read, from rows × columns into rows × `width`.

        Without `width`, the number of columns stays.
        """
        shape = (len(self), self.shape[1] if width is None else width)
        return replace(self, shape=shape, read=lambda _: map(change, self.pieces()), time_axis=0)

    def columns(self, which: Sequence[int]) -> "Array":
        """Samples × len(which), in that order. Time must be first already."""
        return self.map(lambda piece: piece[:, which], len(which))


def in_memory(values: Any) -> Array:
    """A NumPy array or a sparse matrix."""
    if isinstance(values, np.ndarray) and values.ndim != 2:
        values = values.squeeze()
        values = values.reshape(-1, 1) if values.ndim < 2 else values

    def read(axis: int) -> Iterator[Piece]:
        turned = values.T if axis else values
        sparse = hasattr(turned, "tocsr")
        if sparse:
            check_inflation("a sparse matrix", math.prod(values.shape), 64 * values.nnz)
            turned = turned.tocsr()
        for first in range(0, turned.shape[0], ROWS):
            piece = turned[first : first + ROWS]
            yield piece.toarray() if sparse else piece

    return Array(tuple(values.shape), read, whole=lambda: values)


def computed(rows: int, of_row: Callable[[Piece], Piece]) -> Array:
    """Rows × 1. `of_row` gives a vector of values for a vector of row numbers."""

    def read(_: int) -> Iterator[Piece]:
        for first in range(0, rows, ROWS):
            yield of_row(np.arange(first, min(first + ROWS, rows)))[:, None]

    return Array((rows, 1), read, time_axis=0)


def side_by_side(name: str, arrays: Sequence[Array]) -> Array:
    """Arrays of samples × columns, all of one length, as one with the first's clock and unit."""

    def read(_: int) -> Iterator[Piece]:
        if not all(_sampled_alike(arrays[0], other) for other in arrays[1:]):
            raise InputError(f"the parts of {name} differ in their times or units; pick others")
        return map(np.hstack, zip(*(array.pieces() for array in arrays), strict=True))

    width = sum(array.shape[1] for array in arrays)
    return replace(arrays[0], shape=(len(arrays[0]), width), read=read)


def _sampled_alike(one: Array, other: Array) -> bool:
    if one.unit != other.unit:
        return False
    if one.clock is None or other.clock is None or one.clock is other.clock:
        return True
    pairs = zip(one.clock.pieces(), other.clock.pieces(), strict=True)
    return all((np.abs(first - second) <= MS).all() for first, second in pairs)


def regrouped(parts: Iterable[Piece]) -> Iterator[Piece]:
    """Parts of rows × columns, of any length, as pieces of `ROWS`."""
    held: list[Piece] = []
    rows = 0
    for part in parts:
        held.append(part)
        rows += len(part)
        if rows >= ROWS:
            joined, rows = np.concatenate(held), rows % ROWS
            yield from np.split(joined[: len(joined) - rows], len(joined) // ROWS)
            held = [joined[len(joined) - rows :]]
    if rows:
        yield np.concatenate(held)


def cut_bytes(
    read: Callable[[int, int], bytes], shape: tuple[int, ...], dtype: np.dtype[Any], axis: int
) -> Iterator[Piece]:
    """Pieces of a matrix stored row by row, cut along `axis` and with that axis first.

    `read` takes an offset and a size, in bytes.
    """
    (rows, width), item = shape, dtype.itemsize
    for first in range(0, shape[axis], ROWS):
        count = min(ROWS, shape[axis] - first)
        if axis:
            parts = (read((row * width + first) * item, count * item) for row in range(rows))
            yield np.frombuffer(b"".join(parts), dtype).reshape(rows, count).T
        else:
            data = read(first * width * item, count * width * item)
            yield np.frombuffer(data, dtype).reshape(count, width)


def in_hdf5(dataset: Any, transposed: bool = False) -> Array:
    """A dataset that is opened anew for each pass, so the file it came from may be closed."""
    require_extra("files", "reading HDF5", "h5py")
    import h5py

    path, name, stored = dataset.file.filename, dataset.name, dataset.id.get_storage_size()
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    elsewhere = dataset.is_virtual or dataset.external

    def read(axis: int) -> Iterator[Piece]:
        if elsewhere:
            raise InputError(f"{name} is stored in another file; save it within this one")
        check_inflation(name, size, stored)
        with refusing_damage("HDF5 file"), h5py.File(path, rdcc_nbytes=_HDF5_CACHE_BYTES) as file:
            data, across = file[name], axis != transposed
            if data.ndim < 2:
                yield from _cut_vector(data, across)
                return
            for first in range(0, data.shape[across], ROWS):
                yield data[:, first : first + ROWS].T if across else data[first : first + ROWS]

    shape = (*dataset.shape, 1, 1)[: max(2, dataset.ndim)]

    def whole() -> Piece:
        check_loadable(name, size, "save it as time × channels, with a trial number for each row")
        if elsewhere:
            raise InputError(f"{name} is stored in another file; save it within this one")
        check_inflation(name, size, stored)
        with refusing_damage("HDF5 file"), h5py.File(path) as file:
            return np.asarray(file[name][()].T if transposed else file[name][()])

    return Array(shape[::-1] if transposed else shape, read, whole=whole)


def _cut_vector(data: Any, across: bool) -> Iterator[Piece]:
    if across or not data.ndim:
        yield np.reshape(data[()], (1, -1))
    else:
        yield from (data[first : first + ROWS][:, None] for first in range(0, len(data), ROWS))
