"""The front end's memory, as its kernels see it, and how a driver puts samples there.

A *frame* is the samples of one millisecond of the device's clock, and a *tile* is eight
neighbouring channels of one array. The FRONT record holds the addresses of everything else, so
that passing it on with each sample costs one word.

A driver writes each sample to `next_sample`, and then takes it. The work is done once a frame is
whole, so it does not matter how the samples were chunked.
"""

import numpy as np

from spikeloop.core.compiled import kernel, pasted
from spikeloop.core.lanes import WIDTH
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Records, address_of, array_at, call_address, floats32_at
from spikeloop.protocol.signals import MAX_BRIDGED
from spikeloop.protocol.thresholds import MAX_LAG_MS
from ..stamps import LATEST_NS

MAX_RATE_HZ = 50_000
FRAME = 54  # room for a frame's samples, in the sixes in which regression takes them
SECTIONS = 4  # second-order sections of the band-pass filter
SLOTS = MAX_LAG_MS + 1  # room for the frames that wait for the backward pass
COUNTERS = ("samples", "lost_samples", "gaps", "blanked_channel_ms")
NONE, AVERAGE, REGRESSION = range(3)

FRONT = np.dtype(
    [
        ("feedback", "f4", (2 * SECTIONS * WIDTH,)),  # -a1 and -a2 of each section, in each lane
        ("common", "f4", (64,)),  # an array's average in each sample
        ("sums", "f4", (FRAME * WIDTH,)),
        *((name, "f4") for name in ("gain", "saturation_uv", "tap_per_uv")),
        *(
            (name, "i8")
            for name in (
                *("channels", "stride", "tiles", "arrays", "reference", "period_ns"),
                *("lag", "settling", "dead_samples"),  # the first two in frames
                *("bank_floats", "fewest_heard"),
                *("taken", "frame_end_ns", "expected_ns", "strays", "arrived_ns", "broken"),
                *("frames", "emitted_samples", "blind_frames", "busy_ns"),
                *("tapping", "tap_rows", "untapped_samples"),
                *COUNTERS,
                *("process_at", "cursor_at", "rows_at", "rows"),
                *("samples_at", "tiles_at", "arrays_at", "filtered_at", "weights_at", "power_at"),
                *("tap_at", "tap_stamps_at"),
            )
        ),
        ("words", "i8", (3,)),  # shared with Python: see below
        ("onsets", "i8", (FRAME + 1,)),  # of one tile: a sample's number, and a bit for each lane
        ("stamps", "i8", (FRAME,)),  # of the samples taken so far
        ("slot_stamps", "i8", (SLOTS, FRAME)),
        ("slot_samples", "i8", (SLOTS,)),
        ("slot_end_ns", "i8", (SLOTS,)),
    ],
    align=True,
)
NO_FRONT = np.zeros(0, FRONT)  # stands for the front end where the signal is not raw
# Python fills the bank of thresholds that is not in use, and then counts BANKS up.
BANKS, TAP_HEAD, TAP_TAIL = range(3)

TILE = np.dtype(
    [
        ("memory", "f4", (2 * SECTIONS * WIDTH,)),  # of the filter
        ("levels_uv", "f4", (2 * WIDTH,)),  # in two banks
        ("used", "f4", (2 * WIDTH,)),
        *(
            (name, "f4", (WIDTH,))
            for name in (
                "present",  # 0 in the lanes beyond the array's end
                "last_uv",
                "repeats",  # how often that has come in a row
                "quiet",  # frames for which the channel stays blanked
                "heard",  # 1 in the lanes that are present and not blanked
                "usual_power",  # the baseline that replaces a blanked channel's power
            )
        ),
        ("last_crossing", "i8", (WIDTH,)),  # in samples
        ("doubted_ns", "i8", (WIDTH,)),  # of a crossing that the next frame must confirm
        ("first", "i8"),  # channel
        *((name, "i8") for name in ("lanes", "restarts", "below", "doubted")),  # a bit for each
        ("padding", "i8", (3,)),
    ]
)
ARRAY = np.dtype([(name, "i8") for name in ("first_tile", "tiles", "weights")])

front_at = array_at(FRONT)
tiles_at = array_at(TILE)
arrays_at = array_at(ARRAY)

_ROUNDING_NS = 3  # a stamp may fall this far short of the frame that it begins
_UNTIL_VALID = 1 << 30  # for `blind_frames`: no watermark until a frame has enough valid channels
_SMOOTHING_SAMPLES = 16  # jitter in the stamps is averaged over this many
_FAR_NS = 100 * MS  # after a larger step, the watermark waits for a valid frame
_MAX_LOSS_NS = 10 * SECOND  # a longer step is a new clock


@pasted
def next_sample(fronts: Records) -> Floats:
    """Return room for the next sample: a value in µV for each channel, or NaN if missing."""
    front = fronts[0]
    address = front.samples_at + 4 * front.taken * front.stride
    return floats32_at(address, front.channels)  # type: ignore[no-any-return]


@kernel
def take_sample(fronts: Records, t_ns: int, arrived_ns: int) -> None:
    """Take a sample that follows straight on from the last, and process the frame once whole."""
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
    """Take a sample whose stamp shows whether any were lost. A lone outlier stamp is a glitch."""
    front = fronts[0]
    error_ns = t_ns - front.expected_ns
    valid = 0 <= t_ns < LATEST_NS
    if valid and not front.samples:
        front.expected_ns = t_ns
        error_ns = 0
    if valid and 4 * abs(error_ns) < 3 * front.period_ns:
        front.strays = 0
        front.expected_ns += front.period_ns + error_ns // _SMOOTHING_SAMPLES
        take_sample(fronts, t_ns, arrived_ns)
    elif front.samples and not front.strays:
        front.strays = 1
        front.expected_ns += front.period_ns
        take_sample(fronts, front.expected_ns - front.period_ns, arrived_ns)
    elif valid and 0 < 2 * error_ns < (2 * MAX_BRIDGED + 1) * front.period_ns:
        _bridge(fronts, t_ns, arrived_ns)
    elif valid:
        break_off(fronts, error_ns)
        front.expected_ns = t_ns + front.period_ns


@kernel
def _bridge(fronts: Records, t_ns: int, arrived_ns: int) -> None:
    """Take a sample, and repeat it for the few that are absent, so that the filters run on."""
    front = fronts[0]
    absent = (t_ns - front.expected_ns + front.period_ns // 2) // front.period_ns
    for early in range(absent, 0, -1):
        sample = next_sample(fronts)
        take_sample(fronts, t_ns - early * front.period_ns, arrived_ns)
        copy = next_sample(fronts)
        for channel in range(len(copy)):
            copy[channel] = sample[channel]
    take_sample(fronts, t_ns, arrived_ns)
    front.samples -= absent
    front.lost_samples += absent
    front.strays = 0
    front.expected_ns = t_ns + front.period_ns


@kernel
def break_off(fronts: Records, skipped_ns: int) -> None:
    """Drop the open frame and start the filters afresh, since the next sample does not follow."""
    front = fronts[0]
    front.gaps += not front.broken
    if 0 < skipped_ns < _MAX_LOSS_NS:
        front.lost_samples += (skipped_ns + front.period_ns // 2) // front.period_ns
    if abs(skipped_ns) > _FAR_NS:
        front.blind_frames = _UNTIL_VALID
    front.taken = front.frames = front.frame_end_ns = 0
    front.broken = True
