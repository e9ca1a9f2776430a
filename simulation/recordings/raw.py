"""A simulated recording as the front end finds it in the array's voltage."""

from spikeloop.core.limits import MS
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.measuring import BLOCK_S, measure
from spikeloop.drivers.voltage.offline import Extracted, Extractor
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.power import Power
from spikeloop.protocol.thresholds import Method, Thresholds
from ..cortex.conditions import Conditions
from ..cortex.electrodes import Electrodes
from ..cortex.reaching import TICKS_PER_S
from .reaching import SimulatedReaching


def measured_on(
    channels: int, array: int, conditions: Conditions, cortex: str, method: Method
) -> Thresholds:
    """On a block of reaching by hand."""
    electrodes = Electrodes(channels, array, 0, conditions)
    blocks = SimulatedReaching(channels, BLOCK_S, array, 0, conditions, cortex).blocks()
    pieces = [electrodes.record(block.crossings, block.start_ns, block.end_ns) for block in blocks]
    return measure(method, TICKS_PER_S, pieces)


class RawArray:
    def __init__(self, electrodes: Electrodes, thresholds: Thresholds) -> None:
        front_end = FrontEnd(thresholds.method, len(thresholds.levels_uv), TICKS_PER_S)
        front_end.adopt(thresholds)
        self._electrodes, self._extractor = electrodes, Extractor(front_end)
        self.thresholds, self.lag_ns = thresholds, front_end.lag_ms * MS

    def record(self, spikes: Crossings, start_ns: int, end_ns: int) -> Extracted:
        """The power and crossings that come out while these are fired, `lag_ns` behind them.

        Power is rows × channels, in µV².
        """
        found = list(self._extractor.extract(self._electrodes.record(spikes, start_ns, end_ns)))
        powers, crossings = zip(*found, strict=True)
        return Extracted(Power.join(powers), Crossings.join(crossings))
