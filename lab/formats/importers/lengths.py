"""Units of length and speed, as files spell them."""

import re

from spikeloop.core.limits import METRES
from .clocks import SECONDS, spelt_unit

_NO_UNIT = ("", "unknown", "n/a", "n.a.", "a.u.", "au", "arbitrary", "none")
_PER = re.compile(r"\s*/\s*|[ _]per[ _]", re.I)


def length_in(unit: str, is_speed: bool) -> str:
    """The `cm` of `cm` or `cm/s`, or nothing if no length is stated."""
    length, *per = _PER.split(unit, maxsplit=1)
    stated = unit.lower() not in _NO_UNIT and (per or not is_speed or length.lower() in METRES)
    return length if stated else ""


def scale_to(common: str, unit: str) -> float | None:
    """What brings `unit` to the length `common`, or to that per second. None if nothing does."""
    length, *per = _PER.split(unit.lower(), maxsplit=1)
    time = spelt_unit(per[0]) if per else SECONDS
    if time is None:
        return None
    per_second = float(SECONDS.ns / time.ns)
    if length in METRES and common.lower() in METRES:
        return per_second * METRES[length] / METRES[common.lower()]
    return per_second if length == common.lower() else None
