"""The decoders' state between two bins, as a session records it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import BaseModel

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, unpack
from spikeloop.decoders.pipeline.model import Model
from ..realtime.loop import OUTPUT_FLOATS
from ..realtime.plan import Plan, Resumption, split_outputs
from .changes import Change


class State(BaseModel):
    """Arrays are float64 bytes.

    A later release may append to an array, or to a list of them. What an older state lacks then
    keeps its first value.
    """

    plan: Change  # in force, with the number of the next bin
    outputs: list[bytes]  # the step's `out`, position, velocity and clicks; each live, then shadow
    memories: list[list[bytes]]  # of the step, the input stage and the guard, for each run

    @classmethod
    def of(cls, plan: Plan, seq: int, copied: Floats) -> Self:
        """From the loop's copy, made while `plan` was in force."""
        outputs, *memories, _ = np.split(
            copied, np.cumsum([OUTPUT_FLOATS, *map(len, plan.memories)])
        )
        return cls(
            plan=Change.of(replace(plan, position=None), seq),
            outputs=[row.tobytes() for part in split_outputs(outputs) for row in part],
            memories=[[array.tobytes() for array in unpack(memory)] for memory in memories],
        )

    def resume(self, find_model: Callable[[str], Model]) -> Plan:
        """A plan with runs of its own, in this state. ValueError if the state does not fit them."""
        plan, outputs = self.plan.after(Plan(MS), find_model), np.zeros(OUTPUT_FLOATS)
        _fill([row for part in split_outputs(outputs) for row in part], self.outputs)
        if not np.isfinite(np.hstack(split_outputs(outputs)[1:])).all():
            raise ValueError("the cursor is nowhere")
        for memory, stored in zip(plan.memories, self.memories, strict=True):
            _fill(unpack(memory), stored)
        return replace(plan, resumption=Resumption(self.plan.seq, outputs))


def _fill(arrays: list[Floats], stored: list[bytes]) -> None:
    for array, data in zip(arrays[: len(stored)], stored, strict=True):
        array[: len(data) // 8] = np.frombuffer(data, "<f8")
