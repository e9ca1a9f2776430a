"""How `building.py` lays out a network for the compiled step: a table with a row for each layer."""

import numpy as np

# The parameters that come before the layers' own, and the memory that comes before their states.
TABLE, SIZES, INPUT_FLOOR, INPUT_GAIN, INPUT_OFFSET, OUTPUTS, FIRST_PARAM = range(7)
VALUES, FROM_INPUT, FROM_STATE, RESET_STATE, SCRATCH, FIRST_STATE = range(6)
# In SIZES. CLOCK is the number of the memory that counts bins, and LEAD is the first real bin.
LAYERS, WINDOW_SIZE, CLOCK, LEAD = range(4)
# In a row of OUTPUTS, which has out[PLACE] = values[POSITION] · GAIN + OFFSET.
PLACE, POSITION, GAIN, OFFSET = range(4)

COPY_RUNS = -1  # the kind that a PICK or a RECALL becomes, if its positions lie in long runs

LAYER = np.dtype(
    [
        ("kind", "i8"),
        ("source", "i8"),  # the first position that it reads
        ("other", "i8"),  # that of a second source, or for a recurrent layer whether it restarts
        ("rows", "i8"),  # the vectors that it takes in each bin
        ("taken", "i8"),  # the values in each of those
        ("given", "i8"),  # and in each of its results
        ("result", "i8"),  # the first position that it writes
        ("params", "i8"),  # the number of its first parameter
        ("state", "i8"),  # and of its memory
        ("first_bin", "i8"),  # until which it does not run
    ]
)
