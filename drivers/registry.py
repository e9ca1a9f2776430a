"""The drivers by name. Each module has a `DRIVER`, and is imported only when asked for."""

import importlib

from ..protocol.errors import InputError, suggest
from .base import Driver

DRIVERS = {
    "cerebus": ".cerebus",
    "lsl": ".lsl",
    "replay": ".replay",
    "simulator": ".simulator",
}


def find_driver(name: str) -> type[Driver]:
    if name not in DRIVERS:
        raise InputError(f"there is no driver {name!r}; {suggest(name, DRIVERS)}")
    driver: type[Driver] = importlib.import_module(DRIVERS[name], __package__).DRIVER
    return driver
