"""Decoding an array of bins with the very step and output stage that the daemon runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Record
from ..data import Binned, float_chunks
from .model import Model
from .output import OutputSettings, is_sound, make_stage, move_cursor
from .program import OUT_SIZE, run_step


class Decoded(NamedTuple):
    position: Floats
    velocity: Floats


def decode(model: Model, data: Binned, settings: OutputSettings | None = None) -> Decoded:
    model.check_channels(data.channels, "the recording")
    program, dims = model.program(), model.meta.dims
    stage = make_stage(model, settings or OutputSettings())
    cursor = np.zeros((2, MAX_DIMS))
    cursor[0, :dims] = model.meta.center
    track = np.zeros((len(data), 2, MAX_DIMS))
    decoded = np.zeros(OUT_SIZE)
    for rows, counts in float_chunks(data.counts):
        valid = data.valid[rows].copy()
        _decode_rows(program.addresses, stage, counts, valid, decoded, cursor, track[rows])
    return Decoded(track[:, 0, :dims], track[:, 1, :dims])


class Decoding:
    """One bin at a time, for a closed loop. For assist alone, `model` is a bin width in ns."""

    def __init__(
        self, model: Model | int, settings: OutputSettings, start: Sequence[float]
    ) -> None:
        self._program = model.program() if isinstance(model, Model) else None
        self._addresses = self._program.addresses if self._program else (0, 0, 0)
        self._stage = make_stage(model, settings, start)
        self._decoded, self._valid = np.zeros(OUT_SIZE), np.ones(1, bool)
        self._cursor, self._track = np.zeros((2, MAX_DIMS)), np.zeros((1, 2, MAX_DIMS))
        self._position = self._cursor[0, : len(start)]
        self._target = self._stage["target"][: len(start)]
        self._position[:] = start

    def step(self, counts: Floats, target: Sequence[float]) -> list[float]:
        """The cursor after a bin with these float64 counts. Assist leads to `target`."""
        self._target[:] = target
        state = self._decoded, self._cursor, self._track
        _decode_rows(self._addresses, self._stage, counts[None], self._valid, *state)
        return list(self._position.tolist())

    def steps(self, counts: Floats) -> Decoded:
        """The output in each of these bins."""
        track, dims = np.zeros((len(counts), 2, MAX_DIMS)), len(self._position)
        valid, state = np.ones(len(counts), bool), (self._decoded, self._cursor, track)
        _decode_rows(self._addresses, self._stage, counts, valid, *state)
        return Decoded(track[:, 0, :dims], track[:, 1, :dims])


@offline_kernel
def _decode_rows(
    addresses: Any,
    stage: Record,
    counts: Floats,
    valid: NDArray[np.bool_],
    decoded: Floats,
    cursor: Floats,
    track: Floats,
) -> None:
    pos, vel = cursor[0], cursor[1]
    for row in range(len(counts)):
        # As in the daemon, a fault stops the decoder.
        if addresses[0] and valid[row] and is_sound(decoded):
            run_step(addresses, counts[row], pos, decoded)
        if valid[row] and is_sound(decoded):
            move_cursor(stage, decoded, pos, vel)
        else:
            vel[:] = 0.0
        for d in range(MAX_DIMS):
            track[row, 0, d], track[row, 1, d] = pos[d], vel[d]
