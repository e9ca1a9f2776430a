"""What a visitor can do to the simulated subject from the page: steer it, and break its array."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from spikeloop.simulation.subjects.clicker import Asked
from spikeloop.simulation.subjects.cyclist import Scene
from spikeloop.simulation.subjects.intent import Intent
from spikeloop.simulation.subjects.intent_link import IntentSender
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.subjects.rider import Rider

_POINTER_LASTS_S = 1.0  # the page repeats it, so a closed page lets go
_PEDAL_RANGE_HZ = (0.6, 3.0)


class Visitor:
    """Follows the wishes that the console prints, also while the task is paused."""

    def __init__(self, wishes: Iterator[dict[str, Any]], subject: str, best: Sequence[int]) -> None:
        self._pointed: tuple[complex | None, float] = (None, 0.0)
        arguments = wishes, IntentSender(subject), best
        threading.Thread(target=self._follow, args=arguments, name="visitor", daemon=True).start()

    @property
    def pointer(self) -> complex | None:
        pointer, at_s = self._pointed
        return pointer if time.monotonic() - at_s < _POINTER_LASTS_S else None

    def _follow(
        self, wishes: Iterator[dict[str, Any]], array: IntentSender, best: Sequence[int]
    ) -> None:
        with closing(array):
            for wish in wishes:
                if "killed" in wish:
                    array.silence(best if wish["killed"] else ())
                if "day" in wish:
                    array.turn_to(wish["day"])
                if "pointer" in wish:
                    point = wish["pointer"]
                    self._pointed = complex(*point) if point else None, time.monotonic()


class SteeredSubject(Subject):
    """Heads for the visitor's pointer, while there is one, instead of the target."""

    def __init__(self, visitor: Visitor, seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns, cortex)
        self._visitor = visitor

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Asked | None = None
    ) -> Intent:
        if (pointer := self._visitor.pointer) is not None:
            # Taken for a new target at each move, it would never outlast the reaction time.
            target, asked = self._shown, self._asked = pointer, None
        return super().watch(cursor, target, until_ns, asked)


class SteeredCyclist(Rider):
    """Pedals toward the visitor's pointer, which is given in cycles ahead of the subject."""

    def __init__(self, visitor: Visitor, seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns)
        self._visitor = visitor

    def wanted_hz(self, scene: Scene) -> float:
        if (pointer := self._visitor.pointer) is None:
            return super().wanted_hz(scene)
        super().wanted_hz(scene._replace(target=math.nan))  # drop the bout under way
        slowest_hz, fastest_hz = _PEDAL_RANGE_HZ
        speed_hz = min(abs(pointer.real) / 2, fastest_hz)
        return math.copysign(speed_hz, pointer.real) if speed_hz >= slowest_hz else 0.0
