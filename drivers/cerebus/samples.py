"""Finding the selected channels in the packets of a 30 kHz sample group.

A packet holds one int16 for each member of the group, in order of id, and names none of them. It
is padded to a whole 4-byte word, so 95 members take as much room as 96. The members are known from
the device's list of them, from its replies about single channels, or else from a packet whose size
confirms what the config says. While they are unknown, no sample is taken.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.native import Record, Records, address_of, array_at
from ..voltage.state import break_off, next_sample, take_stamped
from .settings import CerebusSettings
from .wire import BANK_CHANNELS, MAX_IN_GROUP

UNHEARD, OUTSIDE, MEMBER = range(3)  # a channel id's membership: unknown, no or yes

_IDS = MAX_CHANNELS + 1
_PADDING_SAMPLES = 30  # zeros in a row, which show that a packet's last slot is padding
_IN_USE = -1  # for `zeros`: the last slot has held a value, so it is a channel

GROUP = np.dtype(
    [
        ("number", "i8"),
        ("channels", "i8"),  # how many are selected
        ("is_stated", "i8"),  # whether the config gives `group_channels`
        ("payload_bytes", "i8"),  # the size that `columns` are right for; 0 while they are unknown
        ("refused_bytes", "i8"),  # the size of the packets that are being refused, or 0
        ("zeros", "i8"),  # in a row, in the last slot of those packets
        ("unusable", "i8"),  # refused packets in all
        ("run_from", "i8"),  # the first column, if the others follow it in order; else -1
        ("uv_per_unit", "f4"),
        ("ids", "i2", (MAX_IN_GROUP,)),  # the selected ones
        ("columns", "i2", (MAX_IN_GROUP,)),  # -1 for a channel that the group lacks
        ("membership", "u1", (_IDS,)),  # by id
        ("expected", "u1", (_IDS,)),  # by id: whether the config takes it for a member
    ],
    align=True,
)

_shorts = array_at(np.int16)


def new_group(settings: CerebusSettings, is_raw: bool) -> Records:
    """Make one GROUP, which stays empty unless the signal is raw."""
    group = np.zeros(1, GROUP)
    if is_raw:
        group["number"] = settings.group
        group["uv_per_unit"] = settings.uv_per_unit
        group["channels"] = len(settings.channels)
        group["ids"][0, : len(settings.channels)] = settings.channels
        group["is_stated"] = settings.group_channels is not None
        group["expected"][0, settings.group_channels or settings.channels] = True
    return group


@kernel
def follow_list(group: Record, fronts: Records, listed: NDArray[Any]) -> None:
    """Take the device's list of the group's uint16 ids, as bytes, in the order of its columns."""
    ids = _shorts(address_of(listed), len(listed) // 2)
    for chid in range(_IDS):
        group.membership[chid] = OUTSIDE
    for chid in ids:
        if 0 < chid < _IDS:
            group.membership[chid] = MEMBER
    changed = False
    for i in range(group.channels):
        column = len(ids) - 1
        while column >= 0 and ids[column] != group.ids[i]:
            column -= 1
        changed |= group.columns[i] != column
        group.columns[i] = column
    _adopt_columns(group, fronts, len(ids), changed)


@kernel
def follow_channel(group: Record, chid: int, is_member: bool) -> None:
    """Take the device's reply about one channel. The next sample has its columns found again."""
    membership = MEMBER if is_member else OUTSIDE
    if 0 < chid < _IDS and group.membership[chid] != membership:
        group.membership[chid] = membership
        group.payload_bytes = group.refused_bytes = 0


@inlined
def take_samples(
    group: Record, fronts: Records, t_ns: int, payload: NDArray[Any], now_ns: int
) -> None:
    """Give the front end the selected channels in µV, with NaN for any that the group lacks.

    `payload` is the bytes of one sample.
    """
    if len(payload) and len(payload) != group.payload_bytes:
        _examine(group, fronts, payload)
    if len(payload) != group.payload_bytes or not len(payload):
        group.unusable += 1
        return
    sample = next_sample(fronts)
    scale = group.uv_per_unit
    values = _shorts(address_of(payload) + 2 * max(group.run_from, 0), len(payload) // 2)
    if group.run_from >= 0:
        for i in range(len(sample)):
            sample[i] = scale * np.float32(values[i])
    else:
        for i in range(len(sample)):
            column = group.columns[i]
            sample[i] = scale * np.float32(values[column]) if column >= 0 else np.nan
    take_stamped(fronts, t_ns, now_ns)


@kernel
def _examine(group: Record, fronts: Records, payload: NDArray[Any]) -> None:
    """Try to find the columns of a packet of unexpected size, if it shows anything new."""
    is_new = len(payload) != group.refused_bytes
    if is_new:
        group.refused_bytes = len(payload)
        group.zeros = 0
    if group.zeros != _IN_USE:
        group.zeros = _IN_USE if payload[-2] or payload[-1] else group.zeros + 1
        is_new |= group.zeros in (_IN_USE, _PADDING_SAMPLES)
    if is_new and _settle_membership(group, len(payload)):
        _rank_columns(group, fronts)


@kernel
def _settle_membership(group: Record, size: int) -> bool:
    """Decide about the ids that the device has said nothing of. False if that would be a guess."""
    highest = 0
    for i in range(group.channels):
        highest = max(highest, group.ids[i])
    members = expected = 0
    unknown = gaps = 0  # up to the highest selected id, where a member moves a selected column
    for chid in range(1, _IDS):
        if group.membership[chid] == MEMBER:
            members += 1
        elif group.membership[chid] == UNHEARD:
            if group.expected[chid]:
                expected += 1
            if chid <= highest:
                unknown += 1
                if not group.expected[chid]:
                    gaps += 1
    if not unknown and _padded(members) == size:
        _assume_members(group, 0, False)
        return True
    count = members + expected
    if _confirms(group, count, size):
        # An odd count has a spare slot, so one of the gaps may be a member. If there is only one
        # gap, every id from 1 on fits as well, and a silent last channel looks like padding.
        is_padding = group.zeros >= _PADDING_SAMPLES and gaps > 1
        if group.is_stated or not gaps or count % 2 == 0 or is_padding:
            _assume_members(group, 0, True)
            return True
    if group.is_stated or gaps:
        return False
    # The selected channels are the first ones, so whole banks after them move no column.
    for chid in range(highest + 1, _IDS):
        if group.membership[chid] == UNHEARD:
            count += 1
        if chid % BANK_CHANNELS == 0 and _confirms(group, count, size):
            _assume_members(group, chid, True)
            return True
    return False


@kernel
def _confirms(group: Record, count: int, size: int) -> bool:
    """Whether the packets have room for just this many channels, and not padding for the last."""
    return _padded(count) == size and (count % 2 == 1 or group.zeros == _IN_USE)


@kernel
def _assume_members(group: Record, up_to: int, with_expected: bool) -> None:
    """Take the unknown ids to be members up to `up_to`, and if asked, the expected ones too."""
    for chid in range(1, _IDS):
        if group.membership[chid] == UNHEARD:
            is_member = chid <= up_to or (with_expected and group.expected[chid] != 0)
            group.membership[chid] = MEMBER if is_member else OUTSIDE


@kernel
def _rank_columns(group: Record, fronts: Records) -> None:
    """Set the columns from a membership that is known for every id."""
    changed = False
    for i in range(group.channels):
        chid = group.ids[i]
        column = _members_below(group, chid) if group.membership[chid] == MEMBER else -1
        changed |= group.columns[i] != column
        group.columns[i] = column
    _adopt_columns(group, fronts, _members_below(group, _IDS), changed)


@kernel
def _members_below(group: Record, chid: int) -> int:
    count = 0
    for lower in range(chid):
        if group.membership[lower] == MEMBER:
            count += 1
    return count


@kernel
def _adopt_columns(group: Record, fronts: Records, members: int, changed: bool) -> None:
    group.payload_bytes = _padded(members)
    group.refused_bytes = 0
    group.run_from = group.columns[0]
    for i in range(group.channels):
        if group.columns[i] != group.columns[0] + i:
            group.run_from = -1
    if changed:
        break_off(fronts, 0)


@kernel
def _padded(channels: int) -> int:
    """Return the bytes that a sample of so many channels takes."""
    return (channels + 1) // 2 * 4
