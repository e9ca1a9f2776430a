"""Running several models in interleaved blocks, A B C A B C."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, cast

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import BOTH, OFF
from spikeloop.simulation.tasks import find_cursor_task
from spikeloop.simulation.tasks.cursor import CursorTask
from spikeloop.simulation.tasks.screens import Plane
from ..analysis.electrodes import simulated_conditions
from .comparison import Comparison, summarize
from .live import Display, LiveRig
from .simulation import Setup, Simulation, cortex_for


class Design(NamedTuple):
    """In block n, every model meets the targets of `seed` + n."""

    task: str
    blocks: int
    trials: int
    seed: int
    adapt: str | None = None  # each block starts from the model as given


def compare_simulated(
    models: Mapping[str, Model],
    design: Design,
    array: int = 0,
    progress: Progress = no_progress,
    day: int = 0,
    drop_top: int = 0,
    cortex: str | None = None,
) -> Comparison:
    channels, done = next(iter(models.values())).meta.electrodes, itertools.count(1)
    find_cursor_task(design.task)
    kind = cortex_for(models.values(), cortex)
    conditions = simulated_conditions(channels, array, day, drop_top, kind)

    def run_block(model: Model, seed: int) -> CursorTask:
        setup = Setup(
            design.task, design.trials, channels, array, seed, conditions=conditions, cortex=kind
        )
        simulation = Simulation(replace(setup, adapt=design.adapt or OFF), model)
        simulation.run()
        progress("blocks", next(done), design.blocks * len(models))
        return cast(CursorTask, simulation.task)

    return summarize(_interleave(models, design, channels, run_block), simulated=True)


def compare_live(
    models: Mapping[str, Model], design: Design, rig: LiveRig, display: Display
) -> Comparison:
    """The last model stays loaded."""

    def run_block(model: Model, seed: int) -> CursorTask:
        task = find_cursor_task(design.task)(seed)
        rig.client.load(model.file)
        return rig.run(
            task, design.trials, seed=seed, assist=0.0, adapt=design.adapt, display=display
        )

    channels = rig.client.status()["channels"]
    return summarize(_interleave(models, design, channels, run_block), rig.simulated)


def _interleave(
    models: Mapping[str, Model],
    design: Design,
    channels: int,
    run_block: Callable[[Model, int], CursorTask],
) -> dict[str, list[CursorTask]]:
    for name, model in models.items():
        try:
            Plane.check_model(model.meta.dims, model.meta.units)
            model.check_source(channels, BOTH, "the array")  # features are checked as it runs
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    runs: dict[str, list[CursorTask]] = {name: [] for name in models}
    for block, name in itertools.product(range(design.blocks), models):
        runs[name].append(run_block(models[name], design.seed + block))
    return runs
