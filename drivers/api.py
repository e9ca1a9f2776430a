"""All that a driver in another package may import. See docs/extending.md."""

from ..protocol.compiled import kernel
from ..protocol.errors import InputError
from .base import Driver, Feed, SourceSettings
from .ring import commit, put

__all__ = ["Driver", "Feed", "InputError", "SourceSettings", "commit", "kernel", "put"]
