"""What the page may ask for, and carrying it out.

The console reaches the daemon through the ordinary client, kept off the event loop. It never
subscribes to commands. Each subscriber costs the real-time core a send for every bin, whereas the
status and telemetry are served from another core.
"""

import asyncio
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, cast

from pydantic import Field, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import Table
from spikeloop.protocol.client import Client, Refused
from spikeloop.protocol.endpoints import reachable
from spikeloop.protocol.names import Features
from spikeloop.protocol.status import Status, Telemetry
from .blocks import Blocks
from .model_store import Fitter, ModelStore

Answer = TypeVar("Answer")

_WATCHED_PERIOD_S = 1 / 30  # between polls while a page is open
_IDLE_PERIOD_S = 0.2  # between polls while no page is open
_WATCHED_FOR_S = 1.0  # how long fast polling goes on after a page's last request
_REQUEST_TIMEOUT_S = 3.0
_POLL_TIMEOUT_S = 1.0

_FLUSH_S = 0.3  # the recorder hands over what has happened at least this often
_MAX_FLUSH_WAIT_S = 3.0

_Name = Annotated[str, Field(min_length=1, max_length=64)]
_Coordinate = Annotated[float, Field(ge=-1000, le=1000)]


@dataclass(frozen=True)
class Link:
    """The daemon's control endpoint, and the client's key for it."""

    control: str
    key: Path | None = None

    def check(self) -> None:
        """Refuse an endpoint or key that can never work. The daemon itself may come later."""
        try:
            with self.client(timeout_s=0) as client:
                client.status()
        except (TimeoutError, Refused):
            pass
        except OSError as error:
            raise InputError(f"cannot read {self.key}: {error.strerror}; check --key") from None
        except ValueError as error:
            raise InputError(str(error)) from None

    def client(self, timeout_s: float, telemetry: str | None = None) -> Client:
        return Client(
            None, control=self.control, telemetry=telemetry, key=self.key, timeout_s=timeout_s
        )

    async def ask(self, request: Callable[[Client], Answer]) -> Answer:
        """Run a request on its own thread and socket, so a pause never waits behind a load."""
        answer: Future[Answer] = Future()
        answer.set_running_or_notify_cancel()

        def run() -> None:
            try:
                with self.client(_REQUEST_TIMEOUT_S) as client:
                    answer.set_result(request(client))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=run, name="request", daemon=True).start()
        return await asyncio.wrap_future(answer)


class Poller:
    """Hands each status, with any new telemetry, to `deliver`, on a thread of its own."""

    def __init__(self, link: Link, deliver: Callable[[Status, Telemetry | None], object]) -> None:
        self._link = link
        self._deliver = deliver
        self._watched_at = -math.inf
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="poller", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        """Poll fast for a while, since someone is watching the cursor."""
        self._watched_at = time.monotonic()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._follow_one_run()
            except (OSError, Refused, ValueError):  # no daemon; the status cache notices
                self._stopping.wait(_IDLE_PERIOD_S)

    def _follow_one_run(self) -> None:
        with self._link.client(_POLL_TIMEOUT_S) as client:
            first = client.status()
        telemetry = reachable(first["endpoints"]["telemetry"], self._link.control)
        with self._link.client(_POLL_TIMEOUT_S, telemetry) as client:
            while (status := cast(Status, client.status()))["run"] == first["run"]:
                report = cast(Telemetry | None, client.telemetry(0))
                self._deliver(status, report if report and report["run"] == first["run"] else None)
                watched = time.monotonic() - self._watched_at < _WATCHED_FOR_S
                if self._stopping.wait(_WATCHED_PERIOD_S if watched else _IDLE_PERIOD_S):
                    return


class _Relayed(Table):
    op: Literal["recenter", "promote", "drop_shadow", "end_block", "set_thresholds"]


class _Switch(Table):
    op: Literal["start", "pause"]


class _Set(Table):
    op: Literal["set"]
    values: dict[Literal["gain", "assist", "remove_bad", "adapt"], bool | float | _Name]


class _Adapt(Table):
    op: Literal["adapt"]
    action: Literal["freeze", "resume", "revert"]


class _Mask(Table):
    op: Literal["mask"]
    channels: list[Annotated[int, Field(ge=0, lt=MAX_CHANNELS)]]
    masked: bool


class _StartBlock(Table):
    op: Literal["start_block"]
    name: _Name


class _Subject(Table):
    op: Literal["subject"]
    id: _Name


class _Note(Table):
    op: Literal["note"]
    text: str


class _Load(Table):
    op: Literal["load"]
    name: str
    shadow: bool = False


class _Fit(Table):
    op: Literal["fit"]
    decoder: _Name
    block: _Name
    features: Features | None = None


class _CancelFit(Table):
    op: Literal["cancel_fit"]


class _Demo(Table):
    op: Literal["demo"]
    killed: bool = False
    day: int = Field(default=0, ge=0, le=3650)
    pointer: tuple[_Coordinate, _Coordinate] | None = None


_Op = (
    _Relayed
    | _Switch
    | _Set
    | _Adapt
    | _Mask
    | _StartBlock
    | _Subject
    | _Note
    | _Load
    | _Fit
    | _CancelFit
    | _Demo
)
_ADAPTER: TypeAdapter[_Op] = TypeAdapter(Annotated[_Op, Field(discriminator="op")])

TellDemo = Callable[[dict[str, Any]], None]


class Actions:
    """Checks each request of the page, and passes it to the daemon, the fitter or the demo."""

    def __init__(self, link: Link, store: ModelStore, tell_demo: TellDemo | None) -> None:
        self.fitter = Fitter(store)
        self.demo = {"killed": False, "day": 0} if tell_demo else None
        self.blocks = Blocks()
        self._link = link
        self._store = store
        self._tell_demo = tell_demo
        self._masking = asyncio.Lock()

    async def perform(self, body: bytes) -> None:
        """Carry out a JSON action. Raises InputError, Refused or TimeoutError for the operator."""
        try:
            action = _ADAPTER.validate_json(body)
        except ValidationError as error:
            raise InputError(f"bad request ({first_problem(error)}); reload the page") from None
        ask = self._link.ask
        match action:
            case _Relayed(op=op):
                await ask(lambda client: getattr(client, op)())
            case _Switch(op=op):
                await ask(lambda client: getattr(client, op)(operator=True))
            case _Set(values=values):
                await ask(lambda client: client.set(**{str(k): v for k, v in values.items()}))
            case _Adapt(action=what):
                await ask(lambda client: client.adapt(what))
            case _Mask(channels=channels, masked=masked):
                async with self._masking:
                    await ask(lambda client: _change_mask(client, set(channels), masked))
            case _StartBlock(name=name):
                await ask(lambda client: client.start_block(name))
            case _Subject(id=subject):
                await ask(lambda client: client.set_subject(subject))
            case _Note(text=text):
                await ask(lambda client: client.note(text))
            case _Load(name=name, shadow=shadow):
                await ask(lambda client: client.load(self._store.read(name), shadow))
            case _Fit():
                await self._fit(action)
            case _CancelFit():
                await self.fitter.cancel()
            case _Demo():
                self._pass_to_demo(action.model_dump(exclude={"op"}, exclude_unset=True))

    async def _fit(self, action: _Fit) -> None:
        status = await self._link.ask(_status_after_flush)
        if not status["recorder"]:
            raise InputError("this daemon does not record; set record.enabled and restart it")
        await self.blocks.scan(status)
        if not (block := self.blocks.found.get(action.block)):
            folder = Path(status["recorder"]["path"]).parent
            if not os.access(folder, os.R_OK | os.X_OK):
                raise InputError(
                    f"cannot read the sessions in {folder}; to fit, run the console on the "
                    "daemon's machine, as a user who may read them"
                )
            raise InputError(
                f"today's sessions have no block {action.block!r}; choose another under Block, "
                "or press Record"
            )
        bin_ms = status["bin_ms"]
        self.fitter.begin(action.decoder, block.parts, action.block, bin_ms, action.features)

    def _pass_to_demo(self, request: dict[str, Any]) -> None:
        if not (self._tell_demo and self.demo):
            raise InputError("only the demo has a subject to steer; run `spikeloop demo`")
        self._tell_demo(request)
        self.demo |= {name: request[name] for name in self.demo.keys() & request}


def _status_after_flush(client: Client) -> Status:
    """Return the status once everything so far is on the disk, or the wait for that runs out."""
    status = cast(Status, client.status())
    if recorder := status["recorder"]:
        due_s = recorder["written_s"] + recorder["waiting_s"] + _FLUSH_S
        deadline = time.monotonic() + _MAX_FLUSH_WAIT_S
        while recorder and recorder["written_s"] < due_s and time.monotonic() < deadline:
            time.sleep(_FLUSH_S / 3)
            status = cast(Status, client.status())
            recorder = status["recorder"]
    return status


def _change_mask(client: Client, channels: set[int], masked: bool) -> None:
    """Mask or unmask channels. The daemon takes a whole mask, and the page's may be out of date."""
    before = set(client.status()["masked"])
    client.mask(before | channels if masked else before - channels)
