"""Stepping a decoder from compiled code, so that no Python call is timed with it."""

import numba

from spikeloop.decoders.pipeline.kernels import run_step


@numba.njit
def run_steps(addresses, counts, cursor, out, passes):
    for _ in range(passes):
        for row in range(len(counts)):
            run_step(addresses, counts[row], cursor, out)
