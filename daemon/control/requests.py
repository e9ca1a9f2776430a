"""The requests of the control socket. None carries a path: a model travels as its bytes."""

from typing import Annotated, Any, Literal

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.tables import Table
from spikeloop.decoders.pipeline.output import Point
from ..network.behavior import Label, Whole

MAX_REQUESTS_PER_S = 100


class _Request(Table):
    sender: Label | None = None  # as in its behaviour, by which a task is known


class Simple(_Request):
    op: Literal["status", "unload", "drop_shadow", "end_block", "save"]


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
    | Adapt
    | SetThresholds
)
_ADAPTER: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="op")])


def parse_request(frame: bytes) -> Request:
    try:
        limits = {"max_array_len": MAX_CHANNELS, "max_map_len": 16, "max_str_len": 256}
        unpacked = msgpack.unpackb(frame, **limits, **_ContainerBudget().hooks)
        return _ADAPTER.validate_python(unpacked)
    except ValidationError as error:
        cause = first_problem(error)
    except (ValueError, TypeError, msgpack.UnpackException):
        cause = "not a msgpack map within the limits"
    raise InputError(f"bad request ({cause}); see docs/reference/protocol.md")


class _ContainerBudget:
    """Nested empty lists would otherwise unpack to sixty times their size on the wire."""

    def __init__(self) -> None:
        self._left = 16
        self.hooks = {"list_hook": self._spend, "object_hook": self._spend}

    def _spend(self, container: Any) -> Any:
        self._left -= 1
        if self._left < 0:
            raise ValueError("too many containers")
        return container
