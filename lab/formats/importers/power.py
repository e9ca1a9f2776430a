"""Float features that came ready-made, such as band power or z-scored rates. None is rounded."""

from collections.abc import Iterator

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_BIN_MS, MS
from spikeloop.protocol.names import BOTH, CROSSINGS
from spikeloop.protocol.signals import Crossings, Power
from ...options import ImportOptions
from .arrays import Array
from .contents import Contents
from .grid import typical_step
from .timeline import Spikes


def power_pieces(
    values: Array, starts_ns: Array, width_ns: int
) -> Iterator[tuple[Power, Crossings]]:
    """`values` is rows × channels, in any unit, and `starts_ns` is rows × 1.

    A row that is not later than all before it is left out.
    """
    latest_ns = np.array([-1])
    for t_ns, piece in zip(starts_ns.pieces(), values.pieces(), strict=True):
        latest_ns = np.maximum.accumulate(np.append(latest_ns[-1], t_ns))
        yield Power.of(t_ns[:, 0], width_ns, piece).take(np.diff(latest_ns) > 0), Crossings.of()


def add_power(contents: Contents, spikes: Spikes, hints: ImportOptions) -> None:
    """Beside the spikes. An array that is only named like power is left alone unless it fits."""
    if hints.power == "none" or spikes.features != CROSSINGS:
        return
    names = [hints.power] if hints.power else contents.named_like("power")
    fitting = [
        (name, found)
        for name in names
        if (hints.power or len(getattr(contents.arrays.get(name), "shape", ())) == 2)
        and (found := _timed(contents.matrix(name, "power"), spikes))
    ]
    if len(fitting) == 1:
        ((name, (values, starts_ns, width_ns)),) = fitting
        spikes.features, spikes.read_as["power"] = BOTH, name
        spikes.power = lambda: power_pieces(values, starts_ns, width_ns)
    elif hints.power:
        raise InputError(
            f"{contents.listing(names)} does not have the spikes' {spikes.channels} channels and "
            "their bins, or times of its own; correct it, or pass --counts none to take it alone"
        )


def _timed(stored: Array, spikes: Spikes) -> tuple[Array, Array, int] | None:
    """With time first, and its rows' starts and width."""
    bins, width_ns = spikes.bin_centers, spikes.resolution_ns
    if bins is not None:
        first = int(spikes.read_as.get("time_axis", 0))
        for values in (stored.along(first), stored.along(1 - first)):
            if values.shape == (len(bins), spikes.channels):
                return values, bins.map(lambda t_ns: t_ns - width_ns // 2), width_ns
    if stored.clock is not None and len(stored) > 1 and stored.shape[1] == spikes.channels:
        step_ns = round(typical_step(stored.clock), -3)
        if 0 < step_ns <= MAX_BIN_MS * MS:
            return (
                stored,
                stored.clock.map(lambda t_ns: (spikes.place(t_ns) + 500) // 1000 * 1000),
                int(step_ns),
            )
    return None
