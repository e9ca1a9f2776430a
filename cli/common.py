"""What the commands share: their common options, and how they print results and logs."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import structlog
import typer

from spikeloop.core.errors import InputError, printable
from spikeloop.core.options import CommandOptions, option

_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "debug": 7}  # syslog's; info is 6
_MAX_SECONDS = 10**6

CONSOLE_PORT = 8560
DISPLAY_PORT = 8561

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Results = Annotated[Path | None, typer.Option("--output", "-o", help="Write a .json for `report`.")]
Parts = Annotated[
    list[Path],
    typer.Argument(help="A session or some parts of one run, or a file that imports as is."),
]
Recordings = Annotated[list[Path], typer.Argument(help="Sessions, or files that import as is.")]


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
    """Format an entry for journald, which stamps the time and reads a leading <N> as priority."""
    del entry["timestamp"]
    priority = _PRIORITIES.get(entry.pop("level"), 6)
    return "\n".join(f"<{priority}>{line}" for line in _lines(entry))


def _lines(entry: MutableMapping[str, Any]) -> list[str]:
    event = entry.pop("event")
    traceback = entry.pop("exception", "")
    line = " ".join([event, *(f"{key}={value}" for key, value in entry.items())])
    return [printable(text) for text in (line, *traceback.splitlines())]


@dataclass(frozen=True)
class DaemonAddress(CommandOptions):
    """The way to the daemon."""

    endpoint: str = option(
        "tcp://127.0.0.1:5561", "The daemon's control socket.", envvar="SPIKELOOP_CONTROL"
    )
    key: Path | None = option(None, "A client's .key_secret file.", envvar="SPIKELOOP_KEY")


@dataclass(frozen=True)
class ConsoleSite(CommandOptions):
    """Where a page is served, and to whom."""

    host: str = option("127.0.0.1", "The address on which to serve the page.")
    port: int = option(CONSOLE_PORT, "The page's; 0 takes any free one.", ge=0, le=65535)
    token: str | None = option(
        None,
        "The page's token, in place of a random one. Other users can see an argument.",
        envvar="SPIKELOOP_TOKEN",
    )
    allow_host: list[str] | None = option(None, "Another name of this machine; may be repeated.")


@dataclass(frozen=True)
class DisplaySite(ConsoleSite):
    port: int = option(DISPLAY_PORT, "The page's; 0 takes any free one.", ge=0, le=65535)
    display: bool = option(False, "Serve the subject's page, and wait for its Start.")


def check_seconds(seconds: float | None, flag: str = "--seconds") -> None:
    if seconds is not None and not 0 <= seconds <= _MAX_SECONDS:
        raise InputError(f"{flag} is {seconds:g}; give a time from 0 to {_MAX_SECONDS}")


def show(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a result as JSON, or as a line for each value that is not empty."""
    if as_json:
        print(json.dumps(result))
        return
    shown = {key: value for key, value in result.items() if value not in (None, "", [], {})}
    width = max(map(len, shown), default=0)
    for key, value in shown.items():
        print(printable(f"{key:{width}}  {_in_words(value)}"))


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        known = {key: inner for key, inner in value.items() if inner not in (None, {})}
        return ", ".join(f"{key} {_nested(inner)}" for key, inner in known.items())
    if isinstance(value, list):
        items = ", ".join(_nested(inner) for inner in value)
        # Bare, a list of one channel would read as a count.
        return f"[{items}]" if all(isinstance(inner, int) for inner in value) else items
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "-" if value is None else str(value)


def _nested(value: Any) -> str:
    words = _in_words(value)
    return f"({words})" if isinstance(value, dict | list) and words[:1] != "[" else words


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Show a bar for each stage, on stderr if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress, TaskID

    console = Console(stderr=True)
    stages: dict[str, TaskID] = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bars:

        def update(stage: str, done: int, total: int) -> None:
            if stage not in stages:
                stages[stage] = bars.add_task(stage)
            bars.update(stages[stage], completed=done, total=total or None)

        yield update
