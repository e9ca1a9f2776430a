"""A model with the memory of one run."""

import numpy as np

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Record, pack
from spikeloop.protocol.status import ModelStatus
from . import guard
from .guard_limits import guard_params
from .inputs import ChannelSettings, adapt, input_memory
from .kernels import OUT_SIZE, run_step
from .model import Model
from .program import Program


class Running:
    """One run of a model, warm and ready. `number` tells runs of the same model apart."""

    def __init__(self, model: Model, number: int = 0) -> None:
        self.model, self.number = model, number
        self.program = model.program()
        counts = np.array(model.arrays["mean_counts"])
        run_step(self.program.addresses, counts, np.zeros(MAX_DIMS), np.zeros(OUT_SIZE))
        self.program.reset()
        self._input_memory = input_memory(model)
        self.guard_memory = pack(guard.first_memory(*model.arrays["channel_factors"].shape))
        # All of its state.
        self.memories = self.program.memory, self._input_memory, self.guard_memory
        self._adapted: tuple[Floats | None, Program | None, Floats | None] = (None, None, None)
        self._adapted_to: object = None

    def write(self, slot: Record, hidden: tuple[int, ...], settings: ChannelSettings) -> object:
        """Point a SLOT record at this run, less the hidden channels. Returns what it points to."""
        if self._adapted_to != (hidden, settings):
            limits = guard_params(self.model, hidden) if settings.guard else None
            self._adapted = *adapt(self.model, hidden, settings), limits
            self._adapted_to = (hidden, settings)
        inputs, refitted, limits = self._adapted
        # New gains take over the old memory, so the decoder's state carries on.
        slot["program"] = (*(refitted or self.program).addresses[:2], self.program.addresses[2])
        slot["inputs"] = (
            0 if inputs is None else (inputs.ctypes.data, self._input_memory.ctypes.data)
        )
        slot["guard"] = 0 if limits is None else (limits.ctypes.data, self.guard_memory.ctypes.data)
        slot["first_memory"] = self.program.first_memory.ctypes.data, len(self.program.memory)
        return self._adapted

    def describe(self) -> ModelStatus:
        meta = self.model.meta
        return {
            "id": self.model.id,
            "decoder": meta.decoder,
            "dims": meta.dims,
            "units": meta.units,
            "peak_speed": meta.peak_speed,
        }
