"""The layout of Blackrock's NSx files, which the daemon writes and the importer reads."""

import struct
from datetime import datetime
from typing import Any

import numpy as np

from spikeloop.core.limits import SECOND

BASE_HZ = 30_000
# Magic, version, size, label, comment, period in ticks of 30 kHz, clock rate, date, channels.
HEADER = struct.Struct("<8sBBI16s256sII8HI")
# Mark, electrode, label, digital range, analogue range, unit.
CHANNEL = struct.Struct("<2sH16s2x4h16s20x")


def stamped_row(channels: int) -> np.dtype[Any]:
    """A packet of one sample with its time in ns, as devices on a PTP clock write."""
    head = [("mark", "u1"), ("time", "<u8"), ("rows", "<u4")]
    return np.dtype([*head, ("values", "<i2", (channels,))])


def stamped_header(channels: int, rate_hz: float, uv_per_unit: float, started: datetime) -> bytes:
    """Of a version 3.0 file of `stamped_row`s."""
    span_uv = 32_000 * uv_per_unit
    unit = b"uV"
    if span_uv > 32_767:
        span_uv = span_uv / 1000
        unit = b"mV"
    ranges = -32_000, 32_000, -round(span_uv), round(span_uv)
    listed = (CHANNEL.pack(b"CC", n, b"elec%d" % n, *ranges, unit) for n in range(1, channels + 1))
    day = started.year, started.month, started.isoweekday() % 7, started.day
    date = *day, started.hour, started.minute, started.second, started.microsecond // 1000
    size = HEADER.size + channels * CHANNEL.size
    period = max(round(BASE_HZ / rate_hz), 1)
    head = HEADER.pack(b"BRSMPGRP", 3, 0, size, b"raw", b"", period, SECOND, *date, channels)
    return head + b"".join(listed)
