"""The compiled parser on its own, with no socket and a made-up host clock."""

import ctypes
import mmap
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import new_doorbell
from spikeloop.drivers.cerebus.packets import new_receiver, take_datagram
from spikeloop.drivers.cerebus.settings import CerebusSettings
from spikeloop.drivers.ring import DOORBELL, EVENT, MARK, ROW, new_ring, peek, release
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.state import NO_FRONT
from support.spoiling import edited, edits

HEADERS = {"3.11": "<IHBB", "4.0": "<QHBH3x", "4.2": "<QHHH2x"}
ROOM = 1 << 16


def guarded_memory():
    """Bytes between two pages that crash the process if they are read."""
    pages = np.frombuffer(mmap.mmap(-1, ROOM + 2 * mmap.PAGESIZE), np.uint8)
    for offset in (0, mmap.PAGESIZE + ROOM):
        guard = ctypes.c_void_p(pages.ctypes.data + offset)
        assert ctypes.CDLL(None).mprotect(guard, mmap.PAGESIZE, 0) == 0
    return pages[mmap.PAGESIZE : -mmap.PAGESIZE]


GUARDED = guarded_memory()


def shorts(values):
    return struct.pack(f"<{len(values)}h{len(values) % 2 * 2}x", *values)


class Parser:
    def __init__(self, version="4.2", **changes):
        table = {"driver": "cerebus", "backend": "listen", "device": "nplay", **changes}
        chosen, fronts = CerebusSettings.model_validate(table), NO_FRONT
        if chosen.signal == "raw":
            self.front_end = FrontEnd(chosen, len(chosen.channels), 30_000)
            self.front_end.tap(True)
            fronts = self.front_end.records
        self.receiver = new_receiver(chosen, fronts)
        self.ring, self._doorbell = new_ring(ROW, 1 << 15), new_doorbell()
        self.ring.cursor[DOORBELL] = self._doorbell.ctypes.data
        self.version, self.ms = version, 0

    def packet(self, chid, kind=0, payload=bytes(16), tick=None):
        tick = 300_000 + 30 * self.ms if tick is None else tick
        return struct.pack(HEADERS[self.version], tick, chid, kind, len(payload) // 4) + payload

    def monitor(self, sent, sequence):
        payload = struct.pack("<2I", sent, sequence)
        return self.packet(0x8000, 1, payload if self.version == "4.2" else payload[:4])

    def listing(self, ids, stated=None):
        length = len(ids) if stated is None else stated
        return self.packet(
            0x8000, 0x30, struct.pack("<II16sII", 1, 6, b"", 1, length) + shorts(ids)
        )

    def reply(self, chid, is_member):
        """What a device sends when a channel joins or leaves the raw group."""
        payload = bytearray(664 if self.version == "4.2" else 660)
        struct.pack_into("<5I", payload, 0, chid, 1, 1, 1, 0x107)
        struct.pack_into("<I", payload, 284 if self.version == "4.2" else 281, 0x40 * is_member)
        return self.packet(0x8000, 0x47, bytes(payload))

    def samples(self, rows):
        """Of the raw group, from this millisecond's start."""
        first = 300_000 + 30 * self.ms
        return [self.packet(0, 6, shorts(row), first + n) for n, row in enumerate(rows)]

    def take(self, *packets, at_end=True):
        """One datagram per millisecond, against the guard page at its end or its start."""
        data = np.frombuffer(b"".join(packets), np.uint8)
        place = GUARDED[ROOM - len(data) :] if at_end else GUARDED[: len(data)]
        place[:] = data
        take_datagram(self.receiver, self.ring, place, SECOND + self.ms * MS)
        self.ms += 1

    def rows(self, kind):
        rows = peek(self.ring)
        release(self.ring, len(rows))
        return rows[rows["kind"] == kind]

    def lost(self):
        return self.receiver.loss["lost"][0]


ANALOG = [{"name": "pedal", "group": 2, "columns": [0, 40]}]


def check_invariants_and_recovery(parser):
    events = parser.rows(EVENT)
    assert ((events["channel"] >= 0) & (events["channel"] < 96) & (events["value"] == 1)).all()
    for _ in range(40):
        parser.take(parser.packet(0x8000, 0, b""), parser.monitor(2, parser.ms))
    parser.rows(EVENT)
    parser.receiver.state["described"] = 0  # the noise may have described a channel
    parser.take(parser.packet(7))
    assert parser.rows(EVENT)["channel"].tolist() == [6]


@settings(max_examples=200)
@given(st.sampled_from(list(HEADERS)), st.lists(st.binary(max_size=200), max_size=8), st.booleans())
def test_arbitrary_bytes_do_no_harm(version, datagrams, at_end):
    parser = Parser(version, analog=ANALOG)
    for data in datagrams:
        parser.take(data, at_end=at_end)
    check_invariants_and_recovery(parser)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("version", HEADERS)
def test_damaged_datagrams_do_no_harm(version, fixed):
    parser = Parser(version, analog=ANALOG, protocol=version if fixed else "auto")
    rng = random.Random(0)
    kinds = [(1, 0), (96, 255), (0x7FFF, 0), (0, 2), (0x8000, 0), (0x8000, 1), (0x8000, 0x40)]
    for round_ in range(10_000):
        packets = [(*rng.choice(kinds), rng.randbytes(4 * rng.randrange(25))) for _ in range(3)]
        data = bytearray().join(parser.packet(*packet) for packet in packets)
        for _ in range(rng.randrange(4)):
            data[rng.randrange(len(data))] = rng.choice([0, 0x7F, 0x80, 0xFF, rng.randrange(256)])
        parser.take(data[: rng.randrange(2 * len(data))], at_end=round_ % 8 > 0)
        if round_ % 1000 == 0:
            assert parser.rows(EVENT)["channel"].max(initial=0) < 96
    assert min(parser.receiver.state[["spikes", "malformed_datagrams"]][0].tolist()) > 500
    check_invariants_and_recovery(parser)


@pytest.mark.parametrize("version", HEADERS)
def test_packets_that_straddle_a_monitor_are_not_loss_but_lost_ones_are(version):
    parser, rng, delayed = Parser(version), np.random.default_rng(0), 0
    for sequence in range(300):
        lost = 4 if sequence == 200 else 0
        overdue, delayed = delayed, rng.integers(1, 6) * (sequence % 3 > 0)
        parser.take(*[parser.packet(1)] * (overdue + 10 - delayed - lost))
        parser.take(parser.monitor(11, sequence))
        assert sequence >= 200 or parser.lost() == 0
    assert parser.lost() == 4


def test_a_lost_monitor_is_counted_and_hides_no_later_loss():
    parser = Parser()
    for sequence in range(100):
        parser.take(*[parser.packet(1)] * (7 if sequence == 60 else 10))
        if sequence != 30:
            parser.take(parser.monitor(11, sequence))
    assert parser.lost() == 1 + 3


def test_a_spike_that_ends_a_long_silence_a_little_early_is_delivered():
    parser = Parser()
    parser.take(parser.packet(1), parser.packet(1))
    parser.ms += 5000
    parser.take(parser.packet(2, tick=300_000 + 30 * (parser.ms + 3)))
    rows = peek(parser.ring)[-2:]
    assert rows["t_ns"].tolist() == [15_001 * MS, 15_004 * MS]  # the watermark, then the spike


def test_time_zero_is_no_anchor():
    parser = Parser("3.11")
    for _ in range(50):
        parser.take(parser.packet(0x8000, 0, b"", tick=0), parser.packet(1, tick=0))
    assert len(parser.rows(MARK)) == 0
    parser.take(parser.packet(1), parser.packet(2))
    assert parser.rows(EVENT)["t_ns"].tolist() == [10 * SECOND + 50 * MS] * 2


def test_a_channel_described_as_digital_is_not_spikes_whatever_its_length():
    parser = Parser("3.11", channels=152)
    serial_input = struct.pack("<5I", 152, 1, 1, 1, 0x403).ljust(660, b"\0")
    parser.take(parser.packet(0x8000, 0x40, serial_input))
    parser.take(parser.packet(152, 0, bytes(64)), parser.packet(1), parser.packet(1))
    assert parser.rows(EVENT)["channel"].tolist() == [0, 0]
    assert len(peek(parser.receiver.inputs)) == 1


def test_a_column_whose_channel_leaves_its_group_is_no_longer_recorded():
    parser = Parser(analog=[{"name": "pedal", "group": 2, "columns": [1]}])
    for ids in ([5, 257], [257, 9], [5, 9], [1, 2, 3, 257]):
        listing = struct.pack(f"<II16sII{len(ids)}H", 1, 2, b"", 30, len(ids), *ids)
        parser.take(parser.packet(0x8000, 0x30, listing), parser.packet(0x8000))
        parser.take(parser.packet(0x8000), parser.packet(0, 2, struct.pack(f"<{len(ids)}h", *ids)))
    assert peek(parser.receiver.analog)["values"][:, 0].tolist() == [257] * 3
    assert parser.receiver.state["unrecorded_analog_samples"][0] == 1


IDS = st.lists(st.integers(1, 12) | st.just(300), min_size=1, max_size=9, unique=True)
MISSING = -32_767  # as the front end's copy of the samples shows it


def check_raw_samples_arrive(parser, listed, selected):
    units = np.random.default_rng(listed).integers(-32_000, 32_000, (3, 30, len(listed)))
    for millisecond in units:
        parser.front_end.take_tapped()
        parser.take(parser.listing(listed), *parser.samples(millisecond))
    by_id = dict(zip(listed, units[-1].T.tolist(), strict=True))
    t_ns, found = parser.front_end.take_tapped()
    assert found.T.tolist() == [by_id.get(id_, [MISSING] * 30) for id_ in selected]
    assert t_ns[0] == 10 * SECOND + (parser.ms - 1) * MS


@settings(max_examples=30)
@given(st.sampled_from(list(HEADERS)), IDS, st.lists(IDS, max_size=3))
def test_raw_samples_follow_their_channels_through_any_lists(version, selected, lists):
    parser = Parser(version, signal="raw", channels=selected, protocol=version)
    for listed in lists:
        check_raw_samples_arrive(parser, listed, selected)


@settings(max_examples=60)
@given(
    st.sampled_from(["4.0", "4.2"]),
    IDS,
    st.lists(
        st.tuples(
            st.none() | IDS | st.just([]),
            st.none() | st.sampled_from([0, 1, 20, 2**31, 2**32 - 1]),
            st.integers(0, 12),
            st.just([]) | edits(st.integers(0, 150)),
        ),
        max_size=4,
    ),
)
def test_no_list_or_raw_packet_is_read_past_its_end(version, selected, datagrams):
    parser = Parser(version, signal="raw", channels=selected, protocol=version)
    for listed, stated, width, changes in datagrams:
        if listed is not None:
            parser.take(edited(parser.listing(listed, stated), changes))
        parser.take(edited(b"".join(parser.samples(np.ones((3, width), int))), changes))
    check_raw_samples_arrive(parser, [*selected[::-1], 99], selected)


def all_but(*gone, last=96):
    return [chid for chid in range(1, last + 1) if chid not in gone]


def ids_heard(parser, members):
    """Each member sends its own id. Returns what each channel last got, or None for no samples."""
    parser.front_end.take_tapped()
    for _ in range(4):
        parser.take(*parser.samples([members] * 30))
    _, found = parser.front_end.take_tapped()
    return found[-1].tolist() if len(found) else None


@pytest.mark.parametrize(
    ("selected", "members", "is_known"),
    [
        (all_but(), all_but(), True),
        (all_but(96), all_but(96), True),
        (all_but(96), all_but(), True),
        (all_but(last=64), all_but(), True),
        (all_but(), all_but(last=128), True),
        (all_but(17, 40), all_but(17, 40), True),
        (all_but(17, 40, 41), all_but(17, 40, 41), True),
        (all_but(17), all_but(17), False),  # the same size as the next
        (all_but(17), all_but(), False),
        (all_but(1), all_but(1), False),
        (all_but(17, 40, 41), all_but(17, 40), False),
        (all_but(17, 40), all_but(17, 40, 41), False),
        (all_but(), all_but(17), False),
        (all_but(last=64), all_but(17), False),
        (all_but(last=64), all_but(17, 40), False),
        (list(range(33, 65)), list(range(33, 129)), False),
    ],
)
def test_with_no_list_the_columns_are_known_or_no_sample_is_taken(selected, members, is_known):
    parser = Parser(signal="raw", channels=selected)
    assert ids_heard(parser, members) == (selected if is_known else None)
    wanted = [chid if chid in members else MISSING for chid in selected]
    parser.take(*(parser.reply(chid, chid in members) for chid in range(1, 65)))
    parser.take(*(parser.reply(chid, chid in members) for chid in range(65, 129)))
    assert ids_heard(parser, members) == wanted
    if MISSING not in wanted:
        stated = Parser(signal="raw", channels=selected, group_channels=members)
        assert ids_heard(stated, members) == selected


@pytest.mark.parametrize("members", [all_but(17), all_but(17, 40), all_but(last=128)])
def test_a_stated_group_that_the_packets_belie_gives_no_samples(members):
    assert ids_heard(Parser(signal="raw", channels=64, group_channels=96), members) is None


@pytest.mark.parametrize("version", HEADERS)
@pytest.mark.parametrize("is_listed", [True, False])
def test_channel_replies_are_followed_and_an_unexplained_change_is_not(version, is_listed):
    parser = Parser(version, signal="raw", channels=64, protocol=version)
    if is_listed:
        parser.take(parser.listing(all_but()))
    assert ids_heard(parser, all_but()) == all_but(last=64)
    assert ids_heard(parser, list(range(33, 97))) is None
    parser.take(parser.reply(17, False))
    assert ids_heard(parser, all_but(17)) == [*range(1, 17), MISSING, *range(18, 65)]
    parser.take(parser.reply(17, True), parser.reply(95, False), parser.reply(96, False))
    assert ids_heard(parser, all_but(95, 96)) == all_but(last=64)
