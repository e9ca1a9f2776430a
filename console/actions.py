"""What the page may ask for, and carrying it out."""

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, cast

from pydantic import Field, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.tables import Table
from spikeloop.protocol.client import Client
from spikeloop.protocol.names import Features
from spikeloop.protocol.status import Status
from .blocks import Blocks
from .fitter import Fitter
from .link import Link
from .shelf import Shelf

_FLUSH_S = 0.3  # the recorder hands over what has happened at least this often
_LONGEST_FLUSH_S = 3.0

_Name = Annotated[str, Field(min_length=1, max_length=64)]
_Coordinate = Annotated[float, Field(ge=-1000, le=1000)]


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


_Any = _Relayed | _Switch | _Set | _Adapt | _Mask | _StartBlock | _Load | _Fit | _CancelFit | _Demo
_ADAPTER: TypeAdapter[_Any] = TypeAdapter(Annotated[_Any, Field(discriminator="op")])

TellDemo = Callable[[dict[str, Any]], None]


class Actions:
    def __init__(self, link: Link, shelf: Shelf, tell_demo: TellDemo | None) -> None:
        self.fitter = Fitter(shelf)
        self.demo = {"killed": False, "day": 0} if tell_demo else None
        self.blocks = Blocks()
        self._link = link
        self._shelf = shelf
        self._tell_demo = tell_demo
        self._masking = asyncio.Lock()

    async def perform(self, body: bytes) -> None:
        """Raises InputError, Refused or TimeoutError, with a message for the operator."""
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
            case _Load(name=name, shadow=shadow):
                await ask(lambda client: client.load(self._shelf.read(name), shadow))
            case _Fit():
                await self._fit(action)
            case _CancelFit():
                await self.fitter.cancel()
            case _Demo():
                self._pass_to_demo(action.model_dump(exclude={"op"}, exclude_unset=True))

    async def _fit(self, action: _Fit) -> None:
        status = await self._link.ask(_once_written)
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

    def _pass_to_demo(self, wishes: dict[str, Any]) -> None:
        if not (self._tell_demo and self.demo):
            raise InputError("only the demo has a subject to steer; run `spikeloop demo`")
        self._tell_demo(wishes)
        self.demo |= {name: wishes[name] for name in self.demo.keys() & wishes}


def _once_written(client: Client) -> Status:
    """The status, once all that has happened so far is on the disk, or the disk is in trouble."""
    status = cast(Status, client.status())
    if recorder := status["recorder"]:
        due_s = recorder["written_s"] + recorder["waiting_s"] + _FLUSH_S
        deadline = time.monotonic() + _LONGEST_FLUSH_S
        while recorder and recorder["written_s"] < due_s and time.monotonic() < deadline:
            time.sleep(_FLUSH_S / 3)
            status = cast(Status, client.status())
            recorder = status["recorder"]
    return status


def _change_mask(client: Client, channels: set[int], masked: bool) -> None:
    """The daemon takes the whole mask, and what the page last saw of it may be out of date."""
    before = set(client.status()["masked"])
    client.mask(before | channels if masked else before - channels)
