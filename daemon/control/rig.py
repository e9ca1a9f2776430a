"""The operator's view of the loop: what each request does to the plan, and when it is refused."""

import itertools
import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, check_mask, lengths_differ, nominal_metres
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import smoke_test
from spikeloop.decoders.pipeline.output import MAX_ASSIST_SPEED, OutputSettings
from spikeloop.protocol.names import OFF
from ..network.peers import Peer
from ..realtime.engine import Plan
from ..realtime.sources import Sources
from .settings import AdaptationUpdate, LiveSettings, Pausing, UpdateHistory

_SPEED_M_PER_S = 0.2  # assist's default speed
_REACH_S = 0.6  # the duration of an assisted reach: 12 cm at that speed
_RECENT_REACHES = 8  # the longest of this many sets assist's speed


class AssistSpeed:
    """Assist's default speed: 20 cm/s in a unit of length, or else from the targets' distances."""

    def __init__(self) -> None:
        self._reaches: deque[float] = deque(maxlen=_RECENT_REACHES)

    def note_reach(self, cursor: Sequence[float], target: Sequence[float]) -> None:
        distance = math.hypot(*(to - at for at, to in zip(cursor, target, strict=False)))
        if distance > 0:
            self._reaches.append(distance)

    def suited_to(self, units: str, model: Model | None) -> float | None:
        """Return the speed in units per second, or None while there is nothing to go by."""
        if metres := nominal_metres(units):
            return round(_SPEED_M_PER_S / metres, 6)
        if not self._reaches:
            return None
        fastest = model.meta.peak_speed if model else math.inf
        return min(max(self._reaches) / _REACH_S, fastest, MAX_ASSIST_SPEED) or None


class Rig:
    """Turns requests into a new `plan`, which the service hands to the loop.

    A `holder` is the connection that asks. If that is a task's, what it asks for ends with it.
    """

    def __init__(
        self,
        sources: Sources,
        bin_ns: int,
        configured: Mapping[str, Any],
        units: str = "",
        subject: str | None = None,
    ) -> None:
        """`configured` are the settings that the config gives, and `units` the rig's, if known."""
        self.channels = sources.channels
        self.settings = LiveSettings(configured)
        self.pausing = Pausing()
        self.history = UpdateHistory(OFF)
        self.plan = Plan(bin_ns)
        self._fallback: tuple[Model | None, AdaptationUpdate | None] | None = None
        self._units = units
        self._subject = subject
        self._assist_speed = AssistSpeed()
        self._bad_channels: tuple[int, ...] = ()
        self._sources = sources
        self._numbers = itertools.count()
        self._target: tuple[float, ...] | None = None
        self._placed = False  # whether the cursor is somewhere that a subject may have seen
        self._follow_settings()

    def units_with(self, model: Model | None) -> str:
        return self._units or (model.meta.units if model else "")

    @property
    def model(self) -> Model | None:
        return self.plan.active.model if self.plan.active else None

    def prepare(self, model: Model, any_subject: bool = False) -> DecoderInstance:
        """Check, compile and warm a model. It can take seconds, and may run on another thread."""
        owner = model.meta.subject
        if owner and self._subject and owner.lower() != self._subject.lower() and not any_subject:
            raise InputError(
                f"the model is {owner}'s, but the subject is {self._subject}; calibrate, switch "
                f"with `ctl subject {owner}`, or load it knowingly with `ctl load --any-subject`"
            )
        model.check_source(self._sources.channels, self._sources.features, "the source")
        self._sources.check_bin_width(model.meta.bin_ns)
        self._sources.check_cortex(model.meta)
        if lengths_differ(model.meta.units, self._units):
            raise InputError(
                f"the model moves in {model.meta.units} but this rig in {self._units}; fit it on a "
                f"recording in {self._units}, or, if the task is in {model.meta.units}, set "
                f'units = "{model.meta.units}" in the config and restart'
            )
        smoke_test(model)
        if not model.meta.knows_channels:
            if self.plan.channels.guard and model.meta.options.get("guard", True):
                raise InputError(
                    "the network was imported with no recording, so nothing would guard its "
                    "cursor; import it again with --recording, or knowingly with --no-guard"
                )
            log.warning("this model runs with no guard; import it with --recording", id=model.id)
        return DecoderInstance(model, next(self._numbers))

    def load(self, instance: DecoderInstance) -> None:
        meta = instance.model.meta
        shadow = self.plan.shadow
        if self.model and lengths_differ(meta.units, self.model.meta.units):
            log.warning(
                "this model's units are not the last one's; set `units` in the config",
                units=meta.units,
                before=self.model.meta.units,
            )
        shadow = shadow if meta.bin_ns == self.plan.bin_ns else None
        self._change(active=instance, shadow=shadow, bin_ns=meta.bin_ns, held=False)
        if not self._placed:
            self.recenter(None)

    def unload(self) -> None:
        self._change(active=None, held=False)

    @property
    def lasting(self) -> tuple[Model | None, AdaptationUpdate | None]:
        """The model for a restart, and what it has learned: never a calibration's trial one."""
        return self._fallback or (self.model, self.history.latest)

    def keep_fallback(self) -> None:
        self._fallback = self.lasting

    def drop_fallback(self, restore: bool) -> None:
        model, update = self.lasting
        self._fallback = None
        if not restore or model is self.model:
            return
        if not model:
            self.unload()
            return
        self.load(DecoderInstance(model, next(self._numbers)))
        if update and update is not self.history.latest:
            self.learn(update)

    def shadow(self, instance: DecoderInstance | None) -> None:
        if instance and instance.model.meta.bin_ns != self.plan.bin_ns:
            raise InputError(
                f"a shadow shares the live {self.plan.bin_ns / MS:g} ms bins, but this model has "
                f"{instance.model.meta.bin_ns / MS:g} ms; load it outright, or fit it with --bin-ms"
            )
        self._change(shadow=instance)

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

    def start(
        self, holder: Peer | None = None, operator: bool = False, faulted: bool = False
    ) -> None:
        active = self.plan.active
        if active is None and not self.plan.output.assist:
            raise InputError("there is no model to start; load one, or set assist to 1 to watch")
        if active and faulted:
            self._change(active=DecoderInstance(active.model, next(self._numbers)))
        self._placed = True
        self.pausing.start(holder, operator)
        self._change()

    def autostart(self) -> None:
        """Start the output. Unlike `start` this needs no model: output begins with the first."""
        self.pausing.autostart()
        self._change()

    def pause(self, holder: Peer | None = None, operator: bool = False) -> None:
        self.pausing.pause(holder, operator)
        self._change()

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

    def set(self, values: Mapping[str, Any], holder: Peer | None = None) -> None:
        """Change any keys of the config's [output] and [channels], or `adapt` for the method."""
        self.settings.set(values, holder)
        self._placed |= self.settings.tables.output.assist > 0
        self._follow_settings()

    def restore_settings(self, chosen: Mapping[str, Any], configured: Mapping[str, Any]) -> None:
        self.settings.restore(chosen, configured)
        self._follow_settings()

    def configure(self, configured: Mapping[str, Any]) -> None:
        self.settings.configure(configured)
        self._follow_settings()

    def clear_up_after(self, tasks: Collection[Peer]) -> None:
        """Undo what tasks that have gone had set or started."""
        start_ended = self.pausing.expire(tasks)
        if self.settings.expire(tasks) or start_ended:
            before = self._in_force()
            self._follow_settings()
            changed = {name: now for name, now in self._in_force().items() if now != before[name]}
            if changed:
                log.warning("a task has gone, so what it changed is put back", **changed)

    def adapt(self, action: str) -> None:
        """Freeze, resume or revert adaptation."""
        if self.history.method == OFF:
            raise InputError("adaptation is off; turn it on with `ctl set adapt auto`")
        if action == "revert":
            self.history.revert()
        else:
            self.history.freeze(action == "freeze")
        self._change()

    def learn(self, update: AdaptationUpdate) -> None:
        self.history.add(update)
        self._change()

    def mask(self, channels: Sequence[int]) -> None:
        """Replace the whole mask."""
        check_mask(channels, self._sources.channels)
        self._change(masked=tuple(sorted(set(channels))))

    def set_bad_channels(self, bad_channels: tuple[int, ...]) -> None:
        """Note the channels that look bad, and take them out if the settings ask for it."""
        self._bad_channels = bad_channels
        wanted = bad_channels if self.plan.channels.remove_bad else ()
        if wanted != self.plan.removed:
            self._change(removed=wanted)

    def hold(self, unfit: bool) -> None:
        """Hold the cursor, as part of the guard, while the array may not fit the model."""
        channels = self.plan.channels
        model = self.model
        judged = channels.guard and not channels.baseline_s and model and model.follows_baseline
        if (held := bool(unfit and judged)) != self.plan.held:
            self._change(held=held)

    def aim(self, target: Sequence[float] | None, cursor: Sequence[float]) -> None:
        """Take the task's target. The loop needs to know it only while assist is on."""
        new = None if target is None else tuple(target)
        if new == self._target:
            return
        self._target = new
        if new:
            self._assist_speed.note_reach(cursor, new)
        if self.plan.output.assist:
            self._change()

    def take_plan(self) -> Plan:
        """Return the plan to stage. A move of the cursor happens once, so later plans drop it."""
        plan = self.plan
        self._change(position=None)
        return plan

    def _in_force(self) -> dict[str, Any]:
        settings = self.plan.output.model_dump() | self.plan.channels.model_dump()
        return {**settings, "adapt": self.history.method, "paused": self.plan.paused}

    def _follow_settings(self) -> None:
        self.history.choose(self.settings.tables.adapt)
        self._change(channels=self.settings.tables.channels)
        self.set_bad_channels(self._bad_channels)

    def _change(self, **fields: Any) -> None:
        active = fields.get("active", self.plan.active)
        model = active.model if active else None
        self.history.follow(model)
        update = self.history.in_force
        output = self._output_for(model)
        if not model and not output.assist:
            self.pausing.stand_down()
        self.plan = replace(
            self.plan,
            output=output,
            target=self._target if output.assist else None,
            paused=self.pausing.paused,
            adjustment=update.adjustment if update else None,
            **fields,
        )

    def _output_for(self, model: Model | None) -> OutputSettings:
        """Fill in assist's speed here, so that the session records the one that was used."""
        output = self.settings.tables.output
        speed = output.assist_speed or self._assist_speed.suited_to(self.units_with(model), model)
        return output.model_copy(update={"assist_speed": speed})
