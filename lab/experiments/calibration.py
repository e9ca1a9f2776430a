"""Calibrating a subject who cannot move: watch, control with less and less assist, refit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.decoders.adaptation.offline import Adapting, recorded
from spikeloop.decoders.adaptation.reference import Reference
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.decoders.registry import find_decoder
from spikeloop.protocol.names import CUED, DWELL, IDEAL, OFF, RAW, Features, Select
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.parts import session_with
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.cortex.conditions import Conditions
from spikeloop.simulation.tasks import Rules
from spikeloop.simulation.tasks.cursor import CenterOut, CursorTask
from spikeloop.simulation.tasks.screens import TASK_OUTPUT
from ..analysis.fitting import control_options, features_for, fit_for_control, fit_recordings
from ..formats.binning import bin_for
from .live import Display, LiveRig
from .simulation import Setup, Simulation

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

    def adapt(self, number: int) -> str:
        return SUPERVISED if self.quick and number else OFF


class Stage(NamedTuple):
    assist: float
    task: CursorTask  # finished, with the model of the stage before
    model: Model  # fitted on this stage and all before it


def _refit(
    decoder: str,
    recordings: Sequence[Recording],
    schedule: Schedule,
    stage: int,
    blocks: Sequence[str] = (),
) -> Model:
    """A minute is too little for a plain fit, or for tuning its gain.

    So `supervised` then goes over the same data, and a full push gets a share of assist's speed.
    """
    click = Clicking() if schedule.click and stage == len(schedule.stages) - 1 else None
    if not schedule.quick:
        return fit_for_control(
            decoder, recordings, blocks, schedule.features, click, relabel="cursor"
        )
    options = control_options(decoder, relabel="cursor")
    model = fit_recordings(
        decoder, recordings, options, blocks=blocks, features=schedule.features, click=click
    )
    gain = _QUICK_SPEED * TASK_OUTPUT["assist_speed"] / Reference(model).full_speed
    model = model.tuned(min(round(gain, 2), 100) or 0.01, 0)
    data = Binned.join([bin_for(model, each, blocks) for each in recordings])
    adapting = Adapting(Decoding.of(model), model, SUPERVISED)
    adapting.steps(recorded(data, model.meta.dims))
    return adapting.model() or model


def calibrate_live(
    rig: LiveRig, decoder: str, schedule: Schedule, seed: int, display: Display
) -> Iterator[Stage]:
    """Each stage is a named block of the daemon's session. Each model is loaded in turn."""
    find_decoder(decoder)
    status = rig.client.status()
    parts = [Path((status["recorder"] or {}).get("path") or "")]
    if not parts[0].is_file():
        raise InputError(
            "the daemon's session cannot be read from here; enable [record], and calibrate on "
            "the daemon's machine as a user who may read its sessions"
        )
    features_for([Session(parts[0])], schedule.features)
    blocks: list[str] = []
    for number, (assist, trials) in enumerate(schedule.stages):
        blocks.append(f"calibrate-{status['bins']}-{number}")  # unique within the session
        task = CenterOut(seed + number, select=schedule.select)
        rig.run(
            task,
            trials,
            seed=seed + number,
            assist=assist,
            adapt=schedule.adapt(number) if schedule.quick else None,
            block=blocks[-1],
            display=display,
        )
        parts.append(Path(rig.client.status()["recorder"]["path"]))
        model = _refit(decoder, [session_with(blocks, parts)], schedule, number, blocks)
        rig.client.load(model.file)
        yield Stage(assist, task, model)


def calibrate_simulated(
    decoder: str,
    channels: int,
    schedule: Schedule,
    array: int = 0,
    seed: int = 0,
    cortex: str = IDEAL,
    day: int = 0,
) -> Iterator[Stage]:
    """The same stages, faster than real time. Any choice of features goes through voltage."""
    model, runs = None, []
    conditions, signal = Conditions(day=day), schedule.features and RAW
    for number, (assist, trials) in enumerate(schedule.stages):
        setup = Setup(
            CenterOut.name, trials, channels, array, seed + number, assist=assist, cortex=cortex
        )
        setup = replace(setup, adapt=schedule.adapt(number), conditions=conditions, signal=signal)
        setup = replace(setup, rules=Rules(CUED if schedule.click else None))
        runs.append(Simulation(setup, model))
        model = _refit(decoder, runs, schedule, number)
        yield Stage(assist, runs[-1].task, model)
