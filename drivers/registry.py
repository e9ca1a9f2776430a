"""The drivers by name. Each module has a `DRIVER`, and is imported only when asked for."""

from spikeloop.core.errors import InputError
from spikeloop.core.plugins import load_named
from .base import Driver, SourceSettings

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
    own = driver.Settings.model_fields["map"]
    if own.annotation != SourceSettings.model_fields["map"].annotation:
        raise InputError(
            f"the driver {name} declares a key `map`, which every source has for its array's "
            "layout; rename that key in its Settings"
        )
    return driver
