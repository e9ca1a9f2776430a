"""A plan as a session records it."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import BaseModel, Field, field_validator

from spikeloop.core.limits import MAX_BIN_MS, MIN_BIN_MS, MS
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.decoders.pipeline.running import Running
from ..realtime.plan import Plan

_SETTINGS = (
    *("bin_ns", "output", "paused", "masked", "position"),
    *("target", "channels", "removed", "keeps_out"),
)


class Run(BaseModel):
    id: str  # of the model
    run: int


class Change(BaseModel):
    """The whole plan, not a difference, so that one lost block does not hide later settings.

    A field added here, or to the settings, needs a default that does what older releases did.
    """

    seq: int  # the first bin that it applied to
    bin_ns: int = Field(ge=MIN_BIN_MS * MS, le=MAX_BIN_MS * MS)
    model: Run | None
    shadow: Run | None
    output: OutputSettings
    paused: bool
    masked: tuple[int, ...]
    position: tuple[float, ...] | None
    target: tuple[float, ...] | None
    channels: ChannelSettings
    removed: tuple[int, ...]
    keeps_out: bool = False

    @field_validator("channels", mode="before")
    @classmethod
    def _unguarded_unless_stated(cls, value: Any) -> Any:
        return {"guard": False, **value} if isinstance(value, dict) else value

    @classmethod
    def of(cls, plan: Plan, seq: int) -> Self:
        model, shadow = (
            Run(id=running.model.id, run=running.number) if running else None
            for running in (plan.active, plan.shadow)
        )
        return cls(seq=seq, model=model, shadow=shadow, **{n: getattr(plan, n) for n in _SETTINGS})

    def after(self, plan: Plan, find_model: Callable[[str], Model]) -> Plan:
        """The plan that this describes. Runs that carry on from `plan` keep their state."""
        runs = {running.number: running for running in (plan.active, plan.shadow) if running}
        active, shadow = (
            runs.get(run.run) or Running(find_model(run.id), run.run) if run else None
            for run in (self.model, self.shadow)
        )
        return Plan(active=active, shadow=shadow, **{n: getattr(self, n) for n in _SETTINGS})
