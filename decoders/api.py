"""All that a decoder in another package may import. See docs/extending.md."""

from ..protocol.compiled import kernel
from ..protocol.errors import InputError
from ..protocol.native import Pointer, matrix, vector
from .base import Arrays, Decoder, Options, Progress, expect_shapes
from .data import Binned
from .program import P_MOVE, POSITION, STATE, VELOCITY, Program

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
    "vector",
]
