"""Where things lie in a step's `out`. Released plugins rely on the first eight places."""

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS

POSITION = 0
VELOCITY = FIRST_DIMS
STATE = 2 * FIRST_DIMS
P_MOVE = 2 * FIRST_DIMS + 1
# The click decoder's, which keeps all of its state here.
P_CLICK, P_IDLE, ABOVE_S, BARRED_S, RELEASED, CLICKED = range(8, 14)
_FURTHER = 14  # then a position and a velocity for each further dimension
MAGNITUDE = _FURTHER + 2 * (MAX_DIMS - FIRST_DIMS)  # of a gated decoder's push; 1 is a full one
# The output stage's: that magnitude smoothed, and then each dimension's velocity.
SMOOTHED_MAGNITUDE = MAGNITUDE + 1
SMOOTHED = MAGNITUDE + 2
P_SLOWER = SMOOTHED + MAX_DIMS  # the click decoder's, of each slower kind of movement
SLOWER_STATES = 2
RECENT_SUMS = P_SLOWER + SLOWER_STATES  # the click decoder's, by which it tells a surge
MAX_SUMS = 17
USUAL_SUMS = RECENT_SUMS + MAX_SUMS
OUT_SIZE = USUAL_SUMS + MAX_SUMS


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
