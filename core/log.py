"""The log of every module.

The commands set structlog up. Where nothing has, as in a notebook, structlog would print, so
entries go to the standard library's logger `spikeloop`, which by default prints warnings.
"""

import logging
from collections.abc import MutableMapping
from typing import Any

import structlog


def _as_line(logger: Any, level: str, entry: MutableMapping[str, Any]) -> str:
    details = [f"{key}={value!r}" for key, value in entry.items() if key != "event"]
    return " ".join([f"spikeloop {level}: {entry['event']}", *details])


_STANDARD = structlog.wrap_logger(
    logging.getLogger("spikeloop"), [_as_line], structlog.stdlib.BoundLogger
)


class _Log:
    def __getattr__(self, level: str) -> Any:
        return getattr(structlog.get_logger() if structlog.is_configured() else _STANDARD, level)


log = _Log()
