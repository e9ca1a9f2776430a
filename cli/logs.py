"""Logs go to stderr, one line each."""

import sys
from collections.abc import MutableMapping
from enum import StrEnum
from typing import Any

import structlog


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def printable(text: str) -> str:
    """Escape control characters, so that a file name cannot forge a line or drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def configure_logging(style: LogFormat) -> None:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer() if style is LogFormat.JSON else _as_text,
        ],
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def _as_text(logger: Any, level: str, entry: MutableMapping[str, Any]) -> str:
    head = f"{entry.pop('timestamp')[:23]}Z {entry.pop('level'):7} {entry.pop('event')}"
    traceback = entry.pop("exception", None)
    line = printable(" ".join([head, *(f"{key}={value}" for key, value in entry.items())]))
    return f"{line}\n{traceback}" if traceback else line
