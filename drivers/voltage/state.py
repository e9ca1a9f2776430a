"""The front end's memory, as its kernels see it.

A *frame* is the samples of one millisecond of the device's clock, and a *tile* is eight
neighbouring channels of one array. The FRONT record holds the addresses of everything else, so
that passing it on with each sample costs one word.
"""

import numpy as np

from spikeloop.core.lanes import WIDTH
from spikeloop.core.native import array_at
from spikeloop.protocol.thresholds import MOST_LAG_MS

LEAST_RATE_HZ, MOST_RATE_HZ = 10_000, 50_000
FRAME = 54  # room for a frame's samples, in the sixes in which regression takes them
SECTIONS = 4
SLOTS = MOST_LAG_MS + 1  # of frames that wait for the backward pass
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
NO_FRONT = np.zeros(0, FRONT)  # in its place, where the signal is not raw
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
                "heard",
                "usual_power",
            )
        ),
        ("last_crossing", "i8", (WIDTH,)),  # in samples
        ("doubted_ns", "i8", (WIDTH,)),
        ("first", "i8"),  # channel
        *((name, "i8") for name in ("lanes", "restarts", "below", "doubted")),  # a bit for each
        ("padding", "i8", (3,)),
    ]
)
ARRAY = np.dtype([(name, "i8") for name in ("first_tile", "tiles", "weights")])

front_at, tiles_at, arrays_at = map(array_at, (FRONT, TILE, ARRAY))
