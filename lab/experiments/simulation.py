"""A simulated cursor task."""

import itertools
from collections.abc import Iterator

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.tasks import find_task
from spikeloop.simulation.tasks.cursor import CursorTask
from .experiment import Experiment, Setup
from .offline import FiredArray
from .screen import TASK_OUTPUT, UNITS, Frame, check_fits_tasks, show_frame

_FRAME_NS = 15 * MS  # when no model sets the pace


class Simulation(Experiment[CursorTask]):
    """With no model and no assist, the hand steers."""

    records_intent = True

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        if model:
            check_fits_tasks(model.meta.dims, model.meta.units)
        elif 0 < setup.assist < 1:
            raise InputError("partial assist needs a decoder; give --model, or use --assist 1")
        task = find_task(setup.task)(setup.seed, by_hand=not (model or setup.assist))
        super().__init__(setup, model, progress, task, UNITS)

    def _new_cortex(self) -> Cortex:
        setup = self.setup
        return Cortex(setup.channels, setup.array, setup.seed, setup.conditions.day)

    def _frames(self, array: FiredArray) -> Iterator[tuple[Frame, int]]:
        subject, cursor = Subject(self.setup.seed), 0j
        decoding = None if self.task.by_hand else self._start_decoding()
        bin_ns = self._model.meta.bin_ns if self._model else _FRAME_NS
        for t_ns in itertools.count(0, bin_ns):
            frame = show_frame(self.task, subject, t_ns, bin_ns, cursor)
            array.expect(frame)
            if decoding:
                counts = array.counts(t_ns, t_ns + bin_ns, bin_ns)[0]
                cursor = complex(*decoding.step(counts, frame.signals["target"]))
            yield frame, t_ns + bin_ns

    def _start_decoding(self) -> Decoding:
        settings = OutputSettings(gain=self.setup.gain, assist=self.setup.assist, **TASK_OUTPUT)
        return Decoding(self._model or _FRAME_NS, settings, start=(0.0, 0.0))
