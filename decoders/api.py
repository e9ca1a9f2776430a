"""All that a decoder in another package may import. See docs/guides/extending.md."""

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.native import Pointer, matrix, vector
from spikeloop.core.progress import Progress
from .base import Arrays, Decoder, Options, expect_shapes
from .data import Binned
from .pipeline.program import P_MOVE, POSITION, STATE, VELOCITY, Program, position_at, velocity_at

__all__ = [
    "POSITION",
    "P_MOVE",
    "STATE",
    "VELOCITY",
    "Arrays",
    "Binned",
    "Decoder",
    "InputError",
    "Options",
    "Pointer",
    "Program",
    "Progress",
    "expect_shapes",
    "kernel",
    "matrix",
    "position_at",
    "vector",
    "velocity_at",
]
