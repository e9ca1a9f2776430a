"""Python's side of the loop: the plan of what it should do, its memory, its thread and its logs."""

import secrets
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import (
    Floats,
    Record,
    Records,
    load_acquire,
    new_doorbell,
    ring_doorbell,
    store_release,
)
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.instance import ChannelSettings, DecoderInstance
from spikeloop.decoders.pipeline.kernels import is_finite
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import Motion, OutputSettings, make_stage
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.drivers import ring as rings
from spikeloop.drivers.ring import DOORBELL, HEAD, OVERFLOW, RING_ROWS, TAIL, Ring, new_ring
from spikeloop.protocol.messages import COMMAND, WIDE, blank_frame
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.status import Counters
from . import loop as compiled
from .binner import EVENT_FATES, LIVE, Inlet, new_binner
from .clocks import NEVER
from .loop import BUCKETS, PLAN, occupied_buckets, percentiles_us

AT_ONCE = -1  # as the `seq` of `Engine.stage`: the next bin

_PLAN_ROWS = 64
_COMMAND_LOG_ROWS = 1 << 14
_POWER_LOG_VALUES = 1 << 23
_CROSSING_LOG_ROWS = 1 << 19


class Resumption(NamedTuple):
    """Where a replay takes up a stored state. `outputs` is flat, as `split_outputs` takes it."""

    seq: int
    outputs: Floats


def split_outputs(outputs: Floats) -> list[Floats]:
    """Split into views of the steps' outputs, positions, velocities and clicks: a row per slot.

    From the loop's OUTPUT_FLOATS values come 2 × OUT_SIZE, 2 × MAX_DIMS twice, and 2 × 1.
    """
    edges = 2 * np.cumsum([OUT_SIZE, MAX_DIMS, MAX_DIMS])
    return [part.reshape(2, -1) for part in np.split(outputs, edges)]


@dataclass(frozen=True)
class Plan:
    """What the loop is to do: the decoders, their settings and the channel mask."""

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


class LoopLog(NamedTuple):
    commands: Records  # a COMMAND for each bin
    crossings: Records  # of CROSSING: each command's `rows`, in order
    changes: list[tuple[int, Plan]]  # with the bin at which each took effect
    power: Floats  # commands × channels, as the decoders were given it; no columns if there is none


class Engine:
    """Runs the loop, compiled and warm. One thread at a time may call `stage` and `drain`."""

    def __init__(
        self,
        inlets: Sequence[Inlet],
        plan: Plan,
        *,
        mode: int = LIVE,
        stale_ns: int = 25 * MS,
        catch_up_ns: int = 250 * MS,
        spin: bool = False,
        shares_core: bool = False,  # with the thread that sends, at the same real-time priority
    ) -> None:
        self.run = secrets.randbits(32)
        binner = new_binner(
            inlets,
            RING_ROWS,
            _CROSSING_LOG_ROWS if mode == LIVE else 1,
            mode=mode,
            bin_ns=plan.bin_ns,
            stale_ns=stale_ns,
            catch_up_ns=catch_up_ns,
        )
        power_channels = binner.power_sums.shape[1]
        log_rows = min(_COMMAND_LOG_ROWS, _POWER_LOG_VALUES >> (power_channels - 1).bit_length())
        decoded, pos, vel, clicks = split_outputs(outputs := np.zeros(compiled.OUTPUT_FLOATS))
        self._loop = compiled.Loop(
            words=np.zeros(compiled.WORDS, np.int64),
            doorbell=new_doorbell(),
            binner=binner,
            plans=new_ring(PLAN, _PLAN_ROWS),
            plan=np.zeros(1, PLAN),
            inputs=np.zeros_like(binner.counts),
            outputs=outputs,
            decoded=decoded,
            pos=pos,
            vel=vel,
            clicks=clicks[:, 0],
            command=(command := np.zeros(1, COMMAND)),
            command_bytes=command.view(np.uint8),
            frame=np.array(blank_frame(self.run, WIDE), np.uint8),
            commands=new_ring(COMMAND, log_rows),
            power_log=np.full((log_rows, power_channels), 0, np.float32),
            histograms=np.zeros((3, BUCKETS), np.int64),
        )
        self._loop.words[[compiled.SPIN, compiled.YIELD]] = spin, shares_core
        binner.cursors[:, DOORBELL] = self._loop.doorbell.ctypes.data
        self.rings = [Ring(*pair) for pair in zip(binner.cursors, binner.rows, strict=True)]
        self._power = [
            rings.add_power(ring, inlet.channels)
            for ring, inlet in zip(self.rings, inlets, strict=True)
            if inlet.has_power
        ]
        self.sources = binner.sources
        self.histograms = self._loop.histograms
        self._staged: deque[tuple[Plan, list[object]]] = deque()
        self._in_force: tuple[Plan, list[object]] | None = None  # keeps its memory alive
        self._unreported: list[int] = []
        self._unlogged: list[tuple[int, Plan]] = []
        self._state_buffers = [np.zeros(compiled.OUTPUT_FLOATS)]  # for copies; ever larger
        self._state_asked = False
        self._thread: threading.Thread | None = None
        self._compile()
        self.stage(plan)

    def _compile(self) -> None:
        compiled.run_loop(self._loop)  # returns at once: UNTIL_NS is still zero
        no_rows = np.zeros(0, np.int64)
        headers = rings.make_headers(rings.MARK, no_rows, no_rows)
        rings.write_batches(self.rings[0], rings.Batches(headers, no_rows, Crossings.of()), 0)
        is_finite(self._loop.decoded[0])
        self.drain()
        self.stop()

    def start(
        self, socket: int = 0, until_ns: int = NEVER, prepare: Callable[[], None] = lambda: None
    ) -> None:
        """Run the loop on a new thread, which first calls `prepare` and then owns `socket`."""
        words = self._loop.words
        words[compiled.STOP] = 0
        words[compiled.SOCKET] = socket
        words[compiled.UNTIL_NS] = until_ns

        def run() -> None:
            prepare()
            compiled.run_loop(self._loop)

        self._thread = threading.Thread(target=run, name="loop", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        store_release(self._loop.words, compiled.STOP, 1)
        ring_doorbell(self._loop.doorbell.ctypes.data)
        if self._thread:
            self._thread.join()

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    @property
    def bins(self) -> int:
        return load_acquire(self._loop.words, compiled.SEQ)

    @property
    def blanked_bins(self) -> int:
        return int(self._loop.words[compiled.BLANKED_BINS])

    @property
    def can_stage(self) -> bool:
        return len(self._staged) < _PLAN_ROWS

    def stage(self, plan: Plan, seq: int = AT_ONCE) -> None:
        """Have `plan` take effect at the next bin, or at bin `seq`."""
        if not self.can_stage:
            raise RuntimeError("the queue of plans is full; check `can_stage` first")
        plans = self._loop.plans
        head = int(plans.cursor[HEAD])
        record = plans.rows[head % _PLAN_ROWS]
        record["seq"] = seq
        record["state_at"] = self._state_buffer_for(plan).ctypes.data
        self._staged.append((plan, plan.write(record)))
        store_release(plans.cursor, HEAD, head + 1)

    def _state_buffer_for(self, plan: Plan) -> Floats:
        floats = compiled.OUTPUT_FLOATS + sum(map(len, plan.memories))
        if floats > len(self._state_buffers[-1]):
            self._state_buffers.append(np.full(2 * floats, 0.0))  # filled, to map its pages
        return self._state_buffers[-1]

    def want_state(self, due_ns: int) -> None:
        """Have the loop copy its state once, after the first bin that ends then or later.

        A later call only moves that time, until `take_state` has given the copy.
        """
        words = self._loop.words
        words[compiled.STATE_DUE_NS] = due_ns
        if not self._state_asked:
            self._state_asked = True
            store_release(words, compiled.STATE_WANTED, 1)

    def take_state(self) -> tuple[int, Floats] | None:
        """Return the next bin's number, and the outputs and then memories of the plan in force.

        They are one flat array, which may have spare room at its end.
        After `drain`, this has the copy from before any bin that was drained.
        """
        words = self._loop.words
        if not self._state_asked or load_acquire(words, compiled.STATE_WANTED):
            return None
        address = words[compiled.STATE_AT]
        buffer = next(each for each in self._state_buffers if each.ctypes.data == address)
        self._state_asked = False
        return int(words[compiled.STATE_SEQ]), buffer.copy()

    def drain(self) -> LoopLog:
        """Take all that was logged since the last call. A change may come a call before its bin."""
        commands = rings.peek(self._loop.commands)
        crossings = rings.peek(self._loop.binner.log)[: commands["rows"].sum()]
        logged = self._loop.commands.cursor[TAIL] + np.arange(len(commands))
        power = self._loop.power_log[logged % len(self._loop.power_log)]
        rings.release(self._loop.commands, len(commands))
        rings.release(self._loop.binner.log, len(crossings))
        self._collect_applied()
        changes = self._unlogged
        self._unlogged = []
        return LoopLog(commands, crossings, changes, power)

    def newly_applied(self) -> list[int]:
        """List the first bin of each plan that has taken effect since the last call."""
        self._collect_applied()
        applied = self._unreported
        self._unreported = []
        return applied

    def _collect_applied(self) -> None:
        plans = self._loop.plans
        first = int(plans.cursor[HEAD]) - len(self._staged)
        for index in range(first, load_acquire(plans.cursor, TAIL)):
            self._in_force = self._staged.popleft()
            self._unreported.append(int(plans.rows[index % _PLAN_ROWS]["seq"]))
            self._unlogged.append((self._unreported[-1], self._in_force[0]))

    def has_faulted(self, running: DecoderInstance | None) -> bool:
        """Tell whether a run's own output is non-finite. The last command may be another run's."""
        self._collect_applied()
        plan = self._in_force[0] if self._in_force else Plan(MS)
        slots = zip((plan.active, plan.shadow), self._loop.decoded, strict=True)
        return any(run is running and not is_finite(out) for run, out in slots if run)

    @property
    def last_command(self) -> Record:
        """The latest command, for display only: the loop may be writing it."""
        return self._loop.command[0]

    @property
    def origin_ns(self) -> int:
        """The host time at which the session's timeline starts."""
        return int(self._loop.binner.timing["origin_ns"][0])

    def latency_histogram(self) -> dict[str, list[Any]]:
        return occupied_buckets(self.histograms[compiled.TOTAL].copy())

    def counters(self) -> Counters:
        timing = self._loop.binner.timing[0]
        words = self._loop.words
        events = {name: int(timing[name]) for name in EVENT_FATES}
        return {
            "bins": self.bins,
            "timed_out_bins": int(timing["timed_out_bins"]),
            "stale_bins": int(timing["stale_bins"]),
            "skipped_bins": int(timing["skipped_bins"]),
            "missed_deadlines": int(timing["missed_deadlines"]),
            "fault_bins": int(words[compiled.FAULT_BINS]),
            "held_bins": int(words[compiled.HELD_BINS]),
            "assisted_bins": int(words[compiled.ASSISTED_BINS]),
            "unsent_bins": int(words[compiled.UNSENT_BINS]),
            "unlogged_bins": int(words[compiled.UNLOGGED_BINS]),
            "events": {**events, "overflow": int(self._loop.binner.cursors[:, OVERFLOW].sum())},
            "latency_us": percentiles_us(self.histograms[compiled.TOTAL]),
            "delay_us": percentiles_us(self.histograms[compiled.DELAY]),
            "compute_us": percentiles_us(self.histograms[compiled.COMPUTE]),
        }
