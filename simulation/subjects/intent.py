"""What a simulated subject tells its motor cortex."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.native import Floats

PLAIN, CLICK, WIDEST = 4, 4, 7  # the fewest columns, the place of the click, and the most columns


class Intent(NamedTuple):
    """Over consecutive steps. A reacher's rows hold the believed x and y, and their velocities.

    They may go on with the effort to click, and then the velocities of depth and grip.
    """

    first_step: int
    rows: Floats


def stacked(parts: Sequence[Floats]) -> Floats:
    """Columns that a part lacks are zero."""
    width = max(part.shape[1] for part in parts)
    return np.vstack(
        [p if p.shape[1] == width else np.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts]
    )


def intended_velocity(rows: Floats) -> Floats:
    return np.hstack([rows[:, 2:CLICK], rows[:, CLICK + 1 :]])
