"""What a driver does with each sample: write it to `next_sample`, then take it.

The work is done once a frame is whole, so it does not matter how the samples were chunked.
"""

from spikeloop.core.compiled import kernel, pasted
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Records, address_of, call_address, floats32_at
from ..stamps import LATEST_NS
from .state import FRAME

_ROUNDING_NS = 3  # by which a stamp may fall short of the frame that it begins
_UNTIL_HEARD = 1 << 30  # for `blind_frames`: no watermark until a frame has been heard
_FOLLOWING = 16  # samples, over which jitter in the stamps is averaged
_FAR_NS = 100 * MS
_LONGEST_LOSS_NS = 10 * SECOND  # a longer step is a new clock


@pasted
def next_sample(fronts: Records) -> Floats:
    """Room for a value in µV for each channel. NaN is missing."""
    front = fronts[0]
    place = front.samples_at + 4 * front.taken * front.stride
    return floats32_at(place, front.channels)  # type: ignore[no-any-return]


@kernel
def take_sample(fronts: Records, t_ns: int, arrived_ns: int) -> None:
    """One that follows straight on from the last."""
    front = fronts[0]
    if not front.taken:
        own_end_ns = ((t_ns + _ROUNDING_NS) // MS + 1) * MS
        front.frame_end_ns = max(own_end_ns, front.frame_end_ns + MS)
    front.stamps[front.taken] = t_ns
    front.taken += 1
    front.samples += 1
    if t_ns + front.period_ns + _ROUNDING_NS >= front.frame_end_ns or front.taken == FRAME:
        front.arrived_ns = arrived_ns
        call_address(front.process_at, (address_of(fronts),))
        front.taken = 0


@kernel
def take_stamped(fronts: Records, t_ns: int, arrived_ns: int) -> None:
    """One whose stamp shows whether samples were lost. A lone stray stamp is a glitch."""
    front = fronts[0]
    error_ns, sound = t_ns - front.expected_ns, 0 <= t_ns < LATEST_NS
    if sound and not front.samples:
        front.expected_ns, error_ns = t_ns, 0
    if sound and 4 * abs(error_ns) < 3 * front.period_ns:
        front.strays = 0
        front.expected_ns += front.period_ns + error_ns // _FOLLOWING
        take_sample(fronts, t_ns, arrived_ns)
    elif front.samples and not front.strays:
        front.strays = 1
        front.expected_ns += front.period_ns
        take_sample(fronts, front.expected_ns - front.period_ns, arrived_ns)
    elif sound:
        break_off(fronts, error_ns)
        front.expected_ns = t_ns + front.period_ns


@kernel
def break_off(fronts: Records, skipped_ns: int) -> None:
    """Drop the open frame and start the filters afresh, since the next sample does not follow."""
    front = fronts[0]
    front.gaps += not front.broken
    if 0 < skipped_ns < _LONGEST_LOSS_NS:
        front.lost_samples += (skipped_ns + front.period_ns // 2) // front.period_ns
    if abs(skipped_ns) > _FAR_NS:
        front.blind_frames = _UNTIL_HEARD
    front.taken = front.frames = front.frame_end_ns = 0
    front.broken = True
