"""A record of what a model decoded beside what was meant, from which its cursor is tuned."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from .base import HAND_LAG_MS
from .data import Binned, finite_rows
from .intention import labelled, usual_reach
from .pipeline.features import as_inputs
from .pipeline.instance import DecoderInstance
from .pipeline.model import Model
from .pipeline.offline import UNGUARDED, OfflineDecoder
from .pipeline.output import OutputSettings

# A model keeps one of these: the first is from data that it was not fitted on.
HELD_OUT = "held_out_velocities"
FITTED = "fitted_velocities"
ROW_NS = 20 * MS  # the duration of a trace's row

_MAX_ROWS = 6000  # in a trace, from the end of the data
_SETTLING_S = 0.5  # at a trace's start, which counts as unknown while the decoder warms up


class ValidationTrace(NamedTuple):
    """Intended and decoded movement in 20 ms rows. Velocities are rows × dims, in units/s."""

    intended: Floats  # zero where it is not known
    decoded: Floats  # the decoder's own, before any gain, smoothing or gate
    magnitude: Floats | None  # of a gated decoder, in full pushes
    reach: Floats  # the usual step between targets, in units, or 0 if there are none
    known: NDArray[np.bool_]

    @classmethod
    def of(cls, record: Floats) -> Self:
        """Split a record, of rows × (2·dims + 2) and a column more if gated, into the fields."""
        dims = record.shape[1] // 2 - 1
        magnitude = record[:, -3] if record.shape[1] % 2 else None
        intended, decoded = np.hsplit(record[:, : 2 * dims], 2)
        return cls(intended, decoded, magnitude, record[:, -2], record[:, -1] > 0)


def stored_validation_trace(model: Model) -> Floats | None:
    """The record that the model holds, or None if it has no valid one."""
    record = model.arrays.get(HELD_OUT, model.arrays.get(FITTED, np.zeros(0)))
    columns = 2 * model.meta.dims + (3 if model.decoder.gated else 2)
    return record if record.shape[1:] == (columns,) and len(record) > 1 else None


def validation_trace(model: Model, data: Binned) -> Floats:
    """Make the record that `ValidationTrace.of` takes apart, from the end of `data`."""
    data = data.valid_only()
    source = "cursor" if model.meta.options.get("relabel") == "cursor" else "none"
    lead_ms = 0 if source == "cursor" else HAND_LAG_MS
    data = labelled(data, source, model.meta.options.get("target_radius"), lead_ms)
    stop = int(np.flatnonzero(finite_rows(data.velocity())).max(initial=0)) + 1
    data = data.take(slice(max(stop - _MAX_ROWS * ROW_NS // data.bin_ns, 0), stop))
    bare = model.tuned(1.0, 0.0).motion._replace(gated=False)
    never_held = OutputSettings(hold_idle=False, click_threshold=1)
    decoder = OfflineDecoder(bare, DecoderInstance(model), model.meta.center, never_held, UNGUARDED)
    counts = as_inputs(data, model.meta.features, model.arrays).counts
    output = decoder.steps(counts, data.valid, data.after_breaks())
    decoded = [output.velocity, output.magnitude] if model.decoder.gated else [output.velocity]
    intended = data.velocity()
    known = finite_rows(intended) & (np.arange(len(data)) * data.bin_s >= _SETTLING_S)
    reach = usual_reach(data.signals.get("target", intended[:0]))
    intended = np.where(known[:, None], intended, 0)
    moved = _in_rows(np.column_stack([intended, *decoded]), data.bin_ns)
    all_known = _in_rows(known[:, None], data.bin_ns) > 1 - 1e-6
    return np.column_stack([moved, np.full(len(moved), reach), all_known])


def _in_rows(values: NDArray[Any], bin_ns: int) -> Floats:
    """Resample bins to rows, by the mean over each row's time, as a cursor would sum it."""
    bin_edges = np.arange(len(values) + 1) * bin_ns
    row_edges = np.arange(0, bin_edges[-1] + 1, ROW_NS)
    sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    at_edges = np.column_stack([np.interp(row_edges, bin_edges, column) for column in sums.T])
    return np.diff(at_edges, axis=0) * bin_ns / ROW_NS


def with_validation_trace(model: Model, name: str, record: Floats) -> Model:
    """Keep a record from `validation_trace` under HELD_OUT or FITTED, in place of any other."""
    arrays = {key: array for key, array in model.arrays.items() if key not in (HELD_OUT, FITTED)}
    return Model(model.meta, arrays | {name: record})
