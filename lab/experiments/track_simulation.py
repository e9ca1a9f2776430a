"""A simulated cycling task."""

import itertools
from collections.abc import Iterator

from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.simulation.cortex.cycling import CyclingCortex
from spikeloop.simulation.recordings.cycling import UNITS
from spikeloop.simulation.subjects.cyclist import Cyclist
from spikeloop.simulation.tasks import CYCLING_TASKS
from spikeloop.simulation.tasks.track import Cycling
from .experiment import Experiment, Setup
from .offline import FiredArray
from .screen import Frame
from .track_screen import check_fits_track, frame_ns, refuse_assist, show_track


class CyclingSimulation(Experiment[Cycling]):
    """With no model, the pedal drives the track."""

    records_intent = False  # the pedal shows it

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        refuse_assist(setup.assist)
        if model:
            check_fits_track(model.meta.dims, model.meta.units)
        task = CYCLING_TASKS[setup.task](setup.seed, by_hand=not model)
        super().__init__(setup, model, progress, task, UNITS)

    def _new_cortex(self) -> CyclingCortex:
        return CyclingCortex(self.setup.channels, self.setup.array, self.setup.seed)

    def _frames(self, array: FiredArray) -> Iterator[tuple[Frame, int]]:
        model, cyclist, decoded = self._model, Cyclist(self.setup.seed), (0.0, 0.0)
        decoding = model and Decoding(model, OutputSettings(gain=self.setup.gain), start=(0.0,))
        bin_ns = model.meta.bin_ns if model else MS
        for t_ns, end_ns in itertools.pairwise(itertools.count(0, frame_ns(bin_ns))):
            frame = show_track(self.task, cyclist, t_ns, end_ns, decoded)
            array.expect(frame)
            if decoding:
                position, velocity = decoding.steps(array.counts(t_ns, end_ns, bin_ns))
                decoded = position.item(-1), velocity.item(-1)
            yield frame, end_ns
