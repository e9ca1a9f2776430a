"""The simulated cyclist pedalling by hand from target to target, whatever the decoder does."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from ..cortex.cycling import CyclingCortex
from ..cortex.tuning import STEP_NS
from ..subjects.cyclist import Cyclist, Scene
from ..subjects.policies import VISUAL_STEPS

UNITS = "cycles"

_DISTANCES = (2, 4, 7)
_BLOCK_TRIALS = 3
_REST_STEPS = (300, 400)  # a hold, and the wait for the next target
_GAP_STEPS = 20  # with no target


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
                rest -= not scene.velocity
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
