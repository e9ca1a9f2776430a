"""A fit in progress, on disk: an `.npz` of plain arrays."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input, whole_file

CHECKPOINT_VERSION = 1


class Checkpoint(NamedTuple):
    path: Path
    fingerprint: str  # of all that decides the fit's course

    def save(self, arrays: Sequence[Any]) -> None:
        with whole_file(self.path, overwrite=True) as stream:
            np.savez(stream, *arrays, version=CHECKPOINT_VERSION, fingerprint=self.fingerprint)

    def load(self, like: Sequence[Any]) -> list[NDArray[Any]]:
        with open_input(self.path) as stream:
            try:
                with np.lib.npyio.NpzFile(stream, allow_pickle=False) as stored:
                    return self._arrays(stored, [np.asarray(array) for array in like])
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, RuntimeError, MemoryError):
                raise InputError(
                    f"{self.path} is not a usable checkpoint; delete it to start afresh"
                ) from None

    def _arrays(self, stored: Any, like: list[NDArray[Any]]) -> list[NDArray[Any]]:
        if stored["version"] != CHECKPOINT_VERSION or stored["fingerprint"] != self.fingerprint:
            raise InputError(
                f"{self.path} is from an unfinished fit with other recordings, options or "
                "software; repeat that command, or delete the file to start afresh"
            )
        arrays = [stored[f"arr_{index}"] for index in range(len(like))]
        if [(a.shape, a.dtype) for a in arrays] != [(a.shape, a.dtype) for a in like]:
            raise ValueError("its arrays are not those of this fit")
        return arrays
