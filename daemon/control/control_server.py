"""The control socket and its requests.

A change is acknowledged once it is in force, with its first bin. No request carries a path: a model
travels as its bytes.
"""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Annotated, Any, Literal

import msgpack
import zmq
from pydantic import Field, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.log import log
from spikeloop.core.options import Table
from spikeloop.core.threads import Background
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.output import Point
from spikeloop.protocol.endpoints import Socket
from spikeloop.protocol.names import NOTE
from spikeloop.protocol.status import Status
from spikeloop.protocol.subject import Subject
from spikeloop.protocol.thresholds import summary_of
from ..network.behavior import Behavior, Label, Whole
from ..network.peers import Peer, Throttle
from .calibrating import Calibration
from .front_ends import FrontEnds
from .rig import Rig
from .roster import Roster
from .settings import Leases

MAX_REQUESTS_PER_S = 100
_MAX_NOTE = 500  # characters
_MAX_PAUSE_BYTES = 1024  # a pause request in its longest encoding, with room to spare

Envelope = list[bytes]  # the frames that route a reply to its client


class _Request(Table):
    sender: Label | None = None  # as in its behaviour, by which a task is known


class Simple(_Request):
    op: Literal["status", "unload", "drop_shadow", "end_block", "save", "stop_calibration"]


class StartOrPause(_Request):
    op: Literal["start", "pause"]
    operator: bool = False


class Promote(_Request):
    op: Literal["promote"]
    id: Label | None = None  # of the model that is meant


class Load(_Request):
    op: Literal["load"]
    model: bytes
    shadow: bool = False
    any_subject: bool = False


class Recenter(_Request):
    op: Literal["recenter"]
    position: Point | None = None


class Set(_Request):
    op: Literal["set"]
    values: dict[Label, Any]


class Mask(_Request):
    op: Literal["mask"]
    channels: list[Whole]


class StartBlock(_Request):
    op: Literal["start_block"]
    name: Label


class Note(_Request):
    op: Literal["note"]
    text: str = Field(max_length=_MAX_NOTE)


class SwitchSubject(_Request):
    op: Literal["subject"]
    subject: Subject


class Calibrate(_Request):
    op: Literal["calibrate"]
    operator: bool = False
    options: dict[Label, bool | int | float | Label] = Field(default_factory=dict)


class Adapt(_Request):
    op: Literal["adapt"]
    action: Literal["freeze", "resume", "revert"]


class SetThresholds(_Request):
    op: Literal["thresholds"]
    seconds: float | None = Field(default=None, ge=0.2, le=10)
    from_model: bool = False


Request = (
    Simple
    | StartOrPause
    | Promote
    | Load
    | Recenter
    | Set
    | Mask
    | StartBlock
    | Note
    | SwitchSubject
    | Calibrate
    | Adapt
    | SetThresholds
)
_ADAPTER: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="op")])


def parse_request(frame: bytes) -> Request:
    try:
        limits = {"max_array_len": MAX_CHANNELS, "max_map_len": 16, "max_str_len": 8 * _MAX_NOTE}
        unpacked = msgpack.unpackb(frame, **limits, **_ContainerBudget().hooks)
        return _ADAPTER.validate_python(unpacked)
    except ValidationError as error:
        cause = first_problem(error)
    except (ValueError, TypeError, msgpack.UnpackException):
        cause = "not a msgpack map within the limits"
    raise InputError(f"bad request ({cause}); see docs/reference/protocol.md")


class _ContainerBudget:
    """Limits lists and maps: nested empty ones unpack to sixty times their size on the wire."""

    def __init__(self) -> None:
        self._left = 16
        self.hooks = {"list_hook": self._spend, "object_hook": self._spend}

    def _spend(self, container: Any) -> Any:
        self._left -= 1
        if self._left < 0:
            raise ValueError("too many containers")
        return container


class ControlServer:
    def __init__(
        self,
        socket: Socket,
        rig: Rig,
        front_ends: FrontEnds,
        behavior: Behavior,
        has_faulted: Callable[[DecoderInstance | None], bool],
        loader: Background,
        status: Callable[[], Status],
        recording: bool,
        roster: Roster,
        calibration: Calibration,
    ) -> None:
        self.block: str | None = None
        self.counters = {"received": 0, "refused": 0, "over_rate": 0}
        self._socket = socket
        self._rig = rig
        self._behavior = behavior
        self._block_lease = Leases()
        self._has_faulted = has_faulted
        self._front_ends = front_ends
        self._measuring: tuple[Envelope, Future[None]] | None = None
        self._loader = loader
        self._status = status
        self._recording = recording
        self._roster = roster
        self._calibration = calibration
        self.is_switching = False  # to another subject, for whom the service must be made anew
        self._throttle = Throttle(MAX_REQUESTS_PER_S)
        self._loading: tuple[Envelope, bool, Future[DecoderInstance]] | None = None
        self.waiting: list[Envelope] = []  # for the rig's plan to be staged

    @property
    def busy(self) -> bool:
        return self._loading is not None

    def receive(self, frames: list[bytes], peer: Peer) -> None:
        envelope = frames[:-1][:3]
        self.counters["received"] += 1
        if self._throttle.admits(envelope[0], time.monotonic_ns()) or _is_pause(frames[-1]):
            self._attempt(envelope, lambda: self._handle(envelope, frames[-1], peer))
        else:
            self.counters["over_rate"] += 1
            error = f"too many requests; send at most {MAX_REQUESTS_PER_S} a second"
            self.reply(envelope, ok=False, error=error)

    def finish_waiting(self) -> None:
        if self._measuring and self._measuring[1].done():
            envelope, measured = self._measuring
            self._measuring = None
            self._attempt(envelope, partial(self._report_thresholds, envelope, measured))
        if self._loading and self._loading[2].done():
            envelope, as_shadow, future = self._loading
            self._loading = None
            self._attempt(envelope, lambda: self._install(envelope, as_shadow, future.result()))

    def clear_up_after_tasks(self) -> None:
        self._behavior.drop_orphaned_target(time.monotonic_ns())
        self._rig.clear_up_after(self._behavior.senders)
        if self._block_lease.expire(self._behavior.senders):
            log.warning("the task that started the block has gone", name=self.block)
            self._switch_block(None)

    def reply(self, envelope: Envelope, **fields: Any) -> None:
        # A ROUTER drops what a stuck or departed peer cannot take.
        self._socket.send_multipart([*envelope, msgpack.packb(fields)], zmq.NOBLOCK)

    def _attempt(self, envelope: Envelope, action: Callable[[], None]) -> None:
        try:
            action()
        except (Exception, SystemExit) as error:  # whatever a request trips over, decoding goes on
            self.counters["refused"] += 1
            if not isinstance(error, InputError):
                log.exception("a request failed")
            self.reply(envelope, ok=False, error=str(error)[:500] or type(error).__name__)

    def _handle(self, envelope: Envelope, frame: bytes, peer: Peer) -> None:
        request = parse_request(frame)
        peer.sender = request.sender or peer.sender
        if request.op == "status":
            self.reply(envelope, ok=True, **self._status())
        elif request.op == "save":
            if not (model := self._rig.history.adapted()):
                raise InputError("there is no model to save; load one first")
            self.reply(envelope, ok=True, model=model.file)
        elif isinstance(request, Load):
            self._begin_loading(envelope, request)
        elif isinstance(request, Note):
            self._note(request.text)
            self.reply(envelope, ok=True)
        elif isinstance(request, SwitchSubject):
            self.is_switching |= self._roster.switch(request.subject)
            self.reply(envelope, ok=True, switching=self.is_switching)
        elif isinstance(request, Calibrate):
            number = self._calibration.begin(request.options, peer, request.operator)
            self.reply(envelope, ok=True, number=number)
        elif isinstance(request, SetThresholds):
            self._set_thresholds(envelope, request)
        elif request.op in ("start_block", "end_block"):
            self._switch_block(request.name if isinstance(request, StartBlock) else None)
            self._block_lease.drop("block")
            if self.block:
                self._block_lease.take("block", self.block, peer)
            self.reply(envelope, ok=True, block=self.block)
        else:
            before = self._in_force()
            self._change(request, peer)
            if self._in_force() != before:
                log.info("changed", **request.model_dump(exclude={"sender"}, exclude_none=True))
            self.waiting.append(envelope)

    def _in_force(self) -> tuple[object, ...]:
        return self._rig.plan, self._rig.history.generation, self._rig.pausing.paused_by

    def _change(self, request: Request, peer: Peer) -> None:
        rig = self._rig
        match request:
            case Recenter(position=position):
                rig.recenter(position)
            case Set(values=values):
                rig.set(values, peer)
            case Adapt(action=action):
                rig.adapt(action)
            case Mask(channels=channels):
                rig.mask(channels)
            case StartOrPause(op="start", operator=operator):
                rig.start(peer, operator, self._has_faulted(rig.plan.active))
            case StartOrPause(op="pause", operator=operator):
                rig.pause(peer, operator)
            case Promote(id=expected):
                if self._loading:
                    raise InputError("a model is still being prepared; promote once it is loaded")
                rig.promote(self._has_faulted(rig.plan.shadow), expected)
            case Simple(op="stop_calibration"):
                self._calibration.stop()
            case Simple(op="unload"):
                rig.unload()
            case Simple(op="drop_shadow"):
                rig.shadow(None)

    def _begin_loading(self, envelope: Envelope, request: Load) -> None:
        if self._loading:
            raise InputError("another model is still being prepared; try again in a moment")
        future = self._loader.submit(
            lambda: self._rig.prepare(read_model(request.model, "that"), request.any_subject)
        )
        self._loading = (envelope, request.shadow, future)

    def _install(self, envelope: Envelope, as_shadow: bool, instance: DecoderInstance) -> None:
        install = self._rig.shadow if as_shadow else self._rig.load
        install(instance)
        model = instance.model
        log.info("loaded", decoder=model.meta.decoder, id=model.id, shadow=as_shadow)
        self.waiting.append(envelope)

    def _set_thresholds(self, envelope: Envelope, request: SetThresholds) -> None:
        if self._measuring:
            raise InputError("thresholds are being measured; try again in a moment")
        if request.from_model:
            self._front_ends.take_from(self._rig.model)
            self._report_thresholds(envelope)
        else:
            self._measuring = envelope, self._front_ends.measure(request.seconds)

    def _report_thresholds(self, envelope: Envelope, measured: Future[None] | None = None) -> None:
        if measured:
            measured.result()
        self._front_ends.advance(self._rig.model)
        summary = summary_of(self._front_ends.thresholds)
        self.reply(envelope, ok=True, thresholds=summary, mismatch=self._front_ends.mismatch)

    def _check_recording(self) -> None:
        if not self._recording:
            raise InputError("this daemon does not record; set record.enabled and restart it")

    def _note(self, text: str) -> None:
        self._check_recording()
        if not text.strip():
            raise InputError("the note is empty; write something")
        self._behavior.mark(NOTE + text.strip(), time.monotonic_ns(), 1)

    def _switch_block(self, name: str | None) -> None:
        self._check_recording()
        if name is not None and not name.strip():
            raise InputError("a block's name cannot be only spaces; give one such as calibration")
        if name is None and self.block is None:
            raise InputError("no block is being recorded; start one with `ctl record start NAME`")
        for label, inside in ((self.block, 0), (name, 1)):
            if label is not None:
                self._behavior.mark(f"block/{label}", time.monotonic_ns(), inside)
                log.info("block started" if inside else "block ended", name=label)
        self.block = name


def _is_pause(frame: bytes) -> bool:
    """Tell whether a request is a pause, which the rate limit never turns away."""
    try:
        return len(frame) <= _MAX_PAUSE_BYTES and parse_request(frame).op == "pause"
    except InputError:
        return False
