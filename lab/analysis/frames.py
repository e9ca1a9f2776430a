"""How long commands took to reach the subject's screen."""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Records
from spikeloop.protocol.recording import Samples


def frame_delays_ms(commands: Records, drawn: Sequence[Samples]) -> Floats:
    """A delay for each drawn frame whose command is known, from that command's send.

    `commands` are COMMAND records in order of `seq`. `drawn` is the signal `drawn_seq`.
    """
    if not drawn or not len(commands):
        return np.zeros(0)
    t_ns, seq = np.hstack([s.t_ns for s in drawn]), np.hstack([s.values[:, 0] for s in drawn])
    shown = commands[np.minimum(np.searchsorted(commands["seq"], seq), len(commands) - 1)]
    return np.asarray((t_ns - shown["end_ns"] - shown["delay_ns"])[shown["seq"] == seq] / MS)
