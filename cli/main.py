"""The `spikeloop` command."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from spikeloop.core.errors import InputError, printable
from . import closed_loop, ctl, demo, emulate, fitting, recordings, scoring, service
from .common import LogFormat, configure_logging

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"token_normalize_func": str.lower},
)


@app.callback()
def _options(
    log: Annotated[LogFormat, typer.Option(help="Format of the logs on stderr.")] = LogFormat.TEXT,
) -> None:
    """Real-time decoding for intracortical brain-computer interfaces."""
    configure_logging(log)


app.command()(demo.demo)
app.command()(service.run)
app.add_typer(ctl.app, name="ctl")
app.command()(service.console)
app.command()(service.pointer)
app.command()(service.gateway)
app.command(context_settings=fitting.PASS_THROUGH)(fitting.fit)
app.command()(fitting.tune)
app.command()(scoring.evaluate)
app.command()(scoring.falcon)
app.command()(recordings.replay)
app.command("import")(recordings.import_)
app.command()(fitting.import_model)
app.command()(recordings.export)
app.command()(recordings.info)
app.command()(recordings.study)
app.command()(closed_loop.simulate)
app.command()(closed_loop.task)
app.command()(closed_loop.calibrate)
app.command()(closed_loop.compare)
app.command()(scoring.sweep)
app.command()(scoring.analyze)
app.command()(scoring.report)
app.add_typer(emulate.app, name="emulate")
app.command()(service.doctor)
app.command()(service.install)
app.command()(service.keys)


def main() -> None:
    gc.set_threshold(20_000)  # the default spends a sixth of the imports' time on collections
    atexit.register(gc.freeze)  # a last collection of numba's objects takes a third of a second
    try:
        code = app(prog_name="spikeloop", standalone_mode=False)
    except InputError as error:
        code = _refuse(str(error))
    except typer.TyperException as error:
        message = getattr(error, "format_message", error.__str__)()
        code = _refuse(f"{message.rstrip('.')}; see --help") if message else 2
    except (KeyboardInterrupt, typer.Abort):
        code = 130  # 128 + SIGINT, as a shell reports it
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flush fails
        code = 141  # 128 + SIGPIPE
    sys.exit(code)


def _refuse(message: str) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return 2
