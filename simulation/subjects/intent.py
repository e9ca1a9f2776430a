"""What a simulated subject tells its motor cortex."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.native import Floats

PLAIN, CLICK, WIDEST = 4, 4, 7  # the fewest columns, the place of the click, and the most columns


class Intent(NamedTuple):
    """Over consecutive steps of 5 ms. `rows` is steps × 4 to 7.

    A reacher's hold the believed x and y in cm, and the intended velocity in cm/s. They may go on
    with the effort to click, from 0 to 1, and then the velocities of depth and grip. For a
    cyclist's, see `Cyclist.watch`.
    """

    first_step: int
    rows: Floats


def stacked(parts: Sequence[Floats]) -> Floats:
    """Parts of steps × columns, one after another. Columns that a part lacks are zero."""
    width = max(part.shape[1] for part in parts)
    return np.vstack(
        [p if p.shape[1] == width else np.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts]
    )


def intended_velocity(rows: Floats) -> Floats:
    """From a reacher's rows: steps × 2, or × 4 with depth and grip, in cm/s."""
    return np.hstack([rows[:, 2:CLICK], rows[:, CLICK + 1 :]])
