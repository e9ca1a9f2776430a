"""Simulated subjects who reach or pedal by hand, whatever the decoder does."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.offline import BLOCK_S, Extracted, Extractor, measure
from spikeloop.protocol.names import IDEAL, cortex_metadata
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.signals import Crossings, Power
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds
from .cortex.cycling import CyclingCortex
from .cortex.electrodes import Conditions, Electrodes, Faults
from .cortex.reaching import TICKS_PER_S, Cortex
from .cortex.tuning import LEAD_STEPS, STEP_NS, STEP_S
from .subjects.cyclist import Cyclist, Scene
from .subjects.policies import VISUAL_STEPS

_RADIUS_CM = 12.0  # from the centre to each reaching target
_TARGETS = 8
_HOLD_STEPS = 100  # at the end of each reach

UNITS = "cycles"

_DISTANCES = (2, 4, 7)  # of the cycling targets, in cycles
_BLOCK_TRIALS = 3  # bouts in one direction, before it reverses
_REST_STEPS = (300, 400)  # a hold, and the wait for the next target
_GAP_STEPS = 20  # with no target


class SimulatedReaching:
    """A recording that is made as it is read, one block per reach. Endless without `seconds`.

    Position and velocity are steps × 2, in cm and cm/s, every 5 ms.
    """

    name = "the simulator"

    def __init__(
        self,
        channels: int = 96,
        seconds: float | None = None,
        array: int = 0,
        seed: int = 0,
        conditions: Conditions | None = None,
        cortex: str = IDEAL,
    ) -> None:
        self._conditions = conditions or Conditions()
        changed = self._conditions.model_dump(exclude_defaults=True)
        origin = {"simulator": {"array": array, "seed": seed, **changed}, **cortex_metadata(cortex)}
        self.info = RecordingInfo(channels=channels, units="cm", simulated=True, origin=origin)
        self._steps = math.inf if seconds is None else round(seconds / STEP_S)
        self._array = array
        self._seed = seed
        self._kind = cortex

    def blocks(self) -> Iterator[Block]:
        channels = self.info.channels
        cortex = Cortex(channels, self._array, self._seed, self._conditions.day, self._kind)
        faults = Faults(self._conditions, channels, self._seed)
        rng = np.random.default_rng([self._seed, 2])
        hand = np.zeros(2)
        first = 0
        for trial in itertools.count():
            angle = 2 * np.pi * rng.integers(_TARGETS) / _TARGETS
            outer = _RADIUS_CM * np.array([np.cos(angle), np.sin(angle)])
            target = np.zeros(2) if trial % 2 else outer
            position, velocity = _reach(hand, target, rng)
            hand = position[-1]
            steps = int(min(len(position) - LEAD_STEPS, self._steps - first))
            if steps <= 0:
                return
            ahead = slice(LEAD_STEPS, LEAD_STEPS + steps)
            t_ns = (first + np.arange(steps)) * STEP_NS
            behavior = [
                Samples("position", t_ns, position[:steps]),
                Samples("velocity", t_ns, velocity[:steps]),
                Samples("target", t_ns[:1], target[None]),
                Samples("trial", t_ns[:1], np.full((1, 1), float(trial))),
            ]
            span_ns = first * STEP_NS, (first + steps) * STEP_NS
            crossings = faults.apply(cortex.fire(position[ahead], velocity[ahead]), *span_ns)
            yield Block(*span_ns, crossings, behavior)
            first += steps


def _reach(start: Floats, target: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A reaction time, a minimum-jerk movement that lands near the target, and a hold."""
    reaction_s = rng.uniform(0.18, 0.28)
    duration_s = rng.uniform(0.45, 0.7)
    path = target + rng.normal(0, 0.4, 2) - start
    steps = round((reaction_s + duration_s) / STEP_S) + _HOLD_STEPS + LEAD_STEPS
    phase = np.clip((np.arange(steps) * STEP_S - reaction_s) / duration_s, 0, 1)[:, None]
    position = start + path * (10 * phase**3 - 15 * phase**4 + 6 * phase**5)
    return position, path * 30 * phase**2 * (1 - phase) ** 2 / duration_s


def measure_thresholds(
    channels: int, array: int, conditions: Conditions, cortex: str, method: ThresholdMethod
) -> Thresholds:
    """Measure the thresholds of a simulated array, on a block of reaching by hand."""
    electrodes = Electrodes(channels, array, 0, conditions)
    blocks = SimulatedReaching(channels, BLOCK_S, array, 0, conditions, cortex).blocks()
    chunks = [electrodes.record(block.crossings, block.start_ns, block.end_ns) for block in blocks]
    return measure(method, TICKS_PER_S, chunks)


class RawArray:
    def __init__(self, electrodes: Electrodes, thresholds: Thresholds) -> None:
        front_end = FrontEnd(thresholds.method, len(thresholds.levels_uv), TICKS_PER_S)
        front_end.adopt(thresholds)
        self._electrodes = electrodes
        self._extractor = Extractor(front_end)
        self.thresholds = thresholds
        self.lag_ns = front_end.lag_ms * MS

    def record(self, spikes: Crossings, start_ns: int, end_ns: int) -> Extracted:
        """Extract the power and crossings that come out `lag_ns` behind these spikes.

        Power is rows × channels, in µV².
        """
        found = list(self._extractor.extract(self._electrodes.record(spikes, start_ns, end_ns)))
        powers, crossings = zip(*found, strict=True)
        return Extracted(Power.join(powers), Crossings.join(crossings))


class SimulatedCycling:
    """A recording that is made as it is read, one block per bout. Endless without `seconds`.

    Position and velocity are steps × 1, in cycles and Hz, every 5 ms.
    """

    name = "the simulator"

    def __init__(
        self, channels: int = 96, seconds: float | None = None, array: int = 0, seed: int = 0
    ) -> None:
        origin = {"simulator": {"movement": "cycling", "array": array, "seed": seed}}
        self.info = RecordingInfo(channels=channels, units=UNITS, simulated=True, origin=origin)
        self._steps = math.inf if seconds is None else round(seconds * SECOND / STEP_NS)
        self._array = array
        self._seed = seed

    def blocks(self) -> Iterator[Block]:
        cortex = CyclingCortex(self.info.channels, self._array, self._seed)
        cyclist = Cyclist(self._seed)
        rng = np.random.default_rng([self._seed, 8])
        intent = list(np.zeros((VISUAL_STEPS, 4)))
        target = 0
        step = 0
        for trial in itertools.count():
            target += int(rng.choice(_DISTANCES)) * (-1 if trial // _BLOCK_TRIALS % 2 else 1)
            first = step
            rest = int(rng.integers(*_REST_STEPS))
            hand = []
            while rest and step < self._steps:
                hand.append(cyclist.hand(step * STEP_NS))
                scene = Scene(*hand[-1], target if step - first >= _GAP_STEPS else math.nan)
                step += 1
                intent.extend(cyclist.watch(scene, step * STEP_NS).rows)
                if not scene.velocity:
                    rest -= 1
            if not hand:
                return
            due = np.array(intent[: len(hand)])
            intent = intent[len(hand) :]
            t_ns = np.arange(first, step) * STEP_NS
            position, velocity = np.hsplit(np.array(hand), 2)
            behavior = [
                Samples("position", t_ns, position),
                Samples("velocity", t_ns, velocity),
                Samples("target", t_ns[:1], np.full((1, 1), float(target))),
                Samples("trial", t_ns[:1], np.full((1, 1), float(trial))),
            ]
            crossings = cortex.fire(due[:, :2], due[:, 2:])
            yield Block(first * STEP_NS, step * STEP_NS, crossings, behavior)
