"""What adaptation has learned of the live model, and what the operator allows it."""

import time
from collections import deque
from typing import NamedTuple

from spikeloop.decoders.base import Arrays
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import OFF

_STEP_BACK_S = 60.0
_MAX_STEPS = 30


class AdaptationUpdate(NamedTuple):
    """One result of adaptation, and when it came, on the monotonic clock."""

    arrays: Arrays  # for `Model.adapted`
    adjustment: Adjustment
    at_s: float
    updates: int = 1  # that it sums up, since the model was loaded

    @classmethod
    def of(cls, arrays: Arrays, model: Model, updates: int) -> "AdaptationUpdate":
        """ValueError unless the loop may be given it."""
        if not (adjustment := Adjustment.among(arrays)):
            raise ValueError("there is no adjustment")
        adjustment.check(model.meta.channels, model.meta.dims)
        return cls(arrays, adjustment, time.monotonic(), updates)


class UpdateHistory:
    """`course` counts the times that a worker had to begin again, from `adapted()`."""

    def __init__(self, method: str) -> None:
        self.method = method
        self.frozen = False
        self.course = 0
        self.model: Model | None = None
        self._lessons: deque[AdaptationUpdate] = deque(
            maxlen=_MAX_STEPS
        )  # a minute apart, and the latest
        self._set_aside: tuple[Model | None, deque[AdaptationUpdate]] = (
            None,
            deque(),
        )  # to undo a promotion

    @property
    def latest(self) -> AdaptationUpdate | None:
        return self._lessons[-1] if self._lessons else None

    @property
    def in_force(self) -> AdaptationUpdate | None:
        return self.latest if self.method != OFF else None

    def adapted(self) -> Model | None:
        lesson = self.in_force
        return self.model.adapted(lesson.arrays) if self.model and lesson else self.model

    def follow(self, model: Model | None) -> None:
        if model is not self.model:
            (other, lessons) = self._set_aside
            self._set_aside = (self.model, self._lessons)
            self.model, self.course = model, self.course + 1
            self._lessons = deque(lessons if model is other else (), _MAX_STEPS)

    def choose(self, method: str) -> None:
        if method != self.method:
            self.method = method
            self.course += 1

    def freeze(self, frozen: bool) -> None:
        if frozen != self.frozen:
            self.frozen = frozen
            self.course += 1

    def add(self, lesson: AdaptationUpdate) -> None:
        lessons = self._lessons
        if len(lessons) > 1 and lessons[-1].at_s - lessons[-2].at_s < _STEP_BACK_S:
            lessons.pop()
        lessons.append(lesson)

    def go_back(self) -> None:
        """By a minute or more, and in the end to the model as loaded. Then it stays there."""
        until_s = self._lessons[-1].at_s - _STEP_BACK_S if self._lessons else 0
        while self._lessons and self._lessons[-1].at_s > until_s:
            self._lessons.pop()
        self.frozen, self.course = True, self.course + 1
