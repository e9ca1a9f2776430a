"""How fast assist moves the cursor, where nobody has said."""

import math
from collections import deque
from collections.abc import Sequence

from spikeloop.core.lengths import nominal_metres
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import MOST_ASSIST_SPEED

_SPEED_M_PER_S = 0.2
_REACH_S = 0.6  # as for 12 cm at that speed
_RECENT_REACHES = 8


class AssistSpeed:
    """20 cm/s in a unit of length. In any other unit, it follows the distances to the targets."""

    def __init__(self) -> None:
        self._reaches: deque[float] = deque(maxlen=_RECENT_REACHES)

    def note_reach(self, cursor: Sequence[float], target: Sequence[float]) -> None:
        distance = math.hypot(*(to - at for at, to in zip(cursor, target, strict=False)))
        if distance > 0:
            self._reaches.append(distance)

    def suited_to(self, units: str, model: Model | None) -> float | None:
        """In units per second. None while there is nothing to go by."""
        if metres := nominal_metres(units):
            return round(_SPEED_M_PER_S / metres, 6)
        if not self._reaches:
            return None
        fastest = model.meta.peak_speed if model else math.inf
        return min(max(self._reaches) / _REACH_S, fastest, MOST_ASSIST_SPEED) or None
