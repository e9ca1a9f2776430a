"""The log of every module.

The commands set structlog up. Where nothing has, as in a notebook, structlog would print, so
entries go to the standard library's logger `spikeloop`, which is silent until it is configured.
"""

import logging
from typing import Any

import structlog

_STANDARD = logging.getLogger("spikeloop")
_STANDARD.addHandler(logging.NullHandler())
_QUIET = structlog.wrap_logger(
    _STANDARD,
    [structlog.processors.KeyValueRenderer(key_order=["event"])],
    structlog.stdlib.BoundLogger,
)


class _Log:
    def __getattr__(self, level: str) -> Any:
        return getattr(structlog.get_logger() if structlog.is_configured() else _QUIET, level)


log = _Log()
