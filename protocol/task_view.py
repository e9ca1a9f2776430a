"""What a task shows, as far as the daemon knows it. A simulated subject plays from this."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

from .status import Status


class TaskView(NamedTuple):
    signals: Mapping[str, Any]  # the last value of each
    messages: int  # of behaviour so far, which tells whether the task is still sending
    output: Mapping[str, Any]  # the settings in force
    units: str
    paused: bool
    has_click: bool  # whether the live model decodes one

    @classmethod
    def of(cls, status: Status) -> Self:
        model = status["model"]
        return cls(
            status["task"],
            status["behavior"]["received"],
            status["output"],
            status["units"],
            status["paused"],
            bool(model and model["click"]),
        )


Viewer: TypeAlias = Callable[[], TaskView | None]
