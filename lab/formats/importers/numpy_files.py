""".npz and .npy files, read piece by piece and never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from .arrays import Array, Piece, cut_bytes, in_memory
from .contents import Contents
from .guards import check_inflation, check_loadable, quietly, refusing_damage
from .scratch import Scratch

_KIND = "NumPy file"
_SMALL_BYTES = 1 << 20
_MOST_ARRAYS = 10_000

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]


def load_npz(path: Path) -> Contents:
    contents = Contents()
    with refusing_damage(_KIND), open_input(path) as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if len(members) > _MOST_ARRAYS:
            raise InputError(f"it has more than {_MOST_ARRAYS} arrays; save only what is needed")
        for member in members:
            name = member.filename.removesuffix(".npy")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{name} has an unknown compression")
            check_inflation(name, member.file_size, min(member.compress_size, path.stat().st_size))
            with archive.open(member) as opened:
                _add(contents, name, opened, member.file_size, partial(_open_member, path, member))
    return contents


def load_npy(path: Path) -> Contents:
    contents = Contents()
    with refusing_damage(_KIND), open_input(path) as stream:
        _add(contents, path.stem, stream, path.stat().st_size, partial(open_input, path))
    return contents


@contextmanager
def _open_member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _add(contents: Contents, name: str, stream: IO[bytes], size: int, reopen: Opener) -> None:
    npy = np.lib.format
    early = npy.read_magic(stream) == (1, 0)
    with quietly():
        header = (npy.read_array_header_1_0 if early else npy.read_array_header_2_0)(stream)
    shape, fortran, dtype = header
    if dtype.hasobject:
        contents.unreadable[name] = "pickled objects, which are never loaded"
        return
    offset, needed = stream.tell(), math.prod(shape) * dtype.itemsize
    if needed > size - offset or min(shape, default=0) < 0:
        raise ValueError(f"{name} claims a shape of {shape} but holds {size - offset} bytes")
    if dtype.kind == "U" and math.prod(shape) == 1 and needed < _SMALL_BYTES:
        contents.texts[name] = str(np.frombuffer(stream.read(needed), dtype)[0])
    elif dtype.kind in "US" and len(shape) == 1 and dtype.itemsize and needed < _SMALL_BYTES:
        words = np.frombuffer(stream.read(needed), dtype).tolist()
        contents.words[name] = [
            w if isinstance(w, str) else w.decode(errors="replace") for w in words
        ]
        contents.unreadable[name] = "text"
    elif dtype.names:
        check_loadable(name, needed, "save each field as an array of its own")
        records = np.frombuffer(stream.read(needed), dtype)
        for field in dtype.names:
            if records[field].dtype.kind in "biuf":
                contents.arrays[f"{name}.{field}"] = in_memory(records[field])
    elif dtype.kind in "biuf":
        if len(shape) != 2:
            shape = tuple(length for length in shape if length != 1)
            shape = (*shape, 1, 1)[: max(2, len(shape))]
        stored = shape[::-1] if fortran else shape
        read = partial(_cut, reopen, offset, stored, dtype)

        def whole() -> Piece:
            check_loadable(name, needed, "save it as time × channels, with a trial for each row")
            with refusing_damage(_KIND), reopen() as again:
                again.seek(offset)
                values = np.frombuffer(again.read(needed), dtype)
                return values.reshape(shape, order="F" if fortran else "C")

        contents.arrays[name] = Array(shape, lambda axis: read(int(axis != fortran)), whole=whole)
    else:
        contents.unreadable[name] = "not real numbers"


def _cut(
    reopen: Opener, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], axis: int
) -> Iterator[Piece]:
    with refusing_damage(_KIND), reopen() as stream:

        def read(start: int, size: int) -> bytes:
            stream.seek(offset + start)
            return stream.read(size)

        if axis and shape[0] > 1 and isinstance(stream, zipfile.ZipExtFile):
            # Going back in an archive means inflating it again from the start.
            copy = Scratch()
            stream.seek(offset)
            while data := stream.read(_SMALL_BYTES):
                copy.append(data)
            yield from cut_bytes(copy.read, shape, dtype, axis)
        else:
            yield from cut_bytes(read, shape, dtype, axis)
