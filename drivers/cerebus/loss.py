"""Counting lost packets from the device's monitor packets, which say how many it has sent.

A packet may arrive on the other side of the monitor that counts it, so single intervals do not
add up. Only a deficit that outlasts a whole window of monitors is loss.
"""

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Record

NO_SEQUENCE = -1

_WINDOW = 10
_SEQUENCE_MASK = 0xFFFF_FFFF
_LONGEST_GAP = 360_000  # an hour of monitors; more means that the device restarted

LOSS = np.dtype(
    [
        (name, "i8")
        for name in ("lost", "received", "deficit", "least", "most", "monitors", "sequence")
    ]
)


@kernel
def start_over(loss: Record) -> None:
    """Take the next monitor as the baseline."""
    loss.monitors = 0


@kernel
def take_monitor(loss: Record, sent: int, sequence: int) -> None:
    missed = 0 if sequence == NO_SEQUENCE else (sequence - loss.sequence - 1) & _SEQUENCE_MASK
    if not loss.monitors or missed > _LONGEST_GAP:
        loss.deficit = loss.least = loss.most = 0
    elif missed:  # their counts went with them, so this much is all that is certain
        loss.lost += missed + max(sent - loss.received, 0)
    else:
        loss.deficit += sent - loss.received
    loss.received, loss.sequence = 0, sequence
    loss.least, loss.most = min(loss.least, loss.deficit), max(loss.most, loss.deficit)
    loss.monitors += 1
    if loss.monitors % _WINDOW == 0:
        loss.lost += max(loss.least, 0)
        # A lasting surplus is left by a lost monitor, and would hide later loss.
        loss.deficit -= max(loss.least, 0) + min(loss.most, 0)
        loss.least = loss.most = loss.deficit
