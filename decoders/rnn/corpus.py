"""The training days, kept on disk so that memory does not grow with their number."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Records
from ..base import Arrays
from ..data import Binned, finite_rows, float_chunks


class Day(NamedTuple):
    first: int  # its first row in the file
    rows: int


class _Moments:
    """Taken about the first row, so that a constant column's variance is exactly zero."""

    def __init__(self, origin: NDArray[Any]) -> None:
        self._origin = origin.astype(np.float64)
        self._rows, self._sums = 0, np.zeros((2, len(origin)))

    def add(self, values: NDArray[Any]) -> None:
        self._rows += len(values)
        for _, chunk in float_chunks(values):
            chunk -= self._origin
            self._sums += chunk.sum(axis=0), (chunk**2).sum(axis=0)

    def mean_and_variance(self) -> tuple[Floats, Floats]:
        mean, square = self._sums / self._rows
        return self._origin + mean, np.maximum(square - mean**2, 0)


class Corpus:
    """Rows of `counts`, `kinematics` (NaN where not to be scored) and `fresh` (after a break)."""

    def __init__(self, file: IO[bytes], days: Iterable[Binned], warmup_s: float) -> None:
        self._file, self._digest = file, hashlib.sha256()
        self.days: list[Day] = []
        self._by_position: list[Floats] = []
        for day in days:
            useful = _useful_part(day, round(warmup_s / day.bin_s))
            if len(useful):
                self._add(useful)
        if not self.days:
            raise InputError("no bin with kinematics follows the warm-up; lower --warmup-s")

    @property
    def fingerprint(self) -> str:
        return self._digest.hexdigest()

    def read(self, day: Day, start: int, stop: int) -> Records:
        """Rows of that day: channels of `counts` per bin, 2·dims of `kinematics`, and `fresh`."""
        size = self.row.itemsize
        data = os.pread(self._file.fileno(), (stop - start) * size, (day.first + start) * size)
        return np.frombuffer(data, self.row)

    def scales(self, noise_floors: float = 1.0) -> Arrays:
        """What standardises the inputs and the outputs, over all days.

            input = (counts - input_mean) ∘ input_gain              for each channel
            kinematics = output_mean + output_scale ∘ output        for each of 2·dims

        A channel that never varied gets no gain: its weights would learn nothing.
        """
        input_mean, variance = self._counts.mean_and_variance()
        if not variance.any():
            raise InputError("no channel's counts ever change; check the thresholds and the source")
        output_mean, output_variance = self._kinematics.mean_and_variance()
        return {
            "input_mean": input_mean,
            "input_gain": (variance > 0)
            / np.sqrt(np.maximum(variance, noise_floors * self._noise_floor)),
            "output_mean": output_mean,
            "output_scale": np.sqrt(output_variance),
        }

    def by_position(self, day: Day) -> Floats:
        """Dims × channels: the counts that one standard deviation of that day's position adds."""
        return self._by_position[self.days.index(day)]

    def _add(self, day: Binned) -> None:
        kinematics = day.signals["scored"]
        known = kinematics[finite_rows(kinematics)]
        if not self.days:
            self.channels, self.dims, self.bin_ns = day.channels, known.shape[1] // 2, day.bin_ns
            self._noise_floor = day.noise_floor
            self.features, self.counted = day.features, day.counted
            self._counts, self._kinematics = _Moments(day.counts[0]), _Moments(known[0])
            kind = "u2" if day.counted == day.channels else "f4"
            columns = ("kinematics", "f8", (2 * self.dims,)), ("counts", kind, (self.channels,))
            self.row = np.dtype([*columns, ("fresh", "?")], align=True)
        self._counts.add(day.counts)
        self._kinematics.add(known)
        self._by_position.append(_position_tuning(day))
        rows = np.zeros(len(day), self.row)
        rows["counts"], rows["kinematics"] = day.counts, kinematics
        rows["fresh"][day.segment_starts()] = True
        self._digest.update(rows.view(np.uint8).data)
        unwritten = rows.view(np.uint8).data
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise InputError(
                f"cannot keep the training days in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None
        self.days.append(Day(sum(self.days[-1]) if self.days else 0, len(day)))


@contextmanager
def open_corpus(days: Iterable[Binned], warmup_s: float) -> Iterator[Corpus]:
    with tempfile.TemporaryFile(buffering=0) as file:
        yield Corpus(file, days, warmup_s)


def _position_tuning(day: Binned) -> Floats:
    known = finite_rows(day.signals["scored"])
    kinematics = day.signals["scored"] - day.signals["scored"][known].mean(axis=0)
    kinematics[~known] = 0
    products = sum(kinematics[rows].T @ chunk for rows, chunk in float_chunks(day.counts))
    tuning = np.linalg.lstsq(kinematics.T @ kinematics, products, rcond=1e-10)[0]
    return np.vsplit(kinematics[known].std(axis=0)[:, None] * tuning, 2)[0]


def _useful_part(day: Binned, warmup: int) -> Binned:
    """The bins to be scored and those that warm up for them, with the signal `scored`."""
    if not len(day):
        return day
    settling = 0 if day.is_cut_into_trials(warmup) else min(warmup, len(day) // 3)
    kinematics = day.kinematics()
    scored = finite_rows(kinematics) & (day.bins_since_break() >= settling)
    kinematics[~scored] = np.nan
    before = np.append(0, np.cumsum(scored))
    useful = before[np.minimum(np.arange(len(day)) + warmup + 1, len(day))] > before[:-1]
    return replace(day, valid=useful, signals={"scored": kinematics}).valid_only()
