"""Calibrating a subject who cannot move: watch, control with less and less assist, refit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from spikeloop.decoders.adaptation.offline import Adapting
from spikeloop.decoders.adaptation.reference import Reference
from spikeloop.decoders.base import CONTROL
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.decoders.registry import find_decoder
from spikeloop.protocol.names import CUED, DWELL, OFF, Features, Select
from spikeloop.simulation.tasks.cursor import CenterOut, CursorTask
from spikeloop.simulation.tasks.screens import TASK_OUTPUT
from ..analysis.fit_spec import FitSpec
from ..analysis.fitting import fit
from ..formats.binning import bin_for
from .blocks import Block, Runner
from .guidance import Phase

ASSISTS = (1.0, 0.6, 0.3, 0.0)
_TRIALS = 40
QUICK = ((1.0, 9), (0.6, 7), (0.3, 8), (0.0, 12))
SUPERVISED, _QUICK_SPEED = "supervised", 0.8


class Schedule(NamedTuple):
    """With `quick`, the decoder also learns within each stage."""

    stages: Sequence[tuple[float, int]]  # the assist and the trials of each
    quick: bool = False
    features: Features | None = None
    click: bool = False

    @classmethod
    def of(
        cls,
        trials: int | None = None,
        quick: bool = False,
        features: Features | None = None,
        click: bool = False,
    ) -> "Schedule":
        """`trials` is of every stage."""
        stages = QUICK if quick else [(assist, _TRIALS) for assist in ASSISTS]
        return cls([(assist, trials or usual) for assist, usual in stages], quick, features, click)

    @property
    def select(self) -> Select:
        return CUED if self.click else DWELL

    def adapt(self, number: int) -> str | None:
        if not self.quick:
            return None
        return SUPERVISED if number else OFF


class Stage(NamedTuple):
    assist: float
    task: CursorTask  # finished, with the model of the stage before
    model: Model  # fitted on this stage and all before it


def calibrate(runner: Runner, decoder: str, schedule: Schedule, seed: int = 0) -> Iterator[Stage]:
    """Run each stage, fit on all so far, and load the model."""
    find_decoder(decoder)
    runner.start_recording(schedule.features)
    for number, (assist, trials) in enumerate(schedule.stages):
        adapt = schedule.adapt(number)
        progress = number / len(schedule.stages), (number + 1) / len(schedule.stages)
        task = runner.run(
            Block(CenterOut.name, trials, seed + number, assist, adapt, schedule.select, progress)
        )
        runner.tell(Phase.FITTING)
        recordings, blocks = runner.recorded()
        spec = FitSpec(
            decoder,
            {"relabel": "cursor"},
            CONTROL,
            features=schedule.features,
            blocks=blocks,
            click=Clicking() if schedule.click and number == len(schedule.stages) - 1 else None,
        )
        model = fit(spec, recordings)
        if schedule.quick:
            model = _refined(model, [bin_for(model, each, blocks) for each in recordings])
        runner.load(model)
        yield Stage(assist, task, model)
    runner.tell(Phase.DONE)


def _refined(model: Model, days: Sequence[Binned]) -> Model:
    """Let `supervised` go over the data too, since a minute is too little for a fit or its tuning.

    A full push gets a share of assist's speed.
    """
    gain = _QUICK_SPEED * TASK_OUTPUT["assist_speed"] / Reference(model).full_speed
    model = model.tuned(min(round(gain, 2), 100) or 0.01, 0)
    adapting = Adapting(Decoding.of(model), model, SUPERVISED)
    adapting.run(Binned.join(days))
    return adapting.model() or model
