"""Logs go to stderr, one line each."""

import os
import sys
from collections.abc import MutableMapping
from contextlib import suppress
from enum import StrEnum
from typing import Any

import structlog

from spikeloop.core.errors import printable

_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "debug": 7}


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def configure_logging(style: LogFormat) -> None:
    text = _for_journal if _stderr_is_journal() else _for_terminal
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer() if style is LogFormat.JSON else text,
        ],
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def _stderr_is_journal() -> bool:
    with suppress(OSError):
        stream = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def _for_terminal(logger: Any, level: str, entry: MutableMapping[str, Any]) -> str:
    head = f"{entry.pop('timestamp')[:23]}Z {entry.pop('level'):7} "
    return head + "\n".join(_lines(entry))


def _for_journal(logger: Any, level: str, entry: MutableMapping[str, Any]) -> str:
    """journald stamps the time itself, and reads a leading <N> as the priority."""
    del entry["timestamp"]
    priority = _PRIORITIES.get(entry.pop("level"), 6)
    return "\n".join(f"<{priority}>{line}" for line in _lines(entry))


def _lines(entry: MutableMapping[str, Any]) -> list[str]:
    event = entry.pop("event")
    traceback = entry.pop("exception", "")
    line = " ".join([event, *(f"{key}={value}" for key, value in entry.items())])
    return [printable(text) for text in (line, *traceback.splitlines())]
