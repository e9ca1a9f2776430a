"""Running several models in interleaved blocks, A B C A B C."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import BOTH
from spikeloop.simulation.tasks import check_keys, find_cursor_task
from spikeloop.simulation.tasks.cursor import CursorTask
from spikeloop.simulation.tasks.screens import Plane
from .blocks import Block, Runner
from .comparison import Comparison, summarize


class Design(NamedTuple):
    """In block n, every model meets the targets of `seed` + n."""

    task: str
    blocks: int
    trials: int
    seed: int
    adapt: str | None = None  # each block starts from the model as given
    keys: int | None = None  # along a side of the grid


def compare(
    runner: Runner, models: Mapping[str, Model], design: Design, progress: Progress = no_progress
) -> Comparison:
    """Let the models take turns. The last one stays loaded."""
    check_keys(find_cursor_task(design.task), design.keys)
    for name, model in models.items():
        try:
            Plane.check_model(model.meta.dims, model.meta.units)
            model.check_source(
                runner.channels, BOTH, "the array"
            )  # features are checked as it runs
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    runs: dict[str, list[CursorTask]] = {name: [] for name in models}
    for done, (number, name) in enumerate(itertools.product(range(design.blocks), models), 1):
        runner.load(models[name])
        block = Block(
            design.task, design.trials, design.seed + number, adapt=design.adapt, keys=design.keys
        )
        runs[name].append(runner.run(block))
        progress("blocks", done, design.blocks * len(models))
    return summarize(runs, runner.simulated)
