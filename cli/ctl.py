"""`spikeloop ctl`: the control socket from a shell. It imports only the client, so it is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from spikeloop.console.checks import Check, adaptation_in_words, run_checks, trouble_counts
from spikeloop.core.errors import InputError, printable
from spikeloop.core.files import atomic_write, check_output, open_input
from spikeloop.protocol.status import Status, state_in_words
from .common import DaemonAddress, Force, Json, check_seconds, show
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.protocol.client import Client

_MARKS = {"bad": "FAULT", "warn": "warn"}  # how `status` labels a check of each level
_NEGATIVE_NUMBERS = {"ignore_unknown_options": True}  # or -4 would be taken for an option
_WORDS = {"none": None, "true": True, "false": False}  # values of `set` that are no numbers

app = typer.Typer(no_args_is_help=True)
record = typer.Typer(no_args_is_help=True, help="Name a stretch of the session, for `fit --block`.")
app.add_typer(record, name="record")


def short_view(status: Status) -> list[str]:
    """Format the status as lines for a terminal, problems first."""
    checks = run_checks(status, ())
    problems = [(n, c) for level in _MARKS for n, c in checks.items() if c.level == level]
    counts = {name.replace("_", " "): n for name, n in trouble_counts(status).items() if n}
    if counts:
        since = ", ".join(f"{n:,} {name}" for name, n in counts.items())
        problems.append(("so far", Check("warn", since)))
    rows = [(_MARKS[check.level], f"{name}: {check.text}") for name, check in problems]
    rows.append(("state", f"{_state(status)}, after {status['bins']:,} bins"))
    return [f"{name:9} {text}" for name, text in [*rows, *_parts(status, checks)] if text]


def _state(status: Status) -> str:
    if status["state"] == "stale" and status["guard"]["held"]:
        return "held"
    return state_in_words(status["state"], status["paused_by"])


def _bounds(status: Status) -> str | None:
    corners = [
        f"{name} {' '.join(f'{x:g}' for x in corner)}"
        for name in ("low", "high")
        if (corner := status["output"][name])
    ]
    return _with_units(", ".join(corners), status) if corners else None


def _with_units(text: str, status: Status) -> str:
    return f"{text} {status['units']}".rstrip()


def _parts(status: Status, checks: dict[str, Check]) -> list[tuple[str, str | None]]:
    healthy = {name: check.text for name, check in checks.items() if check.level not in _MARKS}
    model = status["model"]
    shadow = status["shadow"]
    output = status["output"]
    recorder = status["recorder"]
    delay = status["delay_us"]
    median, p99 = ((delay[key] or 0) / 1000 for key in ("p50", "p99"))
    timing = f"bin's end to send: median {median:.2f} ms, 99 % {p99:.2f} ms" if p99 else None
    live = f"{model['decoder']} {model['id']}, {status['bin_ms']:g} ms" if model else "none"
    return [
        ("subject", status["subject"]),
        ("source", healthy.get("source")),
        ("array", healthy.get("array")),
        ("raw", _front_end(status)),
        ("masked", " ".join(map(str, status["masked"]))),
        ("model", live),
        ("fitted", model["fitted_on"] if model else None),
        ("shadow", f"{shadow['decoder']} {shadow['id']}" if shadow else None),
        ("output", f"gain {output['gain']:g}, assist {output['assist']:g}"),
        ("bounds", _bounds(status)),
        ("adapt", adaptation_in_words(status["adapt"])),
        ("drift", status["verdict"] and f"{status['drift']:.2f}, {status['verdict']}"),
        ("cursor", _with_units(" ".join(f"{x:.3g}" for x in status["pos"]), status)),
        ("delay", timing),
        ("task", status["behavior"]["task"]),
        ("calibrate", _calibration(status)),
        ("block", status["block"]),
        ("session", recorder["path"] if recorder else "not recorded"),
    ]


def _calibration(status: Status) -> str | None:
    if not (calibration := status.get("calibration")):
        return None
    if calibration["state"] == "running":
        return f"{calibration['stage']}, {calibration['progress']:.0%}"
    detail = calibration["error"] or (calibration["result"] or {}).get("path")
    return f"{calibration['state']}: {detail}"


def _front_end(status: Status) -> str:
    front_end = status["front_end"]
    return "; ".join(
        f"{each['reference']}, {each['filter']}, thresholds near {each['median_uv']:g} µV"
        for each in (front_end["thresholds"] if front_end else ())
    )


@app.callback()
@with_flags
def _connection(
    context: typer.Context,
    daemon: DaemonAddress,
    timeout_s: Annotated[float, typer.Option(help="How long to wait for an answer.")] = 3.0,
) -> None:
    """Control a running daemon."""
    check_seconds(timeout_s, "--timeout-s")
    context.obj = {"control": daemon.endpoint, "key": daemon.key, "timeout_s": timeout_s}


def _ask(context: typer.Context, request: Callable[["Client"], Any], as_json: bool) -> None:
    answer = _answer_to(context, request)
    show(answer if isinstance(answer, dict) else {"ok": True, "seq": answer}, as_json)


def _answer_to(context: typer.Context, request: Callable[["Client"], Any]) -> Any:
    from spikeloop.protocol.client import Client, Refused

    try:
        with Client(None, **context.obj) as client:
            return request(client)
    except TimeoutError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}; check --key") from None
    except (Refused, ValueError, OverflowError) as error:
        raise InputError(str(error)) from None


@app.command()
def status(context: typer.Context, as_json: Json = False) -> None:
    """What the daemon is doing, problems first. --json has every counter."""
    answer = _answer_to(context, lambda client: client.status())
    if as_json:
        show(answer, as_json)
    else:
        print(*map(printable, short_view(answer)), sep="\n")


@app.command()
def load(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    shadow: Annotated[bool, typer.Option("--shadow", help="Run it beside the live one.")] = False,
    any_subject: Annotated[
        bool, typer.Option("--any-subject", help="Even if it is another subject's.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Send a model from this machine and swap it in."""
    with open_input(model) as stream:
        data = stream.read(64 << 20)
    _ask(context, lambda client: client.load(data, shadow, any_subject), as_json)


@app.command()
def promote(
    context: typer.Context,
    id: Annotated[str | None, typer.Option(help="Only if the shadow is this model.")] = None,
    as_json: Json = False,
) -> None:
    """Exchange the shadow and the live decoder."""
    _ask(context, lambda client: client.promote(id), as_json)


@app.command()
def drop_shadow(context: typer.Context, as_json: Json = False) -> None:
    """Stop the shadow decoder."""
    _ask(context, lambda client: client.drop_shadow(), as_json)


@app.command()
def start(context: typer.Context, as_json: Json = False) -> None:
    """Let the decoder move the cursor. After a fault, this also resets it."""
    _ask(context, lambda client: client.start(operator=True), as_json)


@app.command()
def pause(context: typer.Context, as_json: Json = False) -> None:
    """Hold the cursor still until `ctl start`, whatever a task asks and over any restart."""
    _ask(context, lambda client: client.pause(operator=True), as_json)


@app.command(context_settings=_NEGATIVE_NUMBERS)
def recenter(
    context: typer.Context,
    position: Annotated[
        list[str] | None, typer.Argument(help="A number for each dimension. Default: the centre.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Put the cursor at the centre, or at a position such as `3 -4`."""
    point = _numbers(position, float) if position else None
    _ask(context, lambda client: client.recenter(point), as_json)


@app.command("set", context_settings=_NEGATIVE_NUMBERS)
def set_(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="An output or channels key of the config, or adapt.")],
    value: Annotated[list[str], typer.Argument(help="Its new value. `none` lifts a limit.")],
    as_json: Json = False,
) -> None:
    """Change a setting, such as gain, assist, max_speed, low, high, remove_bad or adapt."""
    name = name.replace("-", "_")
    word = " ".join(value).lower()
    setting: Any = word
    if name != "adapt":
        setting = _WORDS[word] if word in _WORDS else _numbers(value, float)
    takes_list = name in ("low", "high", "max_speeds")
    if isinstance(setting, list) and len(setting) == 1 and not takes_list:
        setting = setting[0]
    _ask(context, lambda client: client.set(**{name: setting}), as_json)


@app.command()
def adapt(
    context: typer.Context,
    action: Annotated[Literal["freeze", "resume", "revert"], typer.Argument(help="What to do.")],
    as_json: Json = False,
) -> None:
    """Freeze or resume adaptation. `revert` takes it back a minute or more, and freezes it."""
    _ask(context, lambda client: client.adapt(action), as_json)


@app.command()
def thresholds(
    context: typer.Context,
    seconds: Annotated[float, typer.Option(help="The length of the block: 0.2 to 10.")] = 2.0,
    from_model: Annotated[
        bool, typer.Option("--from-model", help="Take the live model's instead.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Set the raw sources' thresholds and reference weights from a short block."""
    _ask(context, lambda client: client.set_thresholds(seconds, from_model), as_json)


@app.command()
def save(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(help="The file to write.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write the live model, with what adaptation has learned, to a file on this machine."""
    check_output(model, force)
    file = _answer_to(context, lambda client: client.model_file())
    with atomic_write(model, force) as stream:
        stream.write(file)
    show({"path": str(model)}, as_json)


@app.command()
def mask(
    context: typer.Context,
    channels: Annotated[list[str], typer.Argument(help="Their numbers, or `none`.")],
    as_json: Json = False,
) -> None:
    """Hide exactly these channels, counted from 0, from the decoders. `none` clears the mask."""
    numbers = [] if channels == ["none"] else _numbers(channels, int)
    _ask(context, lambda client: client.mask(numbers), as_json)


@app.command()
def subject(
    context: typer.Context,
    id: Annotated[str, typer.Argument(help="The subject's code, or `none`.")],
    species: Annotated[str | None, typer.Option(help="In Latin, as 'Macaca mulatta'.")] = None,
    sex: Annotated[str | None, typer.Option(help="M, F, U (unknown) or O (other).")] = None,
    age: Annotated[str | None, typer.Option(help="A duration such as P9Y.")] = None,
    area: Annotated[str | None, typer.Option(help="Where the arrays lie.")] = None,
    as_json: Json = False,
) -> None:
    """Hand the rig to another subject, with their own model, settings and session."""
    given = {"species": species, "sex": sex and sex.upper(), "age": age, "area": area}
    details = {name: value for name, value in given.items() if value}
    _answer_to(context, lambda client: client.set_subject(id, **details))
    now = _answer_to(context, lambda client: client.status())
    show({"subject": now["subject"], "model": now["model"] and now["model"]["id"]}, as_json)


@app.command(context_settings=_NEGATIVE_NUMBERS)
def note(
    context: typer.Context,
    text: Annotated[list[str], typer.Argument(help="Up to 500 characters.")],
    as_json: Json = False,
) -> None:
    """Put a note into the session. `study`, reports and exports show it."""
    _answer_to(context, lambda client: client.note(" ".join(text)))
    show({"ok": True}, as_json)


@record.command("start")
def start_block(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="The block's name.")],
    as_json: Json = False,
) -> None:
    """Start a block, ending the one before."""
    _ask(context, lambda client: client.start_block(name), as_json)


@record.command("end")
def end_block(context: typer.Context, as_json: Json = False) -> None:
    """End the block."""
    _ask(context, lambda client: client.end_block(), as_json)


def _numbers(words: list[str], kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(part) for word in words for part in word.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"cannot read {' '.join(words)!r}; give numbers, such as 3 4") from None
