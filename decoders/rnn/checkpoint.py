"""A fit in progress, on disk: an `.npz` of plain arrays."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write, open_input
from ..base import Arrays

CHECKPOINT_VERSION = 2


class Checkpoint:
    """The results of the runs of training that are `finished`, and the state of the next."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        """`fingerprint` is of all that decides the fit's course."""
        self.path, self._fingerprint = path, fingerprint
        self.finished: list[Arrays] = []
        self._unfinished: list[NDArray[Any]] = []
        if path.exists():
            with open_input(path) as stream, self._refusing_damage():
                self._read(np.lib.npyio.NpzFile(stream, allow_pickle=False))

    def save(self, state: Sequence[Any]) -> None:
        named: dict[str, Any] = {"version": CHECKPOINT_VERSION, "fingerprint": self._fingerprint}
        for run, arrays in enumerate(self.finished):
            named |= {f"{run}:{name}": array for name, array in arrays.items()}
        with atomic_write(self.path, overwrite=True) as stream:
            np.savez(stream, *state, **named)

    def take_state(self, like: Sequence[Any]) -> list[NDArray[Any]]:
        """That of the run that was interrupted, once. Otherwise nothing."""
        state, self._unfinished = self._unfinished, []
        kinds = [[(a.shape, a.dtype) for a in map(np.asarray, each)] for each in (state, like)]
        with self._refusing_damage():
            if state and kinds[0] != kinds[1]:
                raise ValueError("its arrays are not those of this fit")
        return state

    def _read(self, stored: Any) -> None:
        if stored["version"] != CHECKPOINT_VERSION or stored["fingerprint"] != self._fingerprint:
            raise InputError(
                f"{self.path} is from an unfinished fit with other recordings, options or "
                "software; repeat that command, or delete the file to start afresh"
            )
        while names := [name for name in stored if name.startswith(f"{len(self.finished)}:")]:
            self.finished.append({name.partition(":")[2]: stored[name] for name in names})
        count = sum(name.startswith("arr_") for name in stored)
        self._unfinished = [stored[f"arr_{index}"] for index in range(count)]

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, RuntimeError, MemoryError):
            raise InputError(
                f"{self.path} is not a usable checkpoint; delete it to start afresh"
            ) from None
