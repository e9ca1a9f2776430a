"""What a session records so that it can be replayed: each plan, and the decoders' state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from spikeloop.core.limits import MAX_LIVE_BIN_MS, MIN_BIN_MS, MS
from spikeloop.core.native import Floats, unpack
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import OutputSettings
from ..realtime.loop import OUTPUT_FLOATS
from ..realtime.plan import Plan, Resumption, split_outputs

_SETTINGS = (
    *("bin_ns", "output", "paused", "masked", "position"),
    *("target", "channels", "removed", "held", "legacy"),
)
_Point = tuple[Annotated[float, Field(ge=-1e100, le=1e100)], ...]  # as far as a model's centre


class ModelRun(BaseModel):
    id: str  # of the model
    run: int


class Adjusted(BaseModel):
    """What adaptation came to. A replay takes it up, and never learns it again."""

    id: str
    packed: bytes | None  # left out while it is the same as in the change before


class Change(BaseModel):
    """The whole plan, not a difference, so that one lost block does not hide later settings.

    A field added here, or to the settings, needs a default that does what older releases did.
    """

    seq: int  # the first bin that it applied to
    bin_ns: int = Field(ge=MIN_BIN_MS * MS, le=MAX_LIVE_BIN_MS * MS)
    model: ModelRun | None
    shadow: ModelRun | None
    output: OutputSettings
    paused: bool
    masked: tuple[int, ...]
    position: _Point | None
    target: _Point | None
    channels: ChannelSettings
    removed: tuple[int, ...]
    held: bool = False
    legacy: bool = True
    adjustment: Adjusted | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_older_releases_did(cls, change: Any) -> Any:
        """Fill in the settings whose defaults have changed. Release 0.1.0 had no guard."""
        if not isinstance(change, dict) or not isinstance(change.get("channels"), dict):
            return change
        channels = {"guard": False, "remove_bad": False, **change["channels"]}
        return {**change, "channels": channels}

    @classmethod
    def of(cls, plan: Plan, seq: int, stored: Adjustment | None = None) -> Self:
        """`stored` is the adjustment that a reader already has."""
        model, shadow = (
            ModelRun(id=running.model.id, run=running.number) if running else None
            for running in (plan.active, plan.shadow)
        )
        settings = {name: getattr(plan, name) for name in _SETTINGS}
        if new := plan.adjustment:
            settings["adjustment"] = Adjusted(
                id=new.id, packed=None if new is stored else new.packed
            )
        return cls(seq=seq, model=model, shadow=shadow, **settings)

    def after(self, plan: Plan, find_model: Callable[[str], Model]) -> Plan:
        """The plan that this describes. Runs that carry on from `plan` keep their state."""
        runs = {running.number: running for running in (plan.active, plan.shadow) if running}
        active, shadow = (
            runs.get(run.run) or DecoderInstance(find_model(run.id), run.run) if run else None
            for run in (self.model, self.shadow)
        )
        settings = {name: getattr(self, name) for name in _SETTINGS}
        if active:
            same = plan.active is not None and plan.active.model.id == active.model.id
            settings["adjustment"] = self.adjusting(active.model, plan.adjustment if same else None)
        return Plan(active=active, shadow=shadow, **settings)

    def adjusting(self, model: Model, before: Adjustment | None) -> Adjustment | None:
        """Where a lost block held it, the one before stands until the next stored state."""
        if not self.adjustment or not self.adjustment.packed:
            return before if self.adjustment else None
        return Adjustment.unpacked(self.adjustment.packed, model.meta.channels, model.meta.dims)


class State(BaseModel):
    """Arrays are float64 bytes.

    A later release may append to an array, or to a list of them. What an older state lacks then
    keeps its first value.
    """

    plan: Change  # in force, with the number of the next bin
    outputs: list[bytes]  # the step's `out`, position, velocity and clicks; each live, then shadow
    memories: list[list[bytes]]  # of the step, the input stage and the guard, for each run

    @classmethod
    def of(cls, plan: Plan, seq: int, copied: Floats) -> Self:
        """From the loop's copy, made while `plan` was in force."""
        outputs, *memories, _ = np.split(
            copied, np.cumsum([OUTPUT_FLOATS, *map(len, plan.memories)])
        )
        return cls(
            plan=Change.of(replace(plan, position=None), seq),
            outputs=[row.tobytes() for part in split_outputs(outputs) for row in part],
            memories=[[array.tobytes() for array in unpack(memory)] for memory in memories],
        )

    def resume(self, find_model: Callable[[str], Model]) -> Plan:
        """A plan with runs of its own, in this state. ValueError if the state does not fit them."""
        plan = self.plan.after(Plan(MS), find_model)
        outputs = np.zeros(OUTPUT_FLOATS)
        _fill([row for part in split_outputs(outputs) for row in part], self.outputs)
        if not np.isfinite(np.hstack(split_outputs(outputs)[1:])).all():
            raise ValueError("the cursor is nowhere")
        for memory, stored in zip(plan.memories, self.memories, strict=True):
            _fill(unpack(memory), stored)
        return replace(plan, resumption=Resumption(self.plan.seq, outputs))


def _fill(arrays: list[Floats], stored: list[bytes]) -> None:
    for array, data in zip(arrays[: len(stored)], stored, strict=True):
        array[: len(data) // 8] = np.frombuffer(data, "<f8")
