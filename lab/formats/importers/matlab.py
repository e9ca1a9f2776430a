"""MATLAB files. Fields get dotted names; cells and struct arrays become lists."""

import struct
import zlib
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import open_input
from .arrays import Array, in_hdf5, in_memory
from .contents import Contents
from .guards import check_inflation, check_loadable, quietly, refusing_damage

_HEADER_BYTES = 128
_COMPRESSED = 15
_EMPTY = np.zeros((0, 0))
_MOST_DEPTH = 12
_MOST_NODES = 1_000_000
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def load_mat(path: Path) -> Contents:
    contents = Contents(first_index=1)
    with refusing_damage("MATLAB file"), quietly(), open_input(path) as stream:
        header = stream.read(_HEADER_BYTES)
        is_hdf5 = header[124:128] in (b"\0\2IM", b"\2\0MI")
        for name, value in (_read_hdf5(path) if is_hdf5 else _read_v5(stream, header)).items():
            _add(contents, name, value)
    return contents


def _add(contents: Contents, name: str, value: Any) -> None:
    """`value` is a dict, a list, text, a matrix, or None for anything else."""
    if isinstance(value, list) and len(value) == 1:
        _add(contents, name, value[0])
    elif isinstance(value, dict):
        for field, inner in value.items():
            _add(contents, f"{name}.{field}", inner)
    elif isinstance(value, list):
        _add_list(contents, name, [_unwrapped(item) for item in value])
    elif isinstance(value, str):
        contents.texts[name] = value
    elif value is None:
        contents.unreadable[name] = "an object, a table or complex"
    else:
        contents.arrays[name] = value if isinstance(value, Array) else in_memory(value)


def _unwrapped(item: Any) -> Any:
    return item[0] if isinstance(item, list) and len(item) == 1 else item


def _is_empty(item: Any) -> bool:
    return 0 in item.shape if hasattr(item, "shape") else item in ("", [], [[]])


def _add_list(contents: Contents, name: str, items: list[Any]) -> None:
    """Any of them may be empty, as for a trial that was aborted."""
    full = [item for item in items if not _is_empty(item)]
    if items and all(hasattr(item, "shape") for item in items):
        contents.lists[name] = items
    elif all(isinstance(item, str) for item in items):
        contents.words[name] = items
    elif full and all(isinstance(item, dict) for item in full):
        for field in full[0]:
            inner = [_EMPTY if _is_empty(item) else item.get(field) for item in items]
            _add(contents, f"{name}.{field}", inner)
    elif full and all(isinstance(item, list) for item in full):
        rows = [[] if _is_empty(item) else list(map(_unwrapped, item)) for item in items]
        _add_grid(contents, name, rows)
    else:
        contents.unreadable[name] = "nested or mixed cells"


def _add_grid(contents: Contents, name: str, rows: list[list[Any]]) -> None:
    """Cells within cells: spike times by trial and unit, or several matrices for each trial."""
    cells = [cell for row in rows for cell in row]
    if all(isinstance(cell, dict) for cell in cells):
        for field in cells[0]:
            _add_grid(contents, f"{name}.{field}", [[c.get(field) for c in row] for row in rows])
    elif not all(hasattr(cell, "shape") for cell in cells):
        contents.unreadable[name] = "nested or mixed cells"
    elif all(
        (isinstance(cell, np.ndarray) and cell.squeeze().ndim < 2) or 0 in cell.shape
        for cell in cells
    ):
        contents.nested[name] = rows
    else:
        columns = list(map(list, zip_longest(*rows, fillvalue=_EMPTY)))
        for number, trials in enumerate(columns if len(columns) <= len(rows) else rows, 1):
            contents.lists[f"{name}.{number}"] = trials


def _read_v5(stream: BinaryIO, header: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    if header[126:128] in (b"IM", b"MI"):
        total = 0
        for size, stored in _variable_sizes(stream, "<" if header[126:128] == b"IM" else ">"):
            check_inflation("a variable", size, stored)
            check_loadable("it", total := total + size, "save it with -v7.3")
    stream.seek(0)
    variables = loadmat(stream).items()
    return {name: _plain(value) for name, value in variables if not name.startswith("__")}


def _variable_sizes(stream: BinaryIO, order: str) -> Iterator[tuple[int, int]]:
    """Each variable's size, inflated and as stored, without inflating it."""
    while len(tag := stream.read(8)) == 8:
        kind, stored = struct.unpack(f"{order}II", tag)
        end, size = stream.tell() + stored, stored
        if kind == _COMPRESSED:
            inner_tag = zlib.decompressobj().decompress(stream.read(min(stored, 1024)), 8)
            size = struct.unpack(f"{order}II", inner_tag)[1]
        yield size, stored
        stream.seek(end)


def _plain(value: Any) -> Any:
    if hasattr(value, "tocsr"):
        value.check_format()
        return value if value.dtype.kind in "biuf" else None
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        items = value.ravel(order="F")
        return [{name: _plain(item[name]) for name in value.dtype.names} for item in items]
    if value.dtype.kind == "O":
        return _cells([_plain(item) for item in value.ravel(order="F")], value.shape)
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    return value if value.dtype.kind in "biuf" else None


def _cells(items: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """A grid of cells, such as trials × units, has no single order, so it stays nested."""
    rows = shape[0]
    return items if max(shape) == len(items) else [items[row::rows] for row in range(rows)]


def _read_hdf5(path: Path) -> dict[str, Any]:
    require_extra("files", "reading MATLAB v7.3", "h5py")
    import h5py

    with h5py.File(path) as file:
        return _Hdf5Reader(h5py).fields(file, lazy=True, depth=0)


class _Hdf5Reader:
    """Plain arrays stay on disk. Those in cells and struct arrays are loaded, up to a limit."""

    def __init__(self, h5py: Any) -> None:
        self._h5py, self._nodes, self._loaded = h5py, 0, 0

    def fields(self, group: Any, lazy: bool, depth: int) -> dict[str, Any]:
        return {
            name: self._value(group[name], lazy, depth + 1)
            for name in group
            if not name.startswith("#")
            and isinstance(group.get(name, getlink=True), self._h5py.HardLink)
        }

    def _value(self, node: Any, lazy: bool, depth: int) -> Any:
        self._nodes += 1
        if depth > _MOST_DEPTH or self._nodes > _MOST_NODES:
            raise InputError(
                f"it nests deeper than {_MOST_DEPTH} levels or has over {_MOST_NODES} parts; "
                "save only the variables that are needed"
            )
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(node, self._h5py.Group):
            sparse = "MATLAB_sparse" in node.attrs
            return self._sparse(node) if sparse else self.fields(node, lazy, depth)
        if node.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.zeros((0, 0))
        if node.dtype.kind == "O":
            references = self._load(node).ravel()
            items = [self._value(node.file[each], False, depth + 1) for each in references]
            return _cells(items, node.shape[::-1]) if kind == "cell" else items
        if kind == "char":
            return self._load(node).astype("<u2").tobytes().decode("utf-16-le", "replace")
        if kind not in _NUMERIC or node.dtype.kind not in "biuf":
            return None
        return in_hdf5(node, transposed=True) if lazy else self._load(node).T

    def _sparse(self, group: Any) -> Any:
        from scipy.sparse import csc_array

        values, rows, starts = (
            self._load(group[name]) if name in group else np.zeros(0, np.int64)
            for name in ("data", "ir", "jc")
        )
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        return _plain(csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape))

    def _load(self, dataset: Any) -> Any:
        if dataset.is_virtual or dataset.external:
            raise ValueError(f"{dataset.name} is stored in another file")
        self._loaded += dataset.nbytes
        check_inflation(dataset.name, dataset.nbytes, dataset.id.get_storage_size())
        check_loadable("its cells", self._loaded, "join them into plain arrays")
        return dataset[()]
