"""Where things lie in a step's `out`. Released plugins rely on the first eight places."""

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS

POSITION, VELOCITY, STATE, P_MOVE = 0, FIRST_DIMS, 2 * FIRST_DIMS, 2 * FIRST_DIMS + 1
# The click decoder's, which keeps all of its state here.
P_CLICK, P_IDLE, ABOVE_S, BARRED_S, RELEASED, CLICKED = range(8, 14)
_FURTHER = 14  # then a position and a velocity for each further dimension
OUT_SIZE = _FURTHER + 2 * (MAX_DIMS - FIRST_DIMS)


@kernel
def position_at(d: int) -> int:
    """The place of dimension `d`'s position. For the first three, that is `POSITION + d`."""
    return POSITION + d if d < FIRST_DIMS else _FURTHER + 2 * (d - FIRST_DIMS)


@kernel
def velocity_at(d: int) -> int:
    """The place of dimension `d`'s velocity. For the first three, that is `VELOCITY + d`."""
    return VELOCITY + d if d < FIRST_DIMS else _FURTHER + 2 * (d - FIRST_DIMS) + 1


POSITIONS, VELOCITIES = (
    [getattr(place, "py_func", place)(d) for d in range(MAX_DIMS)]
    for place in (position_at, velocity_at)
)
