"""The operator's view of the loop: what each request does to the plan, and when it is refused."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.limits import MS, check_mask
from spikeloop.core.log import log
from spikeloop.decoders.adaptation.choice import method_name
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.decoders.pipeline.running import Running
from spikeloop.decoders.pipeline.trial import try_out
from spikeloop.protocol.names import OFF
from ..realtime.plan import Plan
from ..realtime.sources import Sources
from .learning import Learning, Lesson


class Rig:
    """`plan` is what has been asked for; the service hands each new one to the loop."""

    def __init__(
        self,
        sources: Sources,
        bin_ns: int,
        output: OutputSettings,
        channels: ChannelSettings,
        adapt: str = OFF,
    ) -> None:
        self.learning = Learning(adapt)
        self.plan = Plan(bin_ns, output=output, channels=channels)
        self._ailing: tuple[int, ...] = ()
        self._sources = sources
        self._numbers = itertools.count()
        self._target: tuple[float, ...] | None = None
        self._placed = False  # whether the cursor is somewhere that a subject may have seen

    @property
    def model(self) -> Model | None:
        return self.plan.active.model if self.plan.active else None

    def prepare(self, model: Model) -> Running:
        """Check, compile and warm a model. It can take seconds, and may run on another thread."""
        model.check_source(self._sources.channels, self._sources.features, "the source")
        self._sources.check_bin_width(model.meta.bin_ns)
        self._sources.check_cortex(model.meta)
        try_out(model)
        if not model.meta.knows_channels:
            log.warning("this model runs with no guard; import it with --recording", id=model.id)
        return Running(model, next(self._numbers))

    def load(self, running: Running) -> None:
        meta, shadow = running.model.meta, self.plan.shadow
        shadow = shadow if meta.bin_ns == self.plan.bin_ns else None
        self._change(active=running, shadow=shadow, bin_ns=meta.bin_ns)
        if not self._placed:
            self.recenter(None)

    def shadow(self, running: Running | None) -> None:
        if running and running.model.meta.bin_ns != self.plan.bin_ns:
            raise InputError(
                f"a shadow shares the live {self.plan.bin_ns / MS:g} ms bins, but this model has "
                f"{running.model.meta.bin_ns / MS:g} ms; load it outright, or fit it with --bin-ms"
            )
        self._change(shadow=running)

    def promote(self, shadow_faulted: bool, expected_id: str | None = None) -> None:
        """Exchange the live decoder and the shadow, both with their state."""
        if self.plan.shadow is None or shadow_faulted:
            cause = "the shadow has faulted" if self.plan.shadow else "there is no shadow"
            raise InputError(f"{cause}; load one with `ctl load MODEL --shadow`")
        if expected_id not in (None, found := self.plan.shadow.model.id):
            raise InputError(f"the shadow is {found}, not {expected_id}; load that one again")
        previous = self.plan.active
        self.load(self.plan.shadow)
        self._change(shadow=previous)

    def start(self, faulted: bool = False) -> None:
        active = self.plan.active
        if active is None and not self.plan.output.assist:
            raise InputError("there is no model to start; load one, or set assist to 1 to watch")
        if active and faulted:
            self._change(active=Running(active.model, next(self._numbers)))
        self._placed = True
        self._change(paused=False)

    def autostart(self) -> None:
        """Unlike `start`, this works with no model yet: output then begins with the first one."""
        self._change(paused=False)

    def pause(self) -> None:
        self._change(paused=True)

    def recenter(self, position: Sequence[float] | None) -> None:
        if position is None:
            active = self.plan.active
            position = active.model.meta.center if active else [0.0] * self.plan.dims
        elif len(position) != self.plan.dims:
            raise InputError(
                f"the cursor has {self.plan.dims} dimensions, not {len(position)}; "
                "give one coordinate for each"
            )
        output = self.plan.output
        point = list(position)
        for bounds, nearer in ((output.low, max), (output.high, min)):
            for d, bound in enumerate((bounds or [])[: len(point)]):
                point[d] = nearer(point[d], bound)
        self._placed = True
        self._change(position=tuple(point))

    def set(self, values: dict[str, Any]) -> None:
        """Any keys of the config's [output] and [channels], and `adapt` for the method."""
        values = {name.lower(): value for name, value in values.items()}
        tables = (
            self.plan.output.model_dump(),
            self.plan.channels.model_dump(),
            {"adapt": self.learning.method},
        )
        for name, value in values.items():
            table = next((table for table in tables if name in table), None)
            if table is None:
                known = [key for table in tables for key in table]
                raise InputError(f"there is no setting {name!r}; {suggest(name, known)}")
            table[name] = value
        try:
            output = OutputSettings.model_validate(tables[0])
            channels = ChannelSettings.model_validate(tables[1])
        except ValidationError as error:
            raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None
        if "adapt" in values:
            self.learning.choose(method_name(str(values["adapt"] or OFF)))
        self._placed |= output.assist > 0
        self._change(output=output, channels=channels)
        self.aim(self._target)
        self.remove(self._ailing)

    def adapt(self, action: str) -> None:
        if self.learning.method == OFF:
            raise InputError("adaptation is off; turn it on with `ctl set adapt auto`")
        if action == "revert":
            self.learning.go_back()
        else:
            self.learning.choose(self.learning.method, frozen=action == "freeze")
        self._change()

    def learn(self, lesson: Lesson) -> None:
        self.learning.add(lesson)
        self._change()

    def mask(self, channels: Sequence[int]) -> None:
        """Replace the whole mask."""
        check_mask(channels, self._sources.channels)
        self._change(masked=tuple(sorted(set(channels))))

    def remove(self, ailing: tuple[int, ...]) -> None:
        """The channels that look bad. They are taken out only if the settings ask for it."""
        self._ailing = ailing
        wanted = ailing if self.plan.channels.remove_bad else ()
        if wanted != self.plan.removed:
            self._change(removed=wanted)

    def aim(self, target: Sequence[float] | None) -> None:
        """The task's target. The loop needs to know it only while assist is on."""
        self._target = None if target is None else tuple(target)
        wanted = self._target if self.plan.output.assist else None
        if wanted != self.plan.target:
            self._change(target=wanted)

    def hand_over(self) -> Plan:
        """The plan to stage now. A move of the cursor happens once, so later plans drop it."""
        plan = self.plan
        self._change(position=None)
        return plan

    def _change(self, **fields: Any) -> None:
        active = fields.get("active", self.plan.active)
        self.learning.follow(active.model if active else None)
        lesson = self.learning.in_force
        self.plan = replace(self.plan, adjustment=lesson.adjustment if lesson else None, **fields)
