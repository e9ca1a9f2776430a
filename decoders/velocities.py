"""A record of what a model decoded beside what was meant, from which its cursor is tuned."""

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from .base import HAND_LAG_MS
from .data import Binned, known_rows
from .intention import labelled, usual_reach
from .pipeline.model import Model
from .pipeline.offline import UNGUARDED, decode
from .pipeline.output import OutputSettings

# A model keeps one of these: the first is from data that it was not fitted on.
HELD_OUT, FITTED = "held_out_velocities", "fitted_velocities"
ROW_NS = 20 * MS

_MOST_ROWS, _SETTLING_S = 6000, 0.5


def velocities(model: Model, data: Binned) -> Floats:
    """Rows of 20 ms: the intended velocity, the decoded one, the reach, and 1 if intent is known.

    That is rows × (2·dims + 2), with velocities in units per second and the reach in units.
    The decoded velocity is the decoder's own, before any gain or smoothing. The reach is the usual
    step between targets, or 0 if there are none.
    """
    data = data.valid_only()
    source = "cursor" if model.meta.options.get("relabel") == "cursor" else "none"
    lead_ms = 0 if source == "cursor" else HAND_LAG_MS
    data = labelled(data, source, model.meta.options.get("target_radius"), lead_ms)
    stop = int(np.flatnonzero(known_rows(data.velocity())).max(initial=0)) + 1
    data = data.take(slice(max(stop - _MOST_ROWS * ROW_NS // data.bin_ns, 0), stop))
    bare = model.tuned(1.0, 0.0)
    decoded = decode(bare, data, OutputSettings(hold_idle=False), UNGUARDED).velocity
    intended = data.velocity()
    known = known_rows(intended) & (np.arange(len(data)) * data.bin_s >= _SETTLING_S)
    rows = np.arange(0, len(data) * data.bin_ns, ROW_NS) // data.bin_ns
    reach = np.full(len(data), usual_reach(data.signals.get("target", intended[:0])))
    return np.column_stack([np.where(known[:, None], intended, 0), decoded, reach, known])[rows]


def with_velocities(model: Model, name: str, record: Floats) -> Model:
    """Keep a record from `velocities` under HELD_OUT or FITTED, in place of any other."""
    arrays = {key: array for key, array in model.arrays.items() if key not in (HELD_OUT, FITTED)}
    return Model(model.meta, arrays | {name: record})
