import time
from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .closed_loop import TASK_HELP, Array, Assist, Channels, Day, DropTop, Seed, Trials
from .common import Force, Json, progress_bars, show


def simulate(
    task: Annotated[str, typer.Option(help=TASK_HELP)],
    model: Annotated[Path | None, typer.Option(help="Without one, the hand steers.")] = None,
    channels: Channels = None,
    trials: Trials = 100,
    seed: Seed = 0,
    array: Array = 0,
    day: Day = 0,
    drop_top: DropTop = 0,
    gain: Annotated[float, typer.Option(min=0, max=100, help="Scales decoded velocity.")] = 1.0,
    assist: Assist = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write a session.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a task with a simulated subject, faster than real time."""
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.electrodes import simulated_conditions
    from spikeloop.lab.experiments.simulation import Setup, Simulation
    from spikeloop.lab.formats.importers import write_session
    from spikeloop.simulation.tasks import CYCLING_TASKS

    loaded = load_model(model) if model else None
    channels = channels or (loaded.meta.channels if loaded else 96)
    if task in CYCLING_TASKS and (day or drop_top):
        raise InputError("--day and --drop-top apply to the cursor tasks; leave them out")
    conditions = simulated_conditions(channels, array, day, drop_top)
    setup = Setup(task, trials, channels, array, seed, gain, assist or 0.0, conditions)
    with progress_bars() as progress:
        simulation = Simulation(setup, loaded, progress)
        started = time.monotonic()
        if output:
            write_session(simulation, output, force)
        else:
            simulation.run()
    result = simulation.result()
    speed = round(result["duration_s"] / (time.monotonic() - started), 1)
    show({**result, "times_real_time": speed, "path": output and str(output)}, as_json)
