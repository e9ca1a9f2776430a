"""A model with the memory of one run."""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Record, pack, unpack
from spikeloop.protocol.status import ModelStatus
from . import guard
from .adjustment import Adjustment
from .inputs import ChannelSettings, adjustment_params, guard_params, input_memory, input_params
from .kernels import run_step
from .model import Model
from .output_layout import OUT_SIZE
from .program import Program


class DecoderInstance:
    """One run of a model, warm and ready. `number` tells runs of the same model apart."""

    def __init__(self, model: Model, number: int = 0) -> None:
        self.model = model
        self.number = number
        self.program = model.program()
        counts = np.array(model.arrays["mean_counts"])
        run_step(self.program.addresses, counts, np.zeros(MAX_DIMS), np.zeros(OUT_SIZE))
        self.program.reset()
        self._click = model.click_params()
        self._input_memory = input_memory(model)
        self.guard_memory = pack(guard.first_memory(*model.arrays["channel_factors"].shape))
        # All of its state.
        self.memories = self.program.memory, self._input_memory, self.guard_memory
        self._prepared: tuple[Floats | None, Program | None, Floats | None, Floats | None]
        self._prepared_for: object = None

    def write(
        self,
        slot: Record,
        hidden: tuple[int, ...],
        settings: ChannelSettings,
        adjustment: Adjustment | None = None,
    ) -> object:
        """Point a SLOT record at this run, less the hidden channels. Returns what it points to.

        `adjustment` takes the place of the model's own.
        """
        model = self.model
        adjustment = adjustment or self.model.adjustment
        hidden = model.inputs_of(hidden)
        features = model.feature_params
        blanks = bool(slot["stage"]["legacy"]) and settings.remove_bad
        if self._prepared_for != (hidden, settings, adjustment, blanks):
            guarded = settings.guard and model.meta.knows_channels
            limits = guard_params(model, hidden, adjustment) if guarded else None
            adjusting = adjustment_params(model, adjustment, hidden) if adjustment else None
            unfed = np.flatnonzero(np.isin(adjustment.order, hidden)) if adjustment else hidden
            inputs, refitted = input_params(model, tuple(unfed), settings, blanks)
            self._prepared = inputs, refitted, limits, adjusting
            self._prepared_for = (hidden, settings, adjustment, blanks)
        inputs, refitted, limits, adjusting = self._prepared
        slot["stage"]["correction"] = 0.0
        slot["features"] = 0 if features is None else features.ctypes.data
        slot["click"] = 0 if self._click is None else self._click.ctypes.data
        for name, params in (("adjustment", adjusting), ("inputs", inputs)):
            slot[name] = (
                0 if params is None else (params.ctypes.data, self._input_memory.ctypes.data)
            )
        # New gains take over the old memory, so the decoder's state carries on.
        slot["program"] = (*(refitted or self.program).addresses[:2], self.program.addresses[2])
        slot["guard"] = 0 if limits is None else (limits.ctypes.data, self.guard_memory.ctypes.data)
        slot["first_memory"] = self.program.first_memory.ctypes.data, len(self.program.memory)
        return self._prepared

    def channels_with(self, *statuses: int) -> NDArray[np.bool_]:
        """Flag the inputs to which the guard last gave any of these. The loop may be writing."""
        return np.isin(unpack(self.guard_memory)[guard.STATUS], statuses)

    def rate_shift(self) -> float | None:
        """The ratio of all rates to those expected, if the guard takes it for a new threshold."""
        summary = unpack(self.guard_memory)[guard.SUMMARY]
        return 1 + float(summary[guard.RATIO_LESS_1]) if summary[guard.SHIFTED] else None

    def describe(self) -> ModelStatus:
        meta = self.model.meta
        return {
            "id": self.model.id,
            "decoder": meta.decoder,
            "dims": meta.dims,
            "units": meta.units,
            "peak_speed": meta.peak_speed,
            "features": meta.features,
            "dim_names": self.model.dim_names,
            "click": meta.click is not None,
            "fitted_on": meta.fitted_on,
        }
