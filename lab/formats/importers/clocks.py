"""Units of time, and turning a file's times into nanoseconds."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Ints
from .arrays import Array, Piece
from .contents import unit_in


class TimeUnit(NamedTuple):
    name: str
    ns: Fraction

    def to_ns(self, times: Piece) -> Ints:
        """From this unit to int64, in the same shape. Floats are rounded, and integers floored."""
        largest = max(float(times.max(initial=0)), -float(times.min(initial=0)))
        if not largest * float(self.ns) < 4e18:
            raise InputError(
                f"it has a time that is missing or absurd in {self.name}; "
                "check the times and --time-unit"
            )
        top, bottom = self.ns.as_integer_ratio()
        if times.dtype.kind == "f" or top * bottom >= 1 << 62:
            return np.rint(times.astype(np.float64) * float(self.ns)).astype(np.int64)
        # In integers, because float64 cannot hold nanoseconds since 1970.
        times = times.astype(np.int64, copy=False)
        if largest * top < 4e18:
            return np.asarray(times * top // bottom)
        return np.asarray(times // bottom * top + times % bottom * top // bottom)


SECONDS = TimeUnit("s", Fraction(SECOND))
MILLISECONDS = TimeUnit("ms", Fraction(MS))
MICROSECONDS = TimeUnit("us", Fraction(1000))
NANOSECONDS = TimeUnit("ns", Fraction(1))
_SPELLINGS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECONDS),
    **dict.fromkeys(("ms", "msec", "milliseconds"), MILLISECONDS),
    **dict.fromkeys(("us", "µs", "μs", "\ufffds", "usec", "microseconds"), MICROSECONDS),
    **dict.fromkeys(("ns", "nanoseconds"), NANOSECONDS),
}
UNIT_CHOICES = "s, ms, us, ns or a tick rate such as 30000hz"


def ticks(rate_hz: int | Fraction) -> TimeUnit:
    return TimeUnit(f"ticks of {float(rate_hz):g} Hz", Fraction(SECOND) / rate_hz)


def parse_unit(text: str) -> TimeUnit:
    word = text.lower().replace(" ", "")
    rate = re.fullmatch(r"([1-9]\d{0,9}(?:\.\d{1,9})?)(k?)hz", word)
    if rate:
        return ticks(Fraction(rate[1]) * (1000 if rate[2] else 1))
    if word not in _SPELLINGS:
        raise InputError(f"{text!r} is not a unit of time; use {UNIT_CHOICES}")
    return _SPELLINGS[word]


def spelt_unit(word: str) -> TimeUnit | None:
    return _SPELLINGS.get(word.lower())


def stated_unit(name: str, hint: str | None) -> TimeUnit | None:
    """The unit that the user gave, or else the one in the array's name."""
    return parse_unit(hint) if hint else spelt_unit(unit_in(name))


def in_ns(name: str, times: Array, unit: TimeUnit) -> Array:
    """`times`, samples × 1 in `unit`, as int64. Reading it refuses a missing time by its row."""

    def read(_: int) -> Iterator[Piece]:
        for first, piece in times.numbered():
            if not (known := np.isfinite(piece)).all():
                raise InputError(
                    f"{name} is missing in row {first + known.argmin() + 1} of the data; fill it "
                    "in, or remove that row"
                )
            yield unit.to_ns(piece)

    return replace(times, read=read)
