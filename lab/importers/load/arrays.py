"""NumPy, HDF5 and MATLAB files. Fields get dotted names, and cells and struct arrays are lists.

Each reader gives a tree of dicts, lists, texts and arrays, with None for anything else. Nothing is
ever unpickled.
"""

import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import scipy  # its parts load when first used

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import open_input
from ...formats.scratch import Scratch, check_loadable
from .. import contents as arrays
from ..contents import RATE_NAMES, Array, Contents, Piece, cut_bytes, in_memory, key
from ..limits import check_inflation, refusing_damage

_SMALL_BYTES = 1 << 20  # a smaller array is loaded at once
_HDF5_CACHE_BYTES = 16 << 20
_MAX_DEPTH = 12
_MAX_NODES = 1_000_000
_MAX_NPZ_ARRAYS = 10_000
_MIN_NUMBERED = 4  # members of an HDF5 group, such as unit_1 and unit_2, that make it a list
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15  # the tag of a deflated variable
_MAT_NUMBERS = re.compile(r"double|single|logical|u?int\d+")  # the classes that hold them
_EMPTY = in_memory(np.zeros((0, 0)))

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]


def _add(contents: Contents, name: str, value: Any) -> None:
    value = _unwrapped(value)
    if isinstance(value, dict):
        for field, inner in value.items():
            _add(contents, f"{name}.{field}" if name else field, inner)
    elif isinstance(value, list):
        _add_list(contents, name, [_unwrapped(item) for item in value])
    elif isinstance(value, str):
        contents.texts[name] = value
    elif value is None:
        contents.unreadable[name] = "an object, a table or complex"
    else:
        contents.arrays[name] = value


def _unwrapped(item: Any) -> Any:
    return _unwrapped(item[0]) if isinstance(item, list) and len(item) == 1 else item


def _is_empty(item: Any) -> bool:
    return not item.size if isinstance(item, Array) else item in ("", [])


def _add_list(contents: Contents, name: str, items: list[Any]) -> None:
    """Add cells or structs. Any of them may be empty, as for a trial that was aborted."""
    full = [item for item in items if not _is_empty(item)]
    if items and all(isinstance(item, Array) for item in items):
        contents.lists[name] = items
    elif all(isinstance(item, str) for item in items):
        contents.words[name] = items
    elif full and all(isinstance(item, dict) for item in full):
        for field in full[0]:
            inner = [_EMPTY if _is_empty(item) else item.get(field) for item in items]
            _add(contents, f"{name}.{field}", inner)
    elif full and all(isinstance(item, list | Array) for item in full):
        rows = [item if isinstance(item, list) else [item] for item in items]
        columns = zip_longest(*(map(_unwrapped, row) for row in rows), fillvalue=_EMPTY)
        _add_grid(contents, name, [list(row) for row in zip(*columns, strict=True)])
    else:
        contents.unreadable[name] = "nested or mixed cells"


def _add_grid(contents: Contents, name: str, rows: list[list[Any]]) -> None:
    """Add cells within cells: vectors such as spike times, or several matrices for each trial."""
    cells = [cell for row in rows for cell in row if not _is_empty(cell)]
    if cells and all(isinstance(cell, dict) for cell in cells):
        for field in cells[0]:
            inner = [[_EMPTY if _is_empty(c) else c.get(field) for c in row] for row in rows]
            _add_grid(contents, f"{name}.{field}", inner)
    elif not all(isinstance(cell, Array) for row in rows for cell in row):
        contents.unreadable[name] = "nested or mixed cells"
    elif all(cell.is_vector for cell in cells):
        contents.grids[name] = rows
    else:
        columns = [list(column) for column in zip(*rows, strict=True)]
        for number, trials in enumerate(columns if len(columns) <= len(rows) else rows, 1):
            contents.lists[f"{name}.{number}"] = trials


def _tree(value: Any) -> Any:
    """Convert what NumPy, h5py or SciPy has loaded."""
    if hasattr(value, "tocsr"):
        value.check_format()
    elif type(value) is not np.ndarray:
        return None
    elif value.dtype.names and all(value.dtype[n].kind == "O" for n in value.dtype.names):
        structs = [{n: _tree(item[n]) for n in value.dtype.names} for item in value.ravel("F")]
        return _cells(structs, value.shape)
    elif value.dtype.names:
        return {name: _tree(value[name]) for name in value.dtype.names}
    elif value.dtype.kind == "O":
        return _cells([_tree(item) for item in value.ravel("F")], value.shape)
    elif value.dtype.kind in "US":
        return [as_text(text) for text in value.ravel().tolist()] or ""
    return in_memory(value) if value.dtype.kind in "biuf" else None


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _cells(items: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Arrange items that come column by column. A grid, such as trials × units, stays nested."""
    if not items or max(shape, default=1) == len(items):
        return items
    return [items[row :: shape[0]] for row in range(shape[0])]


def load_npy(path: Path) -> Contents:
    contents = Contents()
    with refusing_damage("NumPy file"), open_input(path) as stream:
        _add_npy(contents, path.stem, stream, path.stat().st_size, partial(open_input, path))
    return contents


def load_npz(path: Path) -> Contents:
    contents = Contents()
    with refusing_damage("NumPy file"), open_input(path) as file, zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if len(members) > _MAX_NPZ_ARRAYS:
            raise InputError(f"it has over {_MAX_NPZ_ARRAYS} arrays; save only what is needed")
        for member in members:
            name = member.filename.removesuffix(".npy")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{name} has an unknown compression")
            check_inflation(name, member.file_size, min(member.compress_size, path.stat().st_size))
            with archive.open(member) as stream:
                _add_npy(contents, name, stream, member.file_size, partial(_member, path, member))
    return contents


@contextmanager
def _member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _add_npy(contents: Contents, name: str, stream: IO[bytes], size: int, reopen: Opener) -> None:
    """Add one array. It is not mapped into memory, which would grow with the file."""
    npy = np.lib.format
    is_early = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_early else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):
        shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        contents.unreadable[name] = "pickled objects, which are never loaded"
        return
    offset = stream.tell()
    needed = math.prod(shape) * dtype.itemsize
    if needed > size - offset or min(shape, default=0) < 0 or not dtype.itemsize:
        raise ValueError(f"{name} claims a shape of {shape} but holds {size - offset} bytes")
    shape = _squeezed(shape)

    def load() -> Piece:
        check_loadable(name, needed, "save each field as an array of its own")
        with refusing_damage("NumPy file"), reopen() as again:
            again.seek(offset)
            values = np.frombuffer(again.read(needed), dtype)
        return values.reshape(shape, order="F" if fortran else "C")

    if dtype.kind not in "biuf" or needed < _SMALL_BYTES:
        _add(contents, name, _tree(load()))
        return
    read = partial(_cut_npy, reopen, offset, shape[::-1] if fortran else shape, dtype)
    contents.arrays[name] = Array(shape, lambda axis: read(int(axis != fortran)), load)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give at least two axes, and beyond two none of length 1."""
    if len(shape) != 2:
        shape = tuple(length for length in shape if length != 1)
    return (*shape, 1, 1)[: max(2, len(shape))]


def _cut_npy(
    reopen: Opener, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], axis: int
) -> Iterator[Piece]:
    with refusing_damage("NumPy file"), reopen() as stream:

        def read(start: int, size: int) -> bytes:
            stream.seek(offset + start)
            return stream.read(size)

        if axis and shape[0] > 1 and isinstance(stream, zipfile.ZipExtFile):
            copy = Scratch()  # going back in an archive means inflating it again from the start
            stream.seek(offset)
            while data := stream.read(_SMALL_BYTES):
                copy.append(data)
            yield from cut_bytes(copy.read, shape, dtype, axis)
        else:
            yield from cut_bytes(read, shape, dtype, axis)


def load_mat(path: Path) -> Contents:
    contents = Contents(first_index=1)
    with refusing_damage("MATLAB file"), open_input(path) as stream:
        header = stream.read(_MAT_HEADER_BYTES)
        if header[124:128] in (b"\0\2IM", b"\2\0MI"):
            with open_hdf5(path) as file:
                _add(contents, "", _Hdf5Tree(is_matlab=True).of(file))
            return contents
        if header[126:128] in (b"IM", b"MI"):
            _check_sizes(stream, "<" if header[126:128] == b"IM" else ">")
        stream.seek(0)
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(stream)
        for name, value in variables.items():
            if not name.startswith("__"):  # SciPy calls an object "None"
                _add(contents, "a variable" if name == "None" else name, _tree(value))
    return contents


def _check_sizes(stream: IO[bytes], order: str) -> None:
    """Check the inflated size of each variable of a MATLAB v5 file, without inflating it."""
    total = 0
    while len(tag := stream.read(8)) == 8:
        kind, stored = struct.unpack(f"{order}II", tag)
        end = stream.tell() + stored
        size = stored
        if kind == _MAT_COMPRESSED:
            inner_tag = zlib.decompressobj().decompress(stream.read(min(stored, 1024)), 8)
            size = struct.unpack(f"{order}II", inner_tag)[1]
        total += size
        check_inflation("a variable", size, stored)
        check_loadable("it", total, "save it with -v7.3")
        stream.seek(end)


def load_hdf5(path: Path) -> Contents:
    contents = Contents()
    with open_hdf5(path) as file:
        _add(contents, "", _Hdf5Tree(is_matlab=False).of(file))
    return contents


@contextmanager
def open_hdf5(path: Path | str, kind: str = "HDF5 file") -> Iterator[Any]:
    require_extra("files", f"reading an {kind}", "h5py")
    import h5py

    with refusing_damage(kind), h5py.File(path, rdcc_nbytes=_HDF5_CACHE_BYTES) as file:
        yield file


def members(group: Any) -> dict[str, Any]:
    """Return what an HDF5 group holds, without links that lead nowhere or to another file."""
    import h5py

    links = {name: group.get(name, getlink=True) for name in group}
    inside = [name for name, link in links.items() if not isinstance(link, h5py.ExternalLink)]
    return {name: node for name in inside if (node := group.get(name)) is not None}


def read_dataset(dataset: Any) -> Any:
    _check_dataset(dataset)
    check_loadable(dataset.name, dataset.nbytes, "save it as time × channels, or split the file")
    return dataset[()]


def _check_dataset(dataset: Any) -> None:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} is stored in another file; save it within this one")
    check_inflation(dataset.name, dataset.nbytes, dataset.id.get_storage_size())


def in_hdf5(dataset: Any, transposed: bool = False) -> Array:
    """Wrap a dataset that is opened anew for each pass, so that its file may be closed."""
    path = dataset.file.filename
    name = dataset.name
    stored = _squeezed(dataset.shape)

    def read(axis: int) -> Iterator[Piece]:
        across = int(axis != transposed)
        with open_hdf5(path) as file:
            data = file[name]
            _check_dataset(data)
            # Where the axis that is cut lies among any of length 1.
            long = [i for i, length in enumerate(data.shape) if length != 1 or data.ndim == 2]
            for first in range(0, stored[across], arrays.ROWS):
                index = [slice(None)] * data.ndim
                for each in long[across : across + 1]:
                    index[each] = slice(first, first + arrays.ROWS)
                piece = np.asarray(data[tuple(index)])
                yield piece.reshape(stored[0], -1).T if across else piece.reshape(-1, stored[1])

    def load() -> Piece:
        with open_hdf5(path) as file:
            values = np.reshape(read_dataset(file[name]), stored)
        return values.T if transposed else values

    return Array(stored[::-1] if transposed else stored, read, load)


class _Hdf5Tree:
    """Walks an HDF5 file. Large arrays stay on disk, and small ones are loaded, up to a limit."""

    def __init__(self, is_matlab: bool) -> None:
        self._is_matlab = is_matlab
        self._nodes = 0
        self._loaded = 0

    def of(self, node: Any, depth: int = 0) -> Any:
        import h5py

        self._nodes += 1
        if depth > _MAX_DEPTH or self._nodes > _MAX_NODES:
            raise InputError(
                f"it nests deeper than {_MAX_DEPTH} levels or has over {_MAX_NODES} parts; "
                "save only the variables that are needed"
            )
        if isinstance(node, h5py.Group):
            return self._sparse(node) if "MATLAB_sparse" in node.attrs else self._group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return None
        if self._is_matlab:
            return self._matlab(node, depth)
        if h5py.check_string_dtype(node.dtype):
            return [as_text(text) for text in np.ravel(self._read(node))]
        if node.dtype.kind not in "biuf":
            return _tree(np.asarray(self._read(node)))
        stated = {key(name): _unwrapped(value) for name, value in self._attributes(node).items()}
        unit = next((stated[n] for n in ("unit", "units") if isinstance(stated.get(n), str)), "")
        rates = [stated[n].head().item() for n in RATE_NAMES if isinstance(stated.get(n), Array)]
        rate_hz = next((float(rate) for rate in rates if 0 < rate < math.inf), 0.0)
        return replace(self._numbers(node), unit=unit, rate_hz=rate_hz)

    def _group(self, group: Any, depth: int) -> Any:
        inside = {name: node for name, node in members(group).items() if name[0] != "#"}
        fields = {name: self.of(node, depth + 1) for name, node in inside.items()}
        if self._is_matlab:
            return fields
        numbered = [re.fullmatch(r"(\D*)(\d+)", name) for name in fields]
        stems = {match and match[1] for match in numbered}
        is_numbered = len(fields) >= _MIN_NUMBERED and len(stems) == 1 and None not in stems
        sizes = {v.size if isinstance(v, Array) and v.is_vector else 0 for v in fields.values()}
        are_columns = len(sizes) == 1 and 0 not in sizes
        if is_numbered and not are_columns:
            in_order = sorted(filter(None, numbered), key=lambda match: int(match[2]))
            items = [fields[match[0]] for match in in_order]
            fields = {"".join(filter(None, stems)).strip("_- ") or "items": items}
            if depth:
                return items
        for name, node in inside.items():  # such as the width of the bins, on the counts
            if isinstance(fields.get(name), Array):
                fields |= {f"{name}.{n}": value for n, value in self._attributes(node).items()}
        return self._attributes(group) | fields

    def _attributes(self, node: Any) -> dict[str, Any]:
        """Read the attributes that are one number or one text."""
        values = {name: np.asarray(value) for name, value in node.attrs.items()}
        return {name: _tree(value) for name, value in values.items() if value.size == 1}

    def _matlab(self, dataset: Any, depth: int) -> Any:
        kind = as_text(dataset.attrs.get("MATLAB_class", ""))
        if dataset.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else _EMPTY
        if dataset.dtype.kind == "O":
            items = [self.of(dataset.file[each], depth + 1) for each in self._read(dataset).ravel()]
            return _cells(items, dataset.shape[::-1])
        if kind == "char":
            return self._read(dataset).astype("<u2").tobytes().decode("utf-16-le", "replace")
        is_real = _MAT_NUMBERS.fullmatch(kind) and dataset.dtype.kind in "biuf"
        return self._numbers(dataset) if is_real else None

    def _numbers(self, dataset: Any) -> Array:
        if dataset.nbytes >= _SMALL_BYTES:
            return in_hdf5(dataset, transposed=self._is_matlab)
        values = np.asarray(self._read(dataset))
        return in_memory(values.T if self._is_matlab else values)

    def _sparse(self, group: Any) -> Any:
        stored = {name: self._read(node) for name, node in members(group).items()}
        values, rows, starts = (stored.get(name, np.zeros(0)) for name in ("data", "ir", "jc"))
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        return _tree(scipy.sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape))

    def _read(self, dataset: Any) -> Any:
        self._loaded += dataset.nbytes
        check_loadable("its cells", self._loaded, "join them into plain arrays")
        return read_dataset(dataset)
