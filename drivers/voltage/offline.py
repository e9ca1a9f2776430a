"""Running the front end on stored voltage, with the very kernels that run live."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.lanes import WIDTH
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Ints, Records, floats32_at
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.power import Power
from spikeloop.protocol.voltage import Voltage
from .. import ring as rings
from .filtering import filtered_at
from .frames import emitted_slots
from .front_end import FrontEnd
from .intake import next_sample, take_stamped
from .state import FRAME, tiles_at

_MOST_MS = 100  # at a time, so that the ring cannot fill


class Extracted(NamedTuple):
    """What the front end made of some voltage. The power is milliseconds × channels, in µV²."""

    power: Power  # a row for each millisecond
    crossings: Crossings  # in order of time; the first may lie just before the power


@kernel
def feed_voltage(
    fronts: Records, t_ns: Ints, values: NDArray[Any], scales: Floats, zero_ns: int
) -> None:
    """Each sample counts as arriving at the end of its period, on a clock with this zero.

    `values` is samples × channels, and `scales` is each channel's µV per unit.
    """
    for row in range(len(values)):
        sample = next_sample(fronts)
        for channel in range(len(sample)):
            sample[channel] = scales[channel] * np.float32(values[row, channel])
        take_stamped(fronts, t_ns[row], zero_ns + t_ns[row] + fronts[0].period_ns)


class Extractor:
    """Takes a stream in pieces of any length. The front end must have its thresholds."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self._rows = front_end, round(_MOST_MS * front_end.rate_hz / 1000)
        most_events = (
            front_end.channels * self._rows // max(front_end.records["dead_samples"][0], 2)
        )
        self._ring = rings.spare_ring(1 << int(most_events + self._rows).bit_length())
        self._power = rings.add_power(self._ring, front_end.channels)
        self._end_ns = 0
        front_end.attach(self._ring)

    def extract(self, voltage: Voltage) -> Iterator[Extracted]:
        for first in range(0, len(voltage.t_ns), self._rows):
            some = voltage.take(slice(first, first + self._rows))
            feed_voltage(self.front_end.records, *some.for_kernels(), 0)
            yield self._drain()

    def discard(self) -> None:
        """Make room in the ring."""
        cursor = self._ring.cursor
        cursor[[rings.TAIL, rings.POWER_TAIL]] = cursor[[rings.HEAD, rings.POWER_HEAD]]

    def _drain(self) -> Extracted:
        rows = rings.peek(self._ring)
        frames, events = rows[rows["kind"] == rings.POWER], rows[rows["kind"] == rings.EVENT]
        self.discard()
        latest_ns = np.maximum.accumulate(np.append(self._end_ns, frames["t_ns"] + MS))
        frames, self._end_ns = frames[frames["t_ns"] >= latest_ns[:-1]], int(latest_ns[-1])
        events = events[np.lexsort((events["channel"], events["t_ns"]))]
        power = Power.of(frames["t_ns"], MS, self._power[frames["value"] % len(self._power)])
        return Extracted(power, Crossings.of(events["t_ns"], events["channel"]))


def filtered(front_end: FrontEnd, pieces: Iterable[Voltage], samples: int) -> NDArray[np.float32]:
    """Up to so many samples × channels in µV, before any reference. NaN where blanked."""
    trace, done = np.empty((samples + FRAME, front_end.channels), np.float32), 0
    for piece in pieces:
        done = _trace(front_end.records, *piece.for_kernels(), trace, done)
    return trace[:done]


@kernel
def _trace(
    fronts: Records, t_ns: Ints, values: NDArray[Any], scales: Floats, trace: Floats, done: int
) -> int:
    front = fronts[0]
    for row in range(len(values)):
        before = front.emitted_samples
        feed_voltage(fronts, t_ns[row : row + 1], values[row : row + 1], scales, 0)
        count = min(front.emitted_samples - before, len(trace) - done)
        for i in range(front.tiles if count else 0):
            tile = tiles_at(front.tiles_at, front.tiles)[i]
            frame = floats32_at(filtered_at(front, emitted_slots(front)[1], i), FRAME * WIDTH)
            for t in range(count):
                for lane in range(WIDTH):
                    if tile.present[lane]:
                        value = frame[t * WIDTH + lane] if tile.heard[lane] else np.nan
                        trace[done + t, tile.first + lane] = value
        done += count
    return done
