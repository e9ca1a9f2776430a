"""What a recording holds, gathered block by block. A finished session stores its own."""

import struct
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from ..recording import BLOCK_MARK, Block
from ..thresholds import summary_of

_STATE = struct.Struct("<qq")
_Place = Annotated[int, Field(ge=0, lt=1 << 62)]  # in the file


class Outline(BaseModel):
    events: list[int]  # of each channel
    end_ns: int = 0
    observed_ns: int = 0
    commands: int = 0
    signals: dict[str, int] = {}  # the dimensions of each
    marks: list[tuple[int, str, bool]] = []  # when a named block starts, or ends
    missing: list[tuple[int, int]] = []
    models: dict[str, _Place] = {}
    states: bytes = b""  # the time and the place of each block that has a state, as int64
    last_power_ns: tuple[int, Annotated[int, Field(ge=1)]] | None = None  # its start and width
    thresholds: list[dict[str, Any]] = []  # a summary of the last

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

    def last_state(self, until_ns: int) -> tuple[int, int] | None:
        """The time and place of the last state that is not after `until_ns`."""
        pairs = np.frombuffer(self.states, "<i8", len(self.states) // _STATE.size * 2).reshape(
            -1, 2
        )
        early = pairs[(pairs[:, 0] <= until_ns) & (pairs >= 0).all(axis=1)].tolist()
        return tuple(early[-1]) if early else None
