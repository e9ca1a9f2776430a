"""A record of what a model decoded beside what was meant, from which its cursor is tuned."""

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from .base import HAND_LAG_MS
from .data import Binned, known_rows
from .intention import relabel, usual_reach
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
    data = data.take(slice(-(_MOST_ROWS * ROW_NS // data.bin_ns), None))
    decoded = decode(
        model.tuned(1.0, 0.0), data, OutputSettings(hold_idle=False), UNGUARDED
    ).velocity
    source = model.meta.options.get("relabel")
    if source == "cursor" or not {"position", "velocity"} & set(data.signals):
        data = relabel(data, "cursor", model.meta.options.get("target_radius"))
    else:
        data = data.leading(HAND_LAG_MS)
    intended = data.velocity()
    known = known_rows(intended) & (np.arange(len(data)) * data.bin_s >= _SETTLING_S)
    rows = np.arange(0, len(data) * data.bin_ns, ROW_NS) // data.bin_ns
    reach = np.full(len(data), usual_reach(data.signals.get("target", intended[:0])))
    return np.column_stack([np.where(known[:, None], intended, 0), decoded, reach, known])[rows]


def keeping(model: Model, name: str, judged: Model, data: Binned) -> Model:
    """`model` with the velocities of `judged` on `data`, in place of any that it had."""
    if model.decoder.locomotion:
        return model
    try:
        record = velocities(judged, data)
    # A cursor with no targets, for which `tune` asks for a recording, or a plugin that will not
    # build, which its trial reports.
    except (InputError, KeyError, ValueError):
        return model
    arrays = {key: array for key, array in model.arrays.items() if key not in (HELD_OUT, FITTED)}
    return Model(model.meta, arrays | {name: record})
