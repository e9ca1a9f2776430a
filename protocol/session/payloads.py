"""The payloads of a session file: msgpack maps, with arrays as little-endian bytes.

The outline says what a recording holds. It is gathered block by block, and a finished session
stores its own.

A reader ignores the keys and columns that it does not know, and has a default for each that
version 1 lacked. The version rises only if an older reader would give wrong answers.
"""

import struct
from typing import Annotated, Any

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, JsonValue

from spikeloop.core.limits import FIRST_DIMS, MAX_BIN_MS, MAX_CHANNELS, MS
from ..messages import COMMAND
from ..recording import BLOCK_MARK, Block, Samples
from ..signals import Crossings, Power
from ..task_log import TaskLog
from ..thresholds import Thresholds, summary_of

SESSION_VERSION = 2  # a reader of version 1 would ignore `legacy` in a change, and replay wrongly

# Every version 1 block has these. Never add to them: a later column is zero where it is absent.
_FIRST_COLUMNS = {
    *("seq", "t_ns", "sent_ns", "bin_ns", "end_ns", "latency_ns", "rows", "pos", "vel", "p_move"),
    *("flags", "state", "dims", "shadow_pos", "shadow_vel", "shadow_p_move", "shadow_flags"),
    "shadow_state",
}
# These columns hold three dimensions. Any more that are in use lie in `further_pos` and so on.
_POINTS = ("pos", "vel", "shadow_pos", "shadow_vel")
_MAX_WIDTH_NS = MAX_BIN_MS * MS  # of a row of power

_STATE = struct.Struct("<qq")  # the time and the file offset of a block that has a state
_Offset = Annotated[int, Field(ge=0, lt=1 << 62)]  # in the file
_Count = Annotated[int, Field(ge=0, lt=1 << 48)]  # so that those of all channels can be summed
_Time = Annotated[int, Field(gt=-(1 << 62), lt=1 << 62)]
_Width = Annotated[int, Field(ge=1, le=MAX_BIN_MS * MS)]


def pack_block(block: Block) -> bytes:
    t_ns, channel, counts = block.crossings
    payload = {
        "start_ns": block.start_ns,
        "end_ns": block.end_ns,
        "dt_ns": _bytes(np.diff(t_ns, prepend=block.start_ns)),  # differences compress well
        "channel": _bytes(channel),
        "count": _bytes(counts),
        "behavior": [_pack_samples(samples) for samples in block.behavior],
        "commands": _pack_commands(block.commands) if len(block.commands) else {},
        "expired_rows": list(block.expired_rows),
        "changes": list(block.changes),
        **({"state": block.state} if block.state else {}),
    }
    if block.power:
        payload["power"] = {name: _bytes(column) for name, column in block.power._asdict().items()}
    if block.thresholds:
        payload["thresholds"] = [each.packed() for each in block.thresholds]
    return bytes(msgpack.packb(payload))


def unpack_block(data: bytes, channels: int) -> Block:
    """Unpack a block, raising ValueError, KeyError or TypeError if it is not a valid one."""
    payload = msgpack.unpackb(data)
    start_ns = int(payload["start_ns"])
    end_ns = int(payload["end_ns"])
    if not 0 <= start_ns <= end_ns < 1 << 62:
        raise ValueError("impossible times")
    crossings = Crossings.of(
        np.frombuffer(payload["dt_ns"], "<i8").cumsum() + start_ns,
        np.frombuffer(payload["channel"], "<u2").copy(),
        np.frombuffer(payload["count"], "<u2").copy(),
    )
    rows = len(crossings.t_ns)
    if not rows == len(crossings.channel) == len(crossings.counts):
        raise ValueError("columns differ in length")
    if rows and crossings.channel.max() >= channels:
        raise ValueError("channel out of range")
    expired_rows = [int(row) for row in payload["expired_rows"]]
    if any(not 0 <= row < rows for row in expired_rows):
        raise ValueError("row out of range")
    commands = _unpack_commands(payload["commands"], rows)
    power = _unpack_power(payload["power"], channels, len(commands)) if "power" in payload else None
    # A row that is far too late would hide the power of every block after it.
    if power and not ((power.t_ns > -_MAX_WIDTH_NS) & (power.t_ns < end_ns + _MAX_WIDTH_NS)).all():
        raise ValueError("impossible times")
    thresholds = tuple(map(Thresholds.unpacked, payload.get("thresholds", ())))
    if any(each.first_channel + len(each.levels_uv) > channels for each in thresholds):
        raise ValueError("channel out of range")
    return Block(
        start_ns,
        end_ns,
        crossings,
        [_unpack_samples(samples) for samples in payload["behavior"]],
        commands,
        expired_rows,
        [dict(change) for change in payload["changes"]],
        dict(payload["state"]) if "state" in payload else None,
        [name for name in COMMAND.names or () if name not in payload["commands"]],
        power,
        thresholds,
    )


def _bytes(array: NDArray[Any]) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def _pack_samples(samples: Samples) -> dict[str, Any]:
    return {
        "name": samples.name,
        "dims": samples.values.shape[1],
        "t_ns": _bytes(samples.t_ns.astype(np.int64)),
        "values": _bytes(samples.values.astype(np.float64)),
    }


def _unpack_samples(payload: dict[str, Any]) -> Samples:
    t_ns = np.frombuffer(payload["t_ns"], "<i8")
    values = np.frombuffer(payload["values"], "<f8").reshape(len(t_ns), payload["dims"])
    if not 1 <= values.shape[1] <= MAX_CHANNELS:
        raise ValueError("impossible dimensions")
    return Samples(str(payload["name"]), t_ns, values)


def _unpack_power(payload: dict[str, bytes], channels: int, commands: int) -> Power:
    t_ns, width_ns = (np.frombuffer(payload[name], "<i8") for name in Power._fields[:2])
    values = np.frombuffer(payload["values"], "<f4").reshape(len(t_ns), channels).copy()
    if len(width_ns) != len(t_ns) or commands not in (0, len(t_ns)):
        raise ValueError("columns differ in length")
    if not ((width_ns > 0) & (width_ns <= _MAX_WIDTH_NS)).all() or (np.diff(t_ns) <= 0).any():
        raise ValueError("impossible times")
    return Power.of(t_ns, width_ns, values)


def _pack_commands(commands: NDArray[Any]) -> dict[str, bytes]:
    columns = {name: commands[name] for name in COMMAND.names or ()}
    for name in _POINTS:
        columns[name], further = np.hsplit(columns[name], [FIRST_DIMS])
        if len(used := np.flatnonzero(further.view(np.int64).any(axis=0))):
            columns[f"further_{name}"] = further[:, : used[-1] + 1]
    return {name: _bytes(column) for name, column in columns.items()}


def _unpack_commands(columns: dict[str, bytes], rows: int) -> NDArray[Any]:
    if not dict(columns):
        return np.zeros(0, COMMAND)
    commands = np.zeros(len(columns["seq"]) // 8, COMMAND)
    for name in _FIRST_COLUMNS | columns.keys() & set(COMMAND.names or ()):
        column = commands[name][:, :FIRST_DIMS] if name in _POINTS else commands[name]
        column[:] = np.frombuffer(columns[name], column.dtype).reshape(column.shape)
        if name in _POINTS and (further := columns.get(f"further_{name}")):
            values = np.frombuffer(further, "<f8").reshape(len(commands), -1)
            commands[name][:, FIRST_DIMS : FIRST_DIMS + values.shape[1]] = values
    taken = commands["rows"]
    if taken.min() < 0 or taken.max() > rows or taken.sum() != rows:
        raise ValueError("commands and crossings disagree")
    return commands


class Outline(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    events: list[_Count]  # of each channel
    end_ns: _Time = 0
    observed_ns: int = 0
    commands: _Count = 0
    signals: dict[str, int] = {}  # the dimensions of each
    marks: list[tuple[_Time, str, bool]] = []  # when a named block starts, or ends
    missing: list[tuple[_Time, _Time]] = []
    models: dict[str, _Offset] = {}
    states: bytes = b""  # the time and the offset of each block that has a state, as int64
    last_power_ns: tuple[_Time, _Width] | None = None  # its start and width
    thresholds: list[dict[str, JsonValue]] = []  # a summary of the last
    task_log: TaskLog = TaskLog()  # releases up to 0.2.0 stored none

    def add(self, block: Block, at: int = 0) -> None:
        self.miss_until(block.start_ns)
        _, channel, counts = block.crossings
        events = np.bincount(channel, counts, len(self.events)).astype(np.int64)
        self.events = (events + self.events).tolist()
        self.end_ns = block.end_ns
        self.commands += len(block.commands)
        self.observed_ns += block.end_ns - block.start_ns
        self.states += _STATE.pack(block.start_ns, at) if block.state else b""
        if block.power and len(block.power.t_ns):
            self.last_power_ns = int(block.power.t_ns[-1]), int(block.power.width_ns[-1])
        self.thresholds = summary_of(block.thresholds) or self.thresholds
        self.task_log.add(block)
        for name, t_ns, values in block.behavior:
            self.signals[name] = values.shape[1]
            if name.startswith(BLOCK_MARK):
                marked = zip(t_ns.tolist(), values[:, 0].tolist(), strict=True)
                self.marks += [(t, name.removeprefix(BLOCK_MARK), bool(on)) for t, on in marked]

    def miss_until(self, t_ns: int) -> None:
        """Note that no block covers the time from the last one's end."""
        if t_ns > self.end_ns:
            continues = self.missing and self.missing[-1][1] >= self.end_ns
            self.missing.append((self.missing.pop()[0] if continues else self.end_ns, t_ns))

    def extend(self, later: "Outline", start_ns: int) -> None:
        """Add the part that starts then. Offsets stay those in each part's own file."""
        self.miss_until(start_ns)
        self.events = np.add(self.events, later.events).tolist()
        self.end_ns = start_ns + later.end_ns
        self.commands += later.commands
        self.observed_ns += later.observed_ns
        self.signals |= later.signals
        self.models |= later.models
        if later.last_power_ns:
            self.last_power_ns = start_ns + later.last_power_ns[0], later.last_power_ns[1]
        self.thresholds = later.thresholds or self.thresholds
        self.task_log.extend(later.task_log, start_ns)
        self.marks += [(start_ns + t_ns, name, inside) for t_ns, name, inside in later.marks]
        self.missing += [(start_ns + first, start_ns + end) for first, end in later.missing]

    def fits(self, channels: int, file_bytes: int) -> bool:
        """Whether a stored outline can be that of a file with these channels and this size."""
        t_ns, at = self._states().T
        return bool(
            len(self.events) == channels
            and 0 <= self.observed_ns <= self.end_ns
            and all(0 <= start_ns <= end_ns for start_ns, end_ns in self.missing)
            and all(offset < file_bytes for offset in self.models.values())
            and ((t_ns >= 0) & (t_ns <= self.end_ns) & (at >= 0) & (at < file_bytes)).all()
        )

    def last_state(self, until_ns: int) -> tuple[int, int] | None:
        """Return the time and file offset of the last state that is not after `until_ns`."""
        pairs = self._states()
        early = pairs[pairs[:, 0] <= until_ns].tolist()
        return tuple(early[-1]) if early else None

    def _states(self) -> NDArray[np.int64]:
        whole = len(self.states) // _STATE.size
        return np.frombuffer(self.states, "<i8", 2 * whole).reshape(whole, 2)
