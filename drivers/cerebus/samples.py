"""Finding the selected channels in the packets of a 30 kHz sample group."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.native import Record, Records, address_of, array_at
from ..voltage.intake import break_off, next_sample, take_stamped
from .settings import CerebusSettings
from .wire import MOST_IN_GROUP

GROUP = np.dtype(
    [
        *((name, "i8") for name in ("number", "channels", "listed", "payload_bytes", "unusable")),
        ("run_from", "i8"),  # the first column, if the others follow it in order; else -1
        ("uv_per_unit", "f4"),
        ("ids", "i2", (MOST_IN_GROUP,)),
        ("columns", "i2", (MOST_IN_GROUP,)),  # -1 for a channel that the group lacks
    ],
    align=True,
)

_shorts = array_at(np.int16)


def new_group(settings: CerebusSettings, is_raw: bool) -> Records:
    """One GROUP, which stays empty unless the signal is raw."""
    group = np.zeros(1, GROUP)
    if is_raw:
        group["number"], group["uv_per_unit"] = settings.group, settings.uv_per_unit
        group["channels"] = len(settings.channels)
        group["ids"][0, : len(settings.channels)] = settings.channels
    return group


@kernel
def follow_list(group: Record, fronts: Records, listed: NDArray[Any]) -> None:
    """Take the device's list of the group's uint16 ids, as bytes, in the order of its columns."""
    ids, changed = _shorts(address_of(listed), len(listed) // 2), False
    for i in range(group.channels):
        column = len(ids) - 1
        while column >= 0 and ids[column] != group.ids[i]:
            column -= 1
        changed, group.columns[i] = changed or group.columns[i] != column, column
    group.listed, group.payload_bytes = True, (len(ids) + 1) // 2 * 4
    _note_columns(group, fronts, changed)


@kernel
def _assume_columns(group: Record, fronts: Records, payload_bytes: int) -> None:
    """With no list: every id from 1 on if there is room for that, or else just those selected."""
    highest = 0
    for i in range(group.channels):
        highest = max(highest, group.ids[i])
    from_one = 2 * highest <= payload_bytes
    if from_one or (group.channels + 1) // 2 * 4 == payload_bytes:
        for i in range(group.channels):
            rank = 0
            for other in range(group.channels):
                rank += group.ids[other] < group.ids[i]
            group.columns[i] = group.ids[i] - 1 if from_one else rank
        group.payload_bytes = payload_bytes
        _note_columns(group, fronts, True)


@kernel
def _note_columns(group: Record, fronts: Records, changed: bool) -> None:
    group.run_from = group.columns[0]
    for i in range(group.channels):
        if group.columns[i] != group.columns[0] + i:
            group.run_from = -1
    if changed:
        break_off(fronts, 0)


@inlined
def take_samples(
    group: Record, fronts: Records, t_ns: int, payload: NDArray[Any], now_ns: int
) -> None:
    """`payload` is the bytes of one sample: an int16 for each channel of the group.

    The front end gets the selected channels in µV, with NaN for any that the group lacks.
    """
    if len(payload) != group.payload_bytes and not group.listed:
        _assume_columns(group, fronts, len(payload))
    if len(payload) != group.payload_bytes or not len(payload):
        group.unusable += 1
        return
    sample, scale = next_sample(fronts), group.uv_per_unit
    values = _shorts(address_of(payload) + 2 * max(group.run_from, 0), len(payload) // 2)
    if group.run_from >= 0:
        for i in range(len(sample)):
            sample[i] = scale * np.float32(values[i])
    else:
        for i in range(len(sample)):
            column = group.columns[i]
            sample[i] = scale * np.float32(values[column]) if column >= 0 else np.nan
    take_stamped(fronts, t_ns, now_ns)
