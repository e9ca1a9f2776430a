"""The three neural signals: threshold crossings, power, and raw voltage with its NSx layout.

Crossings are columns, which compiled code can take whole. Power is a float for each channel over a
stretch of time, such as spike-band power.
"""

import struct
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import SECOND

BASE_HZ = 30_000  # an NSx file gives its sample period in ticks of this rate
MIN_RATE_HZ = 10_000  # of voltage in which spikes can be found
MAX_BRIDGED = 4  # so many absent samples in a row are filled in, and more are a gap
OWN_COMMENT = b"spikeloop"  # marks an NSx file whose columns are a session's channels
UV_PER = {"uv": 1.0, "µv": 1.0, "μv": 1.0, "microvolts": 1.0, "mv": 1e3, "v": 1e6, "volts": 1e6}
# Magic, version, size, label, comment, period in ticks of 30 kHz, clock rate, date, channels.
HEADER = struct.Struct("<8sBBI16s256sII8HI")
# Mark, electrode, label, digital range, analogue range, unit.
CHANNEL = struct.Struct("<2sH16s2x4h16s20x")


class Crossings(NamedTuple):
    """Rows of `count` threshold crossings. Counts that came binned sit at their bin's start.

    The three are vectors of one length, and channels count from 0.
    """

    t_ns: NDArray[np.int64]
    channel: NDArray[np.uint16]
    counts: NDArray[np.uint16]

    @staticmethod
    def of(t_ns: Any = (), channel: Any = (), counts: Any = None) -> "Crossings":
        """Make contiguous columns from vectors of one length. Without `counts`, each row is one."""
        counts = np.ones(len(t_ns), np.uint16) if counts is None else counts
        return Crossings(
            np.ascontiguousarray(t_ns, np.int64),
            np.ascontiguousarray(channel, np.uint16),
            np.ascontiguousarray(counts, np.uint16),
        )

    @staticmethod
    def join(parts: Sequence["Crossings"]) -> "Crossings":
        """Concatenate the parts, with no sorting."""
        return Crossings.of(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Crossings":
        """Select rows by a slice, a mask or row numbers."""
        return Crossings(self.t_ns[rows], self.channel[rows], self.counts[rows])


class Power(NamedTuple):
    """Rows of power in order of time, which do not overlap. NaN is unknown.

    From the front end it is in µV². Imported features keep their own unit.
    """

    t_ns: NDArray[np.int64]  # where each row begins
    width_ns: NDArray[np.int64]
    values: NDArray[np.float32]  # rows × channels

    @staticmethod
    def of(t_ns: Any, width_ns: Any, values: Any) -> "Power":
        """Make power from `values`, rows × channels, and one `width_ns` or one for each row.

        A value that is infinite as a float32 becomes NaN.
        """
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(values, np.float32)
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.float32(np.nan), values)
        return Power(np.asarray(t_ns, np.int64), np.full(len(values), width_ns, np.int64), values)

    @staticmethod
    def join(parts: Sequence["Power"]) -> "Power":
        """Concatenate the parts, with no sorting. All must have the same channels."""
        return Power(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Power":
        """Select rows by a slice, a mask or row numbers."""
        return Power(*(column[rows] for column in self))

    def between(self, edges_ns: NDArray[np.int64]) -> NDArray[np.float32]:
        """Average into bins × channels, over the time for which each channel is known.

        `edges_ns` rises, and has one more element than there are bins. A bin that no row reaches
        holds the row before, as the daemon's binner does.
        """
        if not len(self.t_ns):
            return np.full((len(edges_ns) - 1, self.values.shape[1]), np.nan, np.float32)
        ends_ns = self.t_ns + self.width_ns
        firsts = np.searchsorted(ends_ns, edges_ns[:-1], side="right")
        reached = np.searchsorted(self.t_ns, edges_ns[1:]) - firsts
        result = self.values[np.maximum(firsts - (reached < 1), 0)]
        if len(several := np.flatnonzero(reached > 1)):
            sums, times = np.zeros((2, len(several), result.shape[1]))
            for step in range(reached.max()):
                rows = np.minimum(firsts[several] + step, len(ends_ns) - 1)
                shared_ns = np.minimum(ends_ns[rows], edges_ns[several + 1])
                shared_ns -= np.maximum(self.t_ns[rows], edges_ns[several])
                values = self.values[rows]
                weights = (shared_ns * (step < reached[several]))[:, None] * (values == values)
                sums = sums + weights * np.nan_to_num(values)
                times = times + weights
            with np.errstate(invalid="ignore"):
                result[several] = sums / times
        return result


class Voltage(NamedTuple):
    """Some samples of a stream, with a time for each. `values` × `uv_per_unit` is in µV."""

    t_ns: NDArray[np.int64]
    values: NDArray[Any]  # samples × channels
    uv_per_unit: Any = 1.0  # of all channels, or of each

    def take(self, rows: Any) -> "Voltage":
        """Select rows by a slice, a mask or row numbers."""
        return Voltage(self.t_ns[rows], self.values[rows], self.uv_per_unit)

    def for_kernels(self) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.float32]]:
        """Return the times, int16 or float32 samples × channels, and each channel's µV per unit.

        The kernels are compiled for those two types.
        """
        kind = np.int16 if self.values.dtype == np.int16 else np.float32
        with np.errstate(over="ignore"):
            values = np.require(self.values, kind, ["C", "A", "W"])
        scales = np.full(values.shape[1], self.uv_per_unit, np.float32)
        return np.require(self.t_ns, np.int64, ["C", "A", "W"]), values, scales


def stamped_row(channels: int) -> np.dtype[Any]:
    """Make the dtype of an NSx packet of one sample stamped in ns, as PTP devices write it."""
    head = [("mark", "u1"), ("time", "<u8"), ("rows", "<u4")]
    return np.dtype([*head, ("values", "<i2", (channels,))])


def stamped_header(
    ids: Sequence[int], rate_hz: float, uv_per_unit: float, started: datetime
) -> bytes:
    """Make the header of a version 3.0 NSx file of `stamped_row`s, for these electrodes."""
    span_uv = 32_000 * uv_per_unit
    unit = b"uV"
    if span_uv > 32_767:
        span_uv = span_uv / 1000
        unit = b"mV"
    ranges = -32_000, 32_000, -round(span_uv), round(span_uv)
    listed = (CHANNEL.pack(b"CC", n, b"elec%d" % n, *ranges, unit) for n in ids)
    day = started.year, started.month, started.isoweekday() % 7, started.day
    date = *day, started.hour, started.minute, started.second, started.microsecond // 1000
    size = HEADER.size + len(ids) * CHANNEL.size
    period = max(round(BASE_HZ / rate_hz), 1)
    head = HEADER.pack(
        b"BRSMPGRP", 3, 0, size, b"raw", OWN_COMMENT, period, SECOND, *date, len(ids)
    )
    return head + b"".join(listed)
