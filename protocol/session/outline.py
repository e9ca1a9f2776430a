"""What a recording holds, gathered block by block. A finished session stores its own."""

import struct
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, JsonValue

from spikeloop.core.limits import MAX_BIN_MS, MS
from ..recording import BLOCK_MARK, Block
from ..thresholds import summary_of

_STATE = struct.Struct("<qq")
_Place = Annotated[int, Field(ge=0, lt=1 << 62)]  # in the file
_Count = Annotated[int, Field(ge=0, lt=1 << 48)]  # so that those of all channels can be summed
_Time = Annotated[int, Field(gt=-(1 << 62), lt=1 << 62)]
_Width = Annotated[int, Field(ge=1, le=MAX_BIN_MS * MS)]


class Outline(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    events: list[_Count]  # of each channel
    end_ns: _Time = 0
    observed_ns: int = 0
    commands: _Count = 0
    signals: dict[str, int] = {}  # the dimensions of each
    marks: list[tuple[_Time, str, bool]] = []  # when a named block starts, or ends
    missing: list[tuple[_Time, _Time]] = []
    models: dict[str, _Place] = {}
    states: bytes = b""  # the time and the place of each block that has a state, as int64
    last_power_ns: tuple[_Time, _Width] | None = None  # its start and width
    thresholds: list[dict[str, JsonValue]] = []  # a summary of the last

    def add(self, block: Block, at: int = 0) -> None:
        self.miss_until(block.start_ns)
        _, channel, counts = block.crossings
        events = np.bincount(channel, counts, len(self.events)).astype(np.int64)
        self.events = (events + self.events).tolist()
        self.end_ns, self.commands = block.end_ns, self.commands + len(block.commands)
        self.observed_ns += block.end_ns - block.start_ns
        self.states += _STATE.pack(block.start_ns, at) if block.state else b""
        if block.power and len(block.power.t_ns):
            self.last_power_ns = int(block.power.t_ns[-1]), int(block.power.width_ns[-1])
        self.thresholds = summary_of(block.thresholds) or self.thresholds
        for name, t_ns, values in block.behavior:
            self.signals[name] = values.shape[1]
            if name.startswith(BLOCK_MARK):
                marked = zip(t_ns.tolist(), values[:, 0].tolist(), strict=True)
                self.marks += [(t, name.removeprefix(BLOCK_MARK), bool(on)) for t, on in marked]

    def miss_until(self, t_ns: int) -> None:
        """Note that no block covers the time from the last one's end."""
        if t_ns > self.end_ns:
            goes_on = self.missing and self.missing[-1][1] >= self.end_ns
            self.missing.append((self.missing.pop()[0] if goes_on else self.end_ns, t_ns))

    def extend(self, later: "Outline", start_ns: int) -> None:
        """Add the part that starts then. Places stay those in each part's own file."""
        self.miss_until(start_ns)
        self.events = np.add(self.events, later.events).tolist()
        self.end_ns, self.commands = start_ns + later.end_ns, self.commands + later.commands
        self.observed_ns += later.observed_ns
        self.signals |= later.signals
        self.models |= later.models
        if later.last_power_ns:
            self.last_power_ns = start_ns + later.last_power_ns[0], later.last_power_ns[1]
        self.thresholds = later.thresholds or self.thresholds
        self.marks += [(start_ns + t_ns, name, inside) for t_ns, name, inside in later.marks]
        self.missing += [(start_ns + first, start_ns + end) for first, end in later.missing]

    def fits(self, channels: int, file_bytes: int) -> bool:
        """Whether a stored one can be that of such a file."""
        t_ns, places = self._states().T
        return bool(
            len(self.events) == channels
            and 0 <= self.observed_ns <= self.end_ns
            and all(0 <= start_ns <= end_ns for start_ns, end_ns in self.missing)
            and all(place < file_bytes for place in self.models.values())
            and ((t_ns >= 0) & (t_ns <= self.end_ns) & (places >= 0) & (places < file_bytes)).all()
        )

    def last_state(self, until_ns: int) -> tuple[int, int] | None:
        """The time and place of the last state that is not after `until_ns`."""
        pairs = self._states()
        early = pairs[pairs[:, 0] <= until_ns].tolist()
        return tuple(early[-1]) if early else None

    def _states(self) -> NDArray[np.int64]:
        whole = len(self.states) // _STATE.size
        return np.frombuffer(self.states, "<i8", 2 * whole).reshape(whole, 2)
