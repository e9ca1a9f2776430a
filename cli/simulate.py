import time
from pathlib import Path
from typing import Annotated, Any

import typer

from spikeloop.protocol.names import Signal
from .closed_loop import (
    TASK_HELP,
    Assist,
    Channels,
    Day,
    DropTop,
    Dwell,
    GridKeys,
    Guard,
    ModelsArray,
    ModelsCortex,
    Seed,
    Selection,
    SpikeSize,
    Text,
    Trials,
)
from .common import ADAPT_HELP, Force, Json, progress_bars, show


def simulate(
    task: Annotated[str, typer.Option(help=TASK_HELP)],
    model: Annotated[Path | None, typer.Option(help="Without one, the hand steers.")] = None,
    channels: Channels = None,
    trials: Trials = 100,
    seed: Seed = 0,
    array: ModelsArray = None,
    cortex: ModelsCortex = None,
    day: Day = 0,
    days: Annotated[
        str | None, typer.Option(help="Carry the model through these days, as in 0-60.")
    ] = None,
    adapt: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{ADAPT_HELP} Default: auto.")
    ] = None,
    drop_top: DropTop = 0,
    guard: Guard = True,
    learns: Annotated[
        bool,
        typer.Option(
            "--learns", help="The subject learns the decoder, from 20 trials of practice."
        ),
    ] = False,
    gain: Annotated[float, typer.Option(min=0, max=100, help="Scales decoded velocity.")] = 1.0,
    assist: Assist = None,
    select: Selection = None,
    dwell_ms: Dwell = None,
    text: Text = None,
    keys: GridKeys = None,
    signal: Annotated[
        Signal | None, typer.Option(help="raw: through voltage. Default: as the model was fitted.")
    ] = None,
    spike_uv: SpikeSize = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write a session.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a task with a simulated subject, faster than real time."""
    from spikeloop import api

    loaded = api.load_model(model) if model else None
    chosen: dict[str, Any] = {"trials": trials, "channels": channels, "seed": seed, "array": array}
    chosen |= {
        "cortex": cortex,
        "day": day,
        "days": days,
        "adapt": adapt,
        "drop_top": drop_top,
        "guard": guard,
        "learns": learns,
        "gain": gain,
        "signal": signal,
        "spike_uv": spike_uv,
        "select": select,
        "dwell_ms": dwell_ms,
        "text": text,
        "keys": keys,
        "assist": assist or 0.0,
    }
    with progress_bars() as bars:
        started = time.monotonic()
        result = api.simulate(task, loaded, **chosen, output=output, overwrite=force, progress=bars)
    speed = None if days else round(result.duration_s / (time.monotonic() - started), 1)
    scores = result.scores
    if days and not as_json:
        scores = {f"day {each.pop('day')}": each for each in scores.pop("days")} | scores
    show({**scores, "times_real_time": speed, "path": output and str(output)}, as_json)
