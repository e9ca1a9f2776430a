"""Calibrating a subject who cannot move: watch, control with less and less assist, refit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.decoders.adaptation.offline import Adapting, recorded
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.decoders.registry import find_decoder
from spikeloop.protocol.names import IDEAL, OFF
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.parts import session_with
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.cortex.conditions import Conditions
from spikeloop.simulation.tasks.cursor import CenterOut, CursorTask
from ..analysis.fitting import fit_for_control
from ..formats.binning import bin_recording
from .live import Display, LiveRig
from .simulation import Setup, Simulation

ASSISTS = (1.0, 0.6, 0.3, 0.0)
_TRIALS = 40
QUICK = ((1.0, 9), (0.5, 5), (0.25, 5), (0.0, 15))
SUPERVISED = "supervised"


class Schedule(NamedTuple):
    """With `quick`, the stages between the first fit and the last learn as they go."""

    stages: Sequence[tuple[float, int]]  # the assist and the trials of each
    quick: bool = False

    @classmethod
    def of(cls, trials: int | None = None, quick: bool = False) -> "Schedule":
        """`trials` is of every stage."""
        stages = QUICK if quick else [(assist, _TRIALS) for assist in ASSISTS]
        return cls([(assist, trials or usual) for assist, usual in stages], quick)

    def adapt(self, number: int) -> str:
        return SUPERVISED if self.quick and number else OFF

    def fits_after(self, number: int) -> bool:
        return not self.quick or number in (0, len(self.stages) - 1)


class Stage(NamedTuple):
    assist: float
    task: CursorTask  # finished, with the model of the stage before
    model: Model  # the last that was fitted, on all stages so far


def _refit(
    decoder: str, recordings: Sequence[Recording], taught: bool, blocks: Sequence[str] = ()
) -> Model:
    """A minute is too little for a plain fit, so `supervised` then goes over the same data."""
    model = fit_for_control(decoder, recordings, blocks, relabel="cursor")
    if not taught:
        return model
    data = Binned.join([bin_recording(each, model.meta.bin_ns, blocks) for each in recordings])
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
    Session(parts[0])
    blocks: list[str] = []
    for number, (assist, trials) in enumerate(schedule.stages):
        blocks.append(f"calibrate-{status['bins']}-{number}")  # unique within the session
        task, adapt = CenterOut(seed + number), schedule.adapt(number)
        run = partial(rig.run, seed=seed + number, assist=assist, block=blocks[-1], display=display)
        run(task, trials, adapt=adapt if schedule.quick else None)
        parts.append(Path(rig.client.status()["recorder"]["path"]))
        if schedule.fits_after(number):
            model = _refit(decoder, [session_with(blocks, parts)], adapt != OFF, blocks)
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
    """The same stages, faster than real time."""
    model, runs = None, []
    for number, (assist, trials) in enumerate(schedule.stages):
        setup = Setup(
            CenterOut.name, trials, channels, array, seed + number, assist=assist, cortex=cortex
        )
        runs.append(
            run := Simulation(
                replace(setup, adapt=schedule.adapt(number), conditions=Conditions(day=day)), model
            )
        )
        if schedule.fits_after(number):
            model = _refit(decoder, runs, run.setup.adapt != OFF)
        else:
            run.run()
            model = run.adapted()
        assert model
        yield Stage(assist, run.task, model)
