"""The continuous channels of Blackrock NSx files, such as analogue inputs, beside the spikes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Ints
from .arrays import Array, Piece, regrouped
from .contents import Contents
from .intervals import merged
from .notes import warn
from .nsx_layout import Layout, Run, in_order, read_layout, read_rows, stamped_runs
from .stamps import Epoch, matching

SUFFIXES = tuple(f".ns{number}" for number in range(1, 10))

_KEPT_PERIOD = 30  # faster signals are thinned to 1 kHz
_MOST_SCANNED_BYTES = 512 << 20  # only to learn of pauses

_Placed = tuple[Run, int]  # with the shift of its clock


def beside(nev: Path) -> list[Path]:
    return sorted(
        path
        for path in nev.parent.iterdir()
        if path.stem == nev.stem and path.suffix.lower() in SUFFIXES and path.is_file()
    )


def recorded_beside(nev: Path, epochs: Sequence[Epoch]) -> Ints | None:
    """The times of the blocks in the smallest NSx file of its name that states them.

    Intervals × 2, in ns, shifted as the NEV's `epochs` are.
    """
    for path in sorted(beside(nev), key=lambda path: path.stat().st_size):
        with suppress(InputError):
            layout = read_layout(path)
            if layout.has_times and not (
                layout.is_stamped and path.stat().st_size > _MOST_SCANNED_BYTES
            ):
                placed = _aligned(layout, epochs)[0]
                rows = [(run.start_ns + by, layout.end_ns(run) + by) for run, by in placed]
                slack_ns = np.array([0, round(layout.period_ns)])  # between blocks that follow on
                blocks = merged(np.array(rows, np.int64).reshape(-1, 2) + slack_ns) - slack_ns
                if len(blocks):
                    return np.asarray(blocks)
    return None


def load_nsx(path: Path, epochs: Sequence[Epoch], only_analog: bool = False) -> Contents:
    """Each channel as `ns2.LABEL`. `epochs` are those of the spikes' clock, if known."""
    layout = read_layout(path)
    placed, notes = _aligned(layout, epochs)
    stride = max(1, _KEPT_PERIOD // layout.period)
    shape = (sum(-(-run.rows // stride) for run, _ in placed), 1)

    def column(channel: int | None) -> Array:
        read = partial(_cut, layout, placed, stride, channel)
        return Array(shape, lambda _: regrouped(read()), time_axis=0)

    contents, clock = Contents(), column(None)
    for index, channel in enumerate(layout.channels):
        if only_analog and not channel.is_analog:
            continue
        name = f"{path.suffix[1:].lower()}.{channel.label}"
        name += f"#{index}" if name in contents.arrays else ""
        contents.arrays[name] = Array(shape, column(index).read, 0, clock, channel.unit, notes)
    return contents


def describe_nsx(path: Path) -> dict[str, Any]:
    """What the file holds, whether or not there are spikes to be found in it."""
    layout = read_layout(path)
    runs, epochs, notes = in_order(layout, _runs(layout))
    samples = sum(run.rows for run in runs)
    return {
        "kind": "continuous channels",
        "channels": len(layout.channels),
        "labels": [channel.label for channel in layout.channels],
        "rate_hz": SECOND / layout.period_ns,
        "samples": samples,
        "duration_s": samples * layout.period_ns / SECOND,
        "blocks": len(runs),
        "read_as": notes | ({"clock_resets": len(epochs) - 1} if len(epochs) > 1 else {}),
        "use": "as behaviour: import the .nev beside it, and name channels with --position",
    }


def _runs(layout: Layout) -> list[Run]:
    return stamped_runs(layout, layout.period_ns) if layout.is_stamped else layout.runs


def _aligned(layout: Layout, epochs: Sequence[Epoch]) -> tuple[list[_Placed], dict[str, Any]]:
    """The runs on the spikes' timeline. Without their epochs, only the longest is kept."""
    runs, own, notes = in_order(layout, _runs(layout))
    longest = sorted(own, key=lambda epoch: epoch.start_ns - epoch.end_ns)[:1]
    shared = matching(own, epochs or [epoch._replace(shift_ns=0) for epoch in longest])
    placed = [(run, epoch.shift_ns) for run in runs if (epoch := shared[run.epoch])]
    if lost := sum(run.rows for run in runs) - sum(run.rows for run, _ in placed):
        warn(
            notes,
            f"{lost * layout.period_ns / SECOND:.3g} s of {layout.path.name} are left out, since "
            "no spikes share their clock; check with `info --plot` that the rest lines up",
        )
    return placed, notes


def _cut(layout: Layout, runs: list[_Placed], stride: int, channel: int | None) -> Iterator[Piece]:
    """One channel's values or, for None, the times in ns."""
    for run, shift_ns in runs:
        for t_ns, values in read_rows(layout, run, stride, with_values=channel is not None):
            if channel is None:
                yield t_ns[:, None] + shift_ns
            else:
                gain, zero = layout.channels[channel].gain, layout.channels[channel].zero
                yield values[:, [channel]] * gain + zero
