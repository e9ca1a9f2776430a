"""Replay: the plans and states that a session stores, and feeding them to the real-time loop."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, Field, model_validator

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_LIVE_BIN_MS, MIN_BIN_MS, MS, check_bin_width
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints, Records, unpack
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.instance import ChannelSettings, DecoderInstance
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.decoders.pipeline.program import Program
from spikeloop.drivers.ring import CUE, NO_POWER, Batches, make_headers, write_batches
from spikeloop.protocol.messages import LATE, REPRODUCIBLE, STALE, had_input
from spikeloop.protocol.recording import Block, Recording, RecordingInfo, Span, spans
from spikeloop.protocol.session.reader import Session, power_grid
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.thresholds import mismatch
from ..realtime.binner import CUED, CUED_IN_REAL_TIME, Inlet
from ..realtime.engine import Engine, Plan, Resumption, first_plan, split_outputs
from ..realtime.loop import OUTPUT_FLOATS

_PLAN_FIELDS = (
    *("bin_ns", "output", "paused", "masked", "position"),
    *("target", "channels", "removed", "held", "legacy"),
)
_Point = tuple[Annotated[float, Field(ge=-1e100, le=1e100)], ...]  # as far as a model's centre


class ModelRun(BaseModel):
    id: str  # of the model
    run: int


class StoredAdjustment(BaseModel):
    """Adaptation's result. A replay applies it, and never learns it again."""

    id: str
    packed: bytes | None  # left out while it is the same as in the change before


class StoredPlan(BaseModel):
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
    adjustment: StoredAdjustment | None = None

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
        """Describe a plan from bin `seq` on. `stored` is the adjustment that a reader has."""
        model, shadow = (
            ModelRun(id=instance.model.id, run=instance.number) if instance else None
            for instance in (plan.active, plan.shadow)
        )
        settings = {name: getattr(plan, name) for name in _PLAN_FIELDS}
        if new := plan.adjustment:
            packed = None if new is stored else new.packed
            settings["adjustment"] = StoredAdjustment(id=new.id, packed=packed)
        return cls(seq=seq, model=model, shadow=shadow, **settings)

    def after(self, plan: Plan, find_model: Callable[[str], Model]) -> Plan:
        """Build the plan that this describes. Runs that go on from `plan` keep their state."""
        runs = {instance.number: instance for instance in (plan.active, plan.shadow) if instance}
        active, shadow = (
            (runs.get(run.run) or DecoderInstance(find_model(run.id), run.run)) if run else None
            for run in (self.model, self.shadow)
        )
        settings = {name: getattr(self, name) for name in _PLAN_FIELDS}
        if active:
            same = plan.active is not None and plan.active.model.id == active.model.id
            settings["adjustment"] = self.adjusting(active.model, plan.adjustment if same else None)
        return Plan(active=active, shadow=shadow, **settings)

    def adjusting(self, model: Model, before: Adjustment | None) -> Adjustment | None:
        """Unpack the adjustment. If a lost block held it, `before` stands until a new state."""
        if not self.adjustment or not self.adjustment.packed:
            return before if self.adjustment else None
        return Adjustment.unpacked(self.adjustment.packed, model.meta.channels, model.meta.dims)


class StoredState(BaseModel):
    """The loop's state between two bins, from which a replay can resume. Arrays are float64 bytes.

    A later release may append to an array, or to a list of them. What an older state lacks then
    keeps its first value.
    """

    version: int = 1  # in 1, `gru` and `mrnn` had memories of their own layout
    plan: StoredPlan  # in force, with the number of the next bin
    outputs: list[bytes]  # the step's `out`, position, velocity and clicks; each live, then shadow
    memories: list[list[bytes]]  # of the step, the input stage and the guard, for each run

    @classmethod
    def of(cls, plan: Plan, seq: int, copied: Floats) -> Self:
        """Build the state from the loop's copy, made while `plan` was in force."""
        edges = np.cumsum([OUTPUT_FLOATS, *map(len, plan.memories)])
        outputs, *memories, _ = np.split(copied, edges)
        return cls(
            version=2,
            plan=StoredPlan.of(replace(plan, position=None), seq),
            outputs=[row.tobytes() for part in split_outputs(outputs) for row in part],
            memories=[[array.tobytes() for array in unpack(memory)] for memory in memories],
        )

    def resume(self, find_model: Callable[[str], Model]) -> Plan:
        """Build a plan with new runs in this state. ValueError if the state does not fit."""
        plan = self.plan.after(Plan(MS), find_model)
        outputs = np.zeros(OUTPUT_FLOATS)
        _fill([row for part in split_outputs(outputs) for row in part], self.outputs)
        if not np.isfinite(np.hstack(split_outputs(outputs)[1:])).all():
            raise ValueError("the cursor is nowhere")
        memories = list(self.memories)
        for index, run in enumerate(filter(None, (plan.active, plan.shadow))):
            if self.version == 1:
                place = index * len(run.memories)
                memories[place] = _converted(run.model, memories[place])
        for memory, stored in zip(plan.memories, memories, strict=True):
            _fill(unpack(memory), stored)
        return replace(plan, resumption=Resumption(self.plan.seq, outputs))


def _converted(model: Model, stored: list[bytes]) -> list[bytes]:
    """A step's memory from a state of version 1, in today's layout."""
    if model.meta.decoder not in ("gru", "mrnn"):
        return stored
    build: Callable[..., Program] = model.decoder.build
    program = build(model.arrays, model.meta.channels, model.meta.dims, older=stored)
    return [array.tobytes() for array in unpack(program.memory)]


def _fill(arrays: list[Floats], stored: list[bytes]) -> None:
    for array, data in zip(arrays[: len(stored)], stored, strict=True):
        array[: len(data) // 8] = np.frombuffer(data, "<f8")


class ReplayChunk(NamedTuple):
    """Some bins of a script. The plans take effect at the first."""

    plans: Sequence[Plan]
    batches: Batches  # headed by cues


def script_with_model(
    recording: Recording,
    model: Model,
    from_ns: int = 0,
    updates: Iterable[tuple[int, Adjustment]] = (),
    **changes: Any,
) -> Iterator[ReplayChunk]:
    """Cut the recording into the model's bins, to decode afresh from `from_ns` and each break.

    `updates` take effect at their bins, counted from there. `changes` are fields of the `Plan`.
    """
    model.check_recording(recording)
    check_bin_width(recording.name, recording.info.resolution_ns, model.meta.bin_ns)
    plan = replace(first_plan(model, OutputSettings(), paused=False), **changes)
    later = ((at, replace(plan, position=None, adjustment=each)) for at, each in updates)
    start_ns = from_ns // model.meta.bin_ns * model.meta.bin_ns
    start_ns += power_grid(recording, model.takes_power).offset_ns
    cut = spans(recording, model.meta.bin_ns, start_ns, model.takes_power)
    plans = itertools.chain([(0, plan)], later)
    return _with_plans(_warn_of_mismatches(cut, model), start_ns, plans)


def _warn_of_mismatches(cut: Iterator[Span], model: Model) -> Iterator[Span]:
    """Pass the spans on, and warn once of each way in which they differ from training."""
    warned: set[str | None] = {None}
    for span in cut:
        notes = [mismatch(model.thresholds, thresholds) for _, thresholds in span.thresholds]
        if (model.meta.bin_ns % span.power_ns).any():
            notes.append("power was recorded in other bins than the model's, and is interpolated")
        for text in set(notes) - warned:
            log.warning(text)
        warned.update(notes)
        yield span


def _with_plans(
    cut: Iterator[Span], start_ns: int, plans: Iterator[tuple[int, Plan]]
) -> Iterator[ReplayChunk]:
    done = 0
    upcoming = next(plans, None)
    breaks = list[int]()
    assert upcoming and upcoming[1].active
    plan = upcoming[1]
    model = upcoming[1].active.model
    for span in cut:
        due: dict[int, list[Plan]] = {0: []}
        while upcoming and upcoming[0] < done + len(span.stops):
            due[upcoming[0] - done] = [upcoming[1]]
            upcoming = next(plans, None)
        breaks += _bins_after_breaks(span, model.meta.bin_ns)
        restarts = {at - done for at in breaks if at > 0 and 0 <= at - done < len(span.stops)}
        breaks = [at for at in breaks if at >= done + len(span.stops)]
        for at in sorted(restarts | due.keys()):
            plan = (due.get(at) or [plan])[-1]
            if at in restarts:
                due[at] = [replace(plan, position=model.restart[0], restarts=True)]
        cues = make_headers(CUE, span.end_ns, start_ns + span.end_ns, np.uint8(STALE) * ~span.valid)
        yield from _split(due, cues, np.append(0, span.stops), span.crossings, span.power)
        done += len(cues)


def _bins_after_breaks(span: Span, bin_ns: int) -> list[int]:
    times_ns = (t for part in span.behavior if part.name == "break" for t in part.t_ns.tolist())
    return [-(-t_ns // bin_ns) for t_ns in times_ns]


def _split(
    plans: dict[int, list[Plan]], cues: Records, edges: Ints, crossings: Crossings, power: Floats
) -> Iterator[ReplayChunk]:
    """Start a chunk at each bin with plans. `edges` are the rows at which bins begin and end."""
    firsts = sorted(plans)
    for first, end in zip(firsts, [*firsts[1:], len(cues)], strict=True):
        own = crossings.take(slice(edges[first], edges[end]))
        stops = edges[first + 1 : end + 1] - edges[first]
        yield ReplayChunk(plans[first], Batches(cues[first:end], stops, own, power[first:end]))


class RecordedScript:
    """The script of a daemon's session: the bins it saw, with its models and changes.

    After a gap the decoders' state is unknown, so nothing is compared until a stored one.
    """

    def __init__(self, recording: Recording, from_ns: int = 0) -> None:
        if not isinstance(recording, Session) or "config" not in recording.info.origin:
            raise InputError(
                f"{recording.name} was not recorded by the daemon, so it holds no model or "
                "commands; pass --model, without --verify"
            )
        self._session = recording
        self._from_ns = from_ns
        self._expected: deque[tuple[Records, list[str]]] = deque()  # with the columns to compare
        self._next_seq: int | None = 0  # None while the state is unknown
        self.start_ns = 0  # where it began
        self.compared = self.mismatches = self.unverified = 0
        self.first_mismatch: int | None = None

    def __iter__(self) -> Iterator[ReplayChunk]:
        plan = Plan(MS)
        for index, block in enumerate(self._session.blocks(self._from_ns)):
            if self._from_ns and not index:
                self.start_ns = block.start_ns
            try:
                chunks = list(self._chunks(block.shifted(-self.start_ns), plan))
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{self._session.name} has a change or a state that cannot be replayed "
                    f"({type(error).__name__}: {str(error).splitlines()[0]}); pass --model"
                ) from None
            for chunk in chunks:
                plan = chunk.plans[-1] if chunk.plans else plan
                yield chunk

    def _chunks(self, block: Block, plan: Plan) -> Iterator[ReplayChunk]:
        commands = block.commands
        if not len(commands):
            return
        # Each crossing goes where the loop put it, which for a late one is not where it belongs.
        decoded = np.ones(len(block.crossings.t_ns), bool)
        decoded[list(block.expired_rows)] = False
        placed = block.crossings._replace(t_ns=np.repeat(commands["end_ns"] - 1, commands["rows"]))
        crossings = placed.take(decoded)
        edges = np.append(0, decoded.cumsum())[np.append(0, commands["rows"].cumsum())]
        flags = commands["flags"] & LATE | np.uint8(STALE) * ~had_input(commands["flags"])
        cues = make_headers(CUE, commands["end_ns"], commands["t_ns"], flags)

        plans: dict[int, list[Plan]] = {0: []}
        changes = [StoredPlan(**change) for change in block.changes]
        known = True
        if commands["seq"][0] != self._next_seq and (known := block.state is not None):
            state = StoredState.model_validate(block.state)
            plans[0].append(plan := self._checked(state.resume(self._find_model)))
            changes = [change for change in changes if change.seq >= state.plan.seq]
        for change in changes:
            plan = self._checked(change.after(plan, self._find_model))
            plans.setdefault(int(np.searchsorted(commands["seq"], change.seq)), []).append(plan)
        self._next_seq = int(commands["seq"][-1]) + 1 if known else None
        columns = [name for name in REPRODUCIBLE if known and name not in block.unstored]
        self._expected.append((commands, columns))
        if bool(block.power) != self._session.info.has_power:
            raise ValueError("its power does not match its header")
        power = block.power.values if block.power else NO_POWER
        yield from _split(plans, cues, edges, crossings, power)

    def _find_model(self, model_id: str) -> Model:
        if not (file := self._session.model(model_id)):
            raise InputError(f"the model in {self._session.name} is missing; pass --model")
        model = read_model(file, f"the model in {self._session.name}")
        model.check_recording(self._session)
        return model

    def _checked(self, plan: Plan) -> Plan:
        if not all(0 <= channel < self._session.info.channels for channel in plan.hidden):
            raise ValueError("no such channel")
        return plan

    def check(self, replayed: Records) -> None:
        """Compare the next replayed commands with the recorded ones, bit for bit."""
        while len(replayed):
            recorded, columns = self._expected.popleft()
            both = min(len(recorded), len(replayed))
            differs = np.zeros(both, bool)
            for name in columns:
                differs |= (_bits(recorded[:both], name) != _bits(replayed[:both], name)).any(1)
            if differs.any() and self.first_mismatch is None:
                self.first_mismatch = int(recorded["seq"][differs.argmax()])
            self.compared += both if columns else 0
            self.unverified += 0 if columns else both
            self.mismatches += int(differs.sum())
            if both < len(recorded):
                self._expected.appendleft((recorded[both:], columns))
            replayed = replayed[both:]


def _bits(commands: Records, name: str) -> Any:
    return np.ascontiguousarray(commands[name]).view(np.uint8).reshape(len(commands), -1)


def run_replay(
    script: Iterator[ReplayChunk], info: RecordingInfo, real_time: bool = False, socket: int = 0
) -> Generator[Records, None, None]:
    """Run a script through the loop, yielding the commands as they are sent."""
    inlet = Inlet(info.channels, has_power=info.has_power)
    engine = Engine([inlet], Plan(MS), mode=CUED_IN_REAL_TIME if real_time else CUED)
    seq = cued = taken = 0

    def collect(wait: bool) -> Records:
        nonlocal taken
        if wait:
            time.sleep(0.01 if real_time else 0.0005)
        commands = engine.drain().commands
        taken += len(commands)
        return commands

    try:
        for chunk in script:
            if not engine.running:
                engine.start(socket)
            for plan in chunk.plans:
                while not engine.can_stage:
                    yield collect(wait=True)
                engine.stage(plan, seq)
                seq = plan.resumption.seq if plan.resumption else seq
            written = 0
            cues = len(chunk.batches.headers)
            while written < cues:
                written = write_batches(engine.rings[0], chunk.batches, written)
                yield collect(wait=written < cues)
            seq += written
            cued += written
        while taken < cued:
            yield collect(wait=True)
    finally:
        engine.stop()
