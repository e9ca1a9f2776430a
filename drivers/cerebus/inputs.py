"""A device's digital words, serial bytes and analogue edges, on their way to the session.

Kernels put them in a ring of their own, which Python empties.
"""

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import OUTLIER_NS
from spikeloop.core.native import Record, store_release
from spikeloop.protocol.names import INPUT
from spikeloop.protocol.recording import Samples
from ..inputs import DIGITAL, SERIAL
from ..ring import HEAD, OVERFLOW, Ring, new_ring, peek, release, room
from . import wire
from .settings import CerebusSettings

# What a channel is, by its description. The last two also number a row's input.
UNDESCRIBED, ANALOG, OUTPUT, DIGITAL_PORT, SERIAL_PORT = range(5)
FIRST_EDGES = 5  # the input of the first analogue signal's edges
NO_LEVEL = -1  # of a signal that has been neither high nor low yet

INPUT_ROW = np.dtype([("t_ns", "i8"), ("input", "i2"), ("is_near", "i2"), ("value", "i4")])

_ROWS = 1 << 16  # five seconds of the fastest serial line


def new_inputs() -> Ring:
    return new_ring(INPUT_ROW, _ROWS)


@kernel
def channel_kind(capabilities: int, is_serial: bool) -> int:
    if capabilities & wire.ANALOG_INPUT:
        return ANALOG
    if capabilities & wire.DIGITAL_INPUT:
        return SERIAL_PORT if is_serial else DIGITAL_PORT
    return OUTPUT


@kernel
def port_of(described: int, chid: int) -> int:
    """Tell which port sent an event that is no spike. Without a description, its id does."""
    if described >= DIGITAL_PORT:
        return described
    return SERIAL_PORT if chid % wire.BANK_CHANNELS == wire.SERIAL_AFTER_BANKS else DIGITAL_PORT


@kernel
def put_input(inputs: Ring, t_ns: int, number: int, value: int, is_near: bool) -> None:
    """Publish an event. `is_near` says whether its stamp was near the device's clock."""
    if not room(inputs):
        inputs.cursor[OVERFLOW] += 1
        return
    row = inputs.rows[inputs.cursor[HEAD] & (len(inputs.rows) - 1)]
    row.t_ns = t_ns
    row.input = number
    row.is_near = is_near
    row.value = value
    store_release(inputs.cursor, HEAD, inputs.cursor[HEAD] + 1)


@kernel
def find_edge(signal: Record, index: int, inputs: Ring, t_ns: int, sample: int) -> None:
    """Give a sample, in the device's units, to the Schmitt trigger of the SIGNAL at `index`."""
    value = sample * signal.scale + signal.offset
    if signal.low < value < signal.high:
        return
    level = int(value >= signal.high)
    if signal.level == 1 - level:
        put_input(inputs, t_ns, FIRST_EDGES + index, level, True)
    signal.level = level


class InputReader:
    """Empties the ring of inputs into signals."""

    def __init__(self, settings: CerebusSettings, ring: Ring) -> None:
        self._ring = ring
        self._names = {DIGITAL_PORT: INPUT + DIGITAL, SERIAL_PORT: INPUT + SERIAL}
        for index, signal in enumerate(settings.analog):
            if signal.has_edges():
                self._names[FIRST_EDGES + index] = INPUT + signal.name
        self._doubted = np.zeros(0, INPUT_ROW)
        self._taken = self._wild = 0

    @property
    def names(self) -> list[str]:
        return list(self._names.values())

    def take(self, clock_ns: int) -> list[Samples]:
        """Take what has come. A stamp far from the clock has one more call to prove a new one."""
        rows = peek(self._ring)
        release(self._ring, len(rows))
        proved = self._doubted[np.abs(self._doubted["t_ns"] - clock_ns) <= OUTLIER_NS]
        self._wild += len(self._doubted) - len(proved)
        self._doubted = rows[rows["is_near"] == 0]
        rows = np.concatenate([proved, rows[rows["is_near"] != 0]])
        self._taken += len(rows)
        parts = {name: rows[rows["input"] == number] for number, name in self._names.items()}
        return [
            Samples(name, own["t_ns"].copy(), own["value"][:, None].astype(np.float64))
            for name, own in parts.items()
            if len(own)
        ]

    def counters(self) -> dict[str, int]:
        return {"inputs": self._taken, "lost_inputs": self._wild + int(self._ring.cursor[OVERFLOW])}
