"""Options and output that the commands share."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from spikeloop.core.errors import InputError
from spikeloop.protocol.names import Features
from .logs import printable

CONTROL = "tcp://127.0.0.1:5561"

Endpoint = Annotated[
    str, typer.Option(envvar="SPIKELOOP_CONTROL", help="The daemon's control socket.")
]
Key = Annotated[
    Path | None, typer.Option(envvar="SPIKELOOP_KEY", help="A client's .key_secret file.")
]
Host = Annotated[str, typer.Option(help="The address on which to serve the page.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The page's; 0 takes any free one.")]
Token = Annotated[
    str | None,
    typer.Option(
        envvar="SPIKELOOP_TOKEN",
        help="The page's token, in place of a random one. Other users can see an argument.",
    ),
]
OtherNames = Annotated[
    list[str] | None, typer.Option(help="Another name of this machine; may be repeated.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Purpose = Annotated[
    Literal["offline", "control"],
    typer.Option("--for", help="control: only the decoder that steers, which is quicker."),
]
FeaturesOption = Annotated[
    Features | None,
    typer.Option("--features", help="What to decode from. Default: crossings, if there are any."),
]
ADAPT_HELP = "off, auto, or any of normalize, bias, stabilize, retrospective, supervised with +."
Adapt = Annotated[str, typer.Option(metavar="NAME", help=ADAPT_HELP)]
Results = Annotated[Path | None, typer.Option("--output", "-o", help="Write a .json for `report`.")]
Parts = Annotated[
    list[Path],
    typer.Argument(help="A session or some parts of one run, or a file that imports as is."),
]
Recordings = Annotated[list[Path], typer.Argument(help="Sessions, or files that import as is.")]


def check_seconds(seconds: float | None, flag: str = "--seconds", most: int = 10**6) -> None:
    if seconds is not None and not 0 <= seconds <= most:
        raise InputError(f"{flag} is {seconds:g}; give a time from 0 to {most}")


def show(result: Mapping[str, Any], as_json: bool) -> None:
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
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _nested(value: Any) -> str:
    words = _in_words(value)
    return f"({words})" if isinstance(value, dict | list) and words[:1] != "[" else words


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """A bar for each stage, on stderr if that is a terminal."""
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
