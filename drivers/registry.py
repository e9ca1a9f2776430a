"""The drivers by name. Each module has a `DRIVER`, and is imported only when asked for."""

from spikeloop.core.errors import InputError
from spikeloop.core.plugins import load_named
from .base import Driver

DRIVERS = {
    "cerebus": ".cerebus",
    "lsl": ".lsl",
    "replay": ".replay",
    "simulator": "spikeloop.simulation.driver",  # a plugin in all but name: nothing imports it
}


def find_driver(name: str) -> type[Driver]:
    driver = load_named("driver", name, DRIVERS)
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise InputError(
            f"the entry point {name!r} is not a Driver class; see docs/guides/extending.md"
        )
    return driver
