"""The conventions of the FALCON benchmark's files, from its loader in `falcon-challenge`."""

from dataclasses import replace

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.protocol.names import EVAL_MASK
from ...options import ImportOptions
from .arrays import Array
from .contents import Contents

_H1, _M1 = "OpenLoopKinematics", "preprocessed_emg"
# From a sample's stamp to the middle of its 20 ms bin. M2 stamps a bin's start, the rest its end.
_TO_MIDDLE_NS = {_H1: -10 * MS, _M1: -10 * MS, "finger_vel": 10 * MS}


def is_h1(names: list[str]) -> bool:
    return any(name.startswith(_H1) for name in names)


def stamp_middles(contents: Contents) -> None:
    """Only in a file with an `eval_mask`, since other labs may use the same names."""
    for name, array in list(contents.arrays.items()) if EVAL_MASK in contents.arrays else ():
        for start, shift_ns in _TO_MIDDLE_NS.items():
            if name.startswith(start) and array.clock is not None:
                contents.arrays[name] = replace(array, clock=_shifted(array.clock, shift_ns))


def _shifted(clock: Array, shift_ns: int) -> Array:
    return clock.map(lambda t_ns: t_ns + np.int64(shift_ns))


def with_muscles(contents: Contents, hints: ImportOptions) -> ImportOptions:
    """M1 has no movement. Its muscles are decoded in the velocity's place."""
    moving = any(getattr(hints, r) or contents.named_like(r) for r in ("position", "velocity"))
    is_m1 = {EVAL_MASK, _M1} <= set(contents.arrays)
    return replace(hints, velocity=_M1) if is_m1 and not (moving or hints.behavior) else hints
