"""Stated limits and units, shared by everything that checks input."""

from collections.abc import Iterable

from .errors import InputError

MS = 1_000_000  # in ns
SECOND = 1_000_000_000  # in ns

MAX_CHANNELS = 4096
MAX_COUNT = 65_535  # crossings of one channel in one bin
MAX_DIMS = 16
FIRST_DIMS = 3  # dimensions that fit the plain frame, and lie side by side in a step's `out`
MIN_GRID_SIDE = 2  # keys along a side of the grid task
MAX_GRID_SIDE = 48
MIN_BIN_MS = 1
MAX_LIVE_BIN_MS = 100
MAX_BIN_MS = 1000  # published recordings have bins that no rig would use
# Every clock, live or in a file, is judged by these two.
SMALL_STEP_NS = 100 * MS  # a smaller step is jitter, and a larger one that lasts is a new clock
OUTLIER_NS = SECOND  # a live stamp that is further from its clock is an outlier
RMEM_MAX = 16 << 20  # the net.core.rmem_max to advise

METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 0.01),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 0.001),
}
_SCREEN_METRES = {
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("px", "pixel", "pixels"), 0.0254 / 96),  # of a usual monitor
}


def bin_ns_from_ms(bin_ms: float) -> int:
    """Check a bin width and convert it to ns, rounded to the microsecond to shed float32 noise."""
    if not MIN_BIN_MS <= round(bin_ms, 3) <= MAX_BIN_MS:
        raise InputError(
            f"a bin width of {bin_ms:g} ms is not supported; "
            f"use {MIN_BIN_MS} to {MAX_BIN_MS} ms (1 to 20 on a rig)"
        )
    return round(bin_ms * 1000) * 1000


def check_mask(masked: Iterable[int], channels: int) -> None:
    for channel in masked:
        if not 0 <= channel < channels:
            raise InputError(f"there is no channel {channel}; they count from 0 to {channels - 1}")


def check_bin_width(source: str, resolution_ns: int, bin_ns: int) -> None:
    if resolution_ns and bin_ns % resolution_ns:
        raise InputError(
            f"{source} is already binned at {resolution_ns / MS:g} ms and cannot be cut into "
            f"{bin_ns / MS:g} ms bins; use a bin width, and a model, of {resolution_ns / MS:g} ms "
            "or a multiple"
        )


def nominal_metres(unit: str) -> float | None:
    """Return a unit's length in metres, or None for any other word. A pixel's is only typical."""
    return (METRES | _SCREEN_METRES).get(unit.strip().lower())


def lengths_differ(one: str, other: str) -> bool:
    """Whether both are units of length, and not the same one."""
    sizes = {nominal_metres(one), nominal_metres(other)}
    return len(sizes) == 2 and None not in sizes
