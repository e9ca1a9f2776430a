"""The decoders by name. Each module has a `DECODER`, and is imported only when asked for."""

import importlib
from typing import TYPE_CHECKING

from ..protocol.errors import InputError, suggest

if TYPE_CHECKING:
    from .base import Decoder

DECODERS = {
    "fit-kf": ".fit_kf",
    "kalman": ".kalman",
    "ndf": ".ndf",
    "ole": ".ole",
    "pc-smooth": ".pc_smooth",
    "refit-kf": ".refit_kf",
    "wiener": ".wiener",
}


def find_decoder(name: str) -> "Decoder":
    if name not in DECODERS:
        raise InputError(f"there is no decoder {name!r}; {suggest(name, DECODERS)}")
    decoder: Decoder = importlib.import_module(DECODERS[name], __package__).DECODER
    return decoder
