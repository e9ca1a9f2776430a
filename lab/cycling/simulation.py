"""A whole cycling experiment in one process, as fast as it will go."""

from collections.abc import Iterator
from typing import Any

from ...decoders.base import Progress, no_progress
from ...decoders.model import Model
from ...decoders.offline import Decoding
from ...decoders.output import OutputSettings
from ...drivers.conditions import Faults
from ...drivers.cycling import UNITS, CyclingCortex
from ...drivers.cycling.cyclist import Cyclist
from ...protocol.limits import MS, SECOND
from ...protocol.recording import Block, RecordingInfo
from ..closed_loop.offline import FiredArray, FrameLog
from ..closed_loop.simulation import Setup
from ..tasks import CYCLING_TASKS
from .screen import check_fits_track, frame_ns, refuse_assist, show_track

_BLOCK_NS = 2 * SECOND


class CyclingSimulation:
    """A recording that is made as it is read. With no model, the pedal drives the track.

    `task` holds the trials once `blocks()` has been consumed.
    """

    name = "the simulation"

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        refuse_assist(setup.assist)
        if model:
            check_fits_track(model.meta.dims, model.meta.units)
            model.check_channels(setup.channels, "the simulated array")
        self.setup, self._model, self._progress = setup, model, progress
        self.task = CYCLING_TASKS[setup.task](setup.seed, by_hand=not model)
        origin = {**setup.describe(), "model": model and model.id}
        self.info = RecordingInfo(
            channels=setup.channels, units=UNITS, simulated=True, origin=origin
        )

    def blocks(self) -> Iterator[Block]:
        setup, model = self.setup, self._model
        self.task = task = type(self.task)(setup.seed, self.task.by_hand)
        cyclist, log = Cyclist(setup.seed), FrameLog()
        cortex = CyclingCortex(setup.channels, setup.array, setup.seed)
        faults = Faults(setup.conditions, setup.channels, setup.seed)
        array = FiredArray(cortex, faults, setup.channels)
        decoding = model and Decoding(model, OutputSettings(gain=setup.gain), start=(0.0,))
        bin_ns = model.meta.bin_ns if model else MS
        start_ns = t_ns = 0
        decoded = 0.0, 0.0
        while len(task.trials) < setup.trials:
            shown_ns, t_ns = t_ns, t_ns + frame_ns(bin_ns)
            frame = show_track(task, cyclist, shown_ns, t_ns, decoded)
            assert frame.intent is not None
            array.expect(frame.intent.rows)
            log.add(shown_ns, frame)
            if decoding:
                position, velocity = decoding.steps(array.counts(shown_ns, t_ns, bin_ns))
                decoded = position.item(-1), velocity.item(-1)
            if t_ns - start_ns >= _BLOCK_NS or len(task.trials) == setup.trials:
                yield Block(start_ns, t_ns, array.take(t_ns)[0], log.take())
                self._progress("simulating", len(task.trials), setup.trials)
                start_ns = t_ns

    def run(self) -> dict[str, Any]:
        for _ in self.blocks():
            pass
        return self.result()

    def result(self) -> dict[str, Any]:
        control = self._model.meta.decoder if self._model else "hand"
        return {"task": self.task.name, "control": control, **self.task.scores(), "simulated": True}
