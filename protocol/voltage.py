"""Raw samples, as files, the simulator and the front end pass them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Voltage(NamedTuple):
    """Some samples of a stream, with a time for each. `values` × `uv_per_unit` is in µV."""

    t_ns: NDArray[np.int64]
    values: NDArray[Any]  # samples × channels
    uv_per_unit: Any = 1.0  # of all channels, or of each

    def take(self, rows: Any) -> "Voltage":
        """`rows` is a slice, a mask or row numbers."""
        return Voltage(self.t_ns[rows], self.values[rows], self.uv_per_unit)

    def for_kernels(self) -> tuple[NDArray[np.int64], NDArray[Any], NDArray[np.float32]]:
        """The times, samples × channels as int16 or float32, and each channel's µV per unit.

        The kernels are compiled for those two types.
        """
        kind = np.int16 if self.values.dtype == np.int16 else np.float32
        with np.errstate(over="ignore"):
            values = np.require(self.values, kind, ["C", "A", "W"])
        scales = np.full(values.shape[1], self.uv_per_unit, np.float32)
        return np.require(self.t_ns, np.int64, ["C", "A", "W"]), values, scales
