"""Watching the compiled step at work, for fitting and for reports."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, vector
from ..data import Binned, float_chunks
from ..pipeline.kernels import run_step
from ..pipeline.places import OUT_SIZE, STATE
from ..pipeline.program import Program
from .features import ALIGNMENT, EVIDENCE, INITIAL, MOMENTUM, MOVING, ROTATION


class Trace(NamedTuple):
    state: Floats  # bins
    p_move: Floats  # bins
    momentum: Floats  # bins × planes
    rotation: Floats  # bins × 4


def trace(program: Program, data: Binned) -> Trace:
    """The state and the evidence after each bin of `data`, and zeros where it is not valid.

    The program goes on from its present memory, and does not start again after a break.
    """
    kept = np.zeros((len(data), INITIAL + 1))
    for rows, counts in float_chunks(data.counts):
        _trace_rows(program.addresses, counts, data.valid[rows].copy(), kept[rows])
    momentum, rotation = kept[:, MOMENTUM:ALIGNMENT], kept[:, ROTATION:INITIAL]
    return Trace(kept[:, INITIAL], kept[:, MOVING], momentum, rotation)


@offline_kernel
def _trace_rows(addresses: Any, counts: Floats, valid: NDArray[np.bool_], kept: Floats) -> None:
    cursor, out = np.zeros(MAX_DIMS), np.zeros(OUT_SIZE)
    evidence = vector(addresses[2], EVIDENCE)
    for row in range(len(counts)):
        if valid[row]:
            run_step(addresses, counts[row], cursor, out)
            for k in range(INITIAL):
                kept[row, k] = evidence[k]
            kept[row, INITIAL] = out[STATE]
