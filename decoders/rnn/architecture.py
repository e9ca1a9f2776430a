"""What the trainer needs to know of a kind of network."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.native import Floats
from ..base import Arrays

Shapes = dict[str, tuple[int, ...]]

INPUT_LIMIT = 12.0  # in standard deviations: a channel that runs away can push only so hard

# With no bias the MRNN's state stays zero, and so does every gradient but the output bias's.
_BIAS_SPREAD = 0.5


class Architecture(NamedTuple):
    name: str  # of its decoder
    network: str  # in `networks.NETWORKS`
    networks: tuple[str, ...]  # they share out position and velocity, in that order
    shapes: Callable[[Any, int, int], Shapes]  # of one network: (options, channels, outputs)
    constants: Callable[[Any, float], Arrays]  # what is not trained: (options, bin_s)
    position_weight: float = 1.0  # of its squared error, against velocity's
    noise_floors: float = 1.0  # no channel is taken to vary less than this many of `noise_floor`

    def outputs(self, dims: int) -> dict[str, slice]:
        """Each network's columns of the kinematics."""
        width = 2 * dims // len(self.networks)
        return {name: slice(i * width, (i + 1) * width) for i, name in enumerate(self.networks)}


def first_weights(shapes: Shapes, rng: np.random.Generator) -> dict[str, Floats]:
    """Matrices, outputs × inputs, have variance 1 / inputs and the readout is zero.

    That is as in Sussillo et al. (2016). Unlike theirs, the other biases are random.
    """

    def spread(name: str, shape: tuple[int, ...]) -> float:
        if name.startswith("readout"):
            return 0.0
        return _BIAS_SPREAD if len(shape) == 1 else float(shape[1] ** -0.5)

    return {name: rng.normal(0, spread(name, shape), shape) for name, shape in shapes.items()}
