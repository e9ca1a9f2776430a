"""What the loop should be doing: as Python sees it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Record
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import Motion, OutputSettings, make_stage
from spikeloop.decoders.pipeline.output_layout import OUT_SIZE

AT_ONCE = -1


class Resumption(NamedTuple):
    """Where a replay takes up a stored state. `outputs` is flat, as `split_outputs` takes it."""

    seq: int
    outputs: Floats


def split_outputs(outputs: Floats) -> list[Floats]:
    """Views of the steps' outputs, positions, velocities and click counts, with a row per slot.

    From the loop's OUTPUT_FLOATS values come 2 × OUT_SIZE, 2 × MAX_DIMS twice, and 2 × 1.
    """
    edges = 2 * np.cumsum([OUT_SIZE, MAX_DIMS, MAX_DIMS])
    return [part.reshape(2, -1) for part in np.split(outputs, edges)]


@dataclass(frozen=True)
class Plan:
    bin_ns: int
    active: DecoderInstance | None = None
    shadow: DecoderInstance | None = None
    output: OutputSettings = field(default_factory=OutputSettings)
    paused: bool = True
    masked: tuple[int, ...] = ()
    position: tuple[float, ...] | None = None  # where the cursor goes as the plan takes effect
    target: tuple[float, ...] | None = None  # for assist
    channels: ChannelSettings = field(default_factory=ChannelSettings)
    removed: tuple[int, ...] = ()  # by the daemon, where `masked` is by the operator
    held: bool = False  # because the array is not as the active model expects
    legacy: bool = False  # behave as releases up to 0.2.0 did, to replay their sessions
    adjustment: Adjustment | None = None  # of the active run, in place of its model's own
    resumption: Resumption | None = None
    restarts: bool = False  # the active decoder forgets its past, as after a break in a replay

    @property
    def hidden(self) -> tuple[int, ...]:
        return tuple(sorted({*self.masked, *self.removed}))

    @property
    def adjustment_in_force(self) -> Adjustment | None:
        return self.adjustment or (self.active.model.adjustment if self.active else None)

    @property
    def memories(self) -> list[Floats]:
        """The flat buffers that hold the runs' state, the active one's first. Not copies."""
        return [m for running in (self.active, self.shadow) if running for m in running.memories]

    @property
    def dims(self) -> int:
        return self.active.model.meta.dims if self.active else len(self.target or (0, 0))

    @property
    def idle(self) -> bool:
        return self.paused or not (self.active or self.output.assist)

    def write(self, record: Record) -> list[object]:
        """Fill a PLAN record. Returns the buffers it points to, which must outlive its use."""
        record["bin_ns"] = self.bin_ns
        record["dims"] = self.dims
        record["paused"] = self.idle
        record["moves"] = self.position is not None
        record["position"] = (*(self.position or ()), *[0.0] * MAX_DIMS)[:MAX_DIMS]
        alone = Motion(self.bin_ns, len(self.target or ()))
        motion = self.active.model.motion if self.active else alone
        record["active"]["stage"] = make_stage(motion, self.output, self.target)
        record["active"]["stage"]["held"] = self.held
        record["restarts"] = self.restarts
        if self.restarts and self.active:
            record["active"]["stage"]["catching_up"] = self.active.model.restart[1]
        if self.shadow:  # it shows what the decoder would do alone
            unassisted = self.output.model_copy(update={"assist": 0.0})
            record["shadow"]["stage"] = make_stage(self.shadow.model.motion, unassisted)
        record["resumes_at"], record["outputs"] = self.resumption or (-1, 0.0)
        record["memories"] = 0
        for row, memory in zip(record["memories"], self.memories, strict=False):
            row[:] = memory.ctypes.data, len(memory)
        buffers = []
        for slot, running in ((record["active"], self.active), (record["shadow"], self.shadow)):
            slot["stage"]["legacy"] = self.legacy
            for part in ("program", "inputs", "adjustment", "features", "click"):
                slot[part] = 0
            if running:
                adjustment = self.adjustment if running is self.active else None
                buffers.append(running.write(slot, self.hidden, self.channels, adjustment))
        return buffers


def first_plan(model: Model, output: OutputSettings, paused: bool) -> Plan:
    position = tuple(model.meta.center)
    return Plan(model.meta.bin_ns, DecoderInstance(model, 0), None, output, paused, (), position)
