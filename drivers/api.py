"""All that a driver in another package may import. See docs/guides/extending.md."""

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from .base import Driver, Feed, OpenRecording, SourceSettings
from .ring import Ring, commit, put, put_power, spare_ring

__all__ = [
    "Driver",
    "Feed",
    "InputError",
    "OpenRecording",
    "Ring",
    "SourceSettings",
    "commit",
    "kernel",
    "put",
    "put_power",
    "spare_ring",
]
