"""All that a decoder in another package may import. See docs/extending.md."""

from ..protocol.compiled import kernel
from ..protocol.errors import InputError
from ..protocol.native import matrix, vector
from .base import Decoder, Options, expect_shapes
from .data import Binned
from .program import P_MOVE, POSITION, STATE, VELOCITY, Program

__all__ = [
    "POSITION",
    "P_MOVE",
    "STATE",
    "VELOCITY",
    "Binned",
    "Decoder",
    "InputError",
    "Options",
    "Program",
    "expect_shapes",
    "kernel",
    "matrix",
    "vector",
]
