"""A first-order low-pass filter. SciPy's would add a second to the start of most commands."""

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.native import Floats


def low_pass(values: Floats, kept: float, delay: int = 0) -> Floats:
    """yₜ = kept · yₜ₋₁ + (1 - kept) · xₜ₋delay, down each column, from rest.

    `values` is x, rows × columns, and y has its shape and units. `delay` is in rows.
    """
    return _filtered(np.array(values, np.float64, order="C"), float(kept), delay)


@offline_kernel
def _filtered(values: Floats, kept: float, delay: int) -> Floats:
    filtered = np.zeros_like(values)
    for row in range(delay, len(values)):
        for column in range(values.shape[1]):
            before = filtered[row - 1, column] if row else 0.0
            filtered[row, column] = kept * before + (1 - kept) * values[row - delay, column]
    return filtered
