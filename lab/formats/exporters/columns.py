"""Arrays that grow on disk, and writing them to .npz or .mat."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import zstandard
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import whole_file
from spikeloop.core.progress import Progress, no_progress
from ..importers.guards import check_loadable
from ..importers.scratch import Scratch

ARRAY_SUFFIXES = (".npz", ".mat")

_PIECE_BYTES = 1 << 18
_FILL_ROWS = 1 << 14


class Column:
    """Rows that are appended, then read back. The type and width grow to fit every row."""

    def __init__(self, fill: float = np.nan) -> None:
        self.shape: tuple[int, ...] = (0,)
        self.dtype: np.dtype[Any] = np.dtype(bool)
        self._fill = fill  # for columns that earlier rows lack
        self._scratch = Scratch()
        self._stored: list[tuple[int, int, np.dtype[Any], tuple[int, ...]]] = []
        self._waiting: list[NDArray[Any]] = []
        self._waiting_bytes = 0

    def __len__(self) -> int:
        return self.shape[0]

    def append(self, rows: NDArray[Any]) -> None:
        """`rows` is a vector or rows × columns, as the earlier ones were. It is copied."""
        if self._waiting and self._waiting[0].shape[1:] != rows.shape[1:]:
            self._flush()
        self.shape = (len(self) + len(rows), *max(self.shape[1:], rows.shape[1:]))
        self.dtype = np.result_type(self.dtype, rows.dtype)
        self._waiting.append(rows.copy())
        self._waiting_bytes += rows.nbytes
        if self._waiting_bytes >= _PIECE_BYTES or len(self._waiting) > 256:
            self._flush()

    def fill_to(self, rows: int) -> None:
        while len(self) < rows:
            self.append(np.full((min(rows - len(self), _FILL_ROWS), 1), self._fill))

    def pieces(self) -> Iterator[NDArray[Any]]:
        """Runs of rows, in order, each in the final type and padded to the final width."""
        self._flush()
        for offset, size, dtype, shape in self._stored:
            data = zstandard.decompress(self._scratch.read(offset, size))
            piece = np.frombuffer(data, dtype).reshape(shape).astype(self.dtype)
            if shape[1:] != self.shape[1:]:
                lacking = ((0, 0), (0, self.shape[1] - shape[1]))
                piece = np.pad(piece, lacking, constant_values=self._fill)
            yield piece

    def whole(self) -> NDArray[Any]:
        """One array of `shape`, in memory."""
        return np.concatenate([np.zeros((0, *self.shape[1:]), self.dtype), *self.pieces()])

    def _flush(self) -> None:
        if self._waiting:
            rows = np.concatenate(self._waiting)
            data = zstandard.compress(rows.tobytes(), 1)
            self._stored.append((self._scratch.append(data), len(data), rows.dtype, rows.shape))
        self._waiting = []
        self._waiting_bytes = 0


def check_suffix(path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell a format from {path}; end it in {' or '.join(suffixes)}")


def write_arrays(
    path: Path, arrays: dict[str, Any], overwrite: bool = False, progress: Progress = no_progress
) -> None:
    """Each value is a `Column`, or anything small that NumPy takes."""
    check_suffix(path, ARRAY_SUFFIXES)
    with whole_file(path, overwrite) as stream:
        if path.suffix.lower() == ".npz":
            _write_npz(stream, arrays, progress)
        else:
            _write_mat(stream, arrays)


def _write_npz(stream: BinaryIO, arrays: dict[str, Any], progress: Progress) -> None:
    done = 0
    total = sum(map(_bytes, arrays.values()))
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(value, Column):
                    np.save(member, np.asarray(value), allow_pickle=False)
                    continue
                header = {"descr": value.dtype.str, "fortran_order": False, "shape": value.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for piece in value.pieces():
                    done += member.write(piece.tobytes())
                    progress("write", done, total)


def _write_mat(stream: BinaryIO, arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    check_loadable("this .mat file", sum(map(_bytes, arrays.values())), "write an .npz instead")
    whole = {
        name: value.whole() if isinstance(value, Column) else value
        for name, value in arrays.items()
    }
    savemat(stream, whole, do_compression=True, oned_as="column", long_field_names=True)


def _bytes(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if isinstance(value, Column) else 0
