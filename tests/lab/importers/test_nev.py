import gc
import struct

import numpy as np
import pytest
from neo.rawio import BlackrockRawIO

from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.lab.importers import write_session
from spikeloop.lab.importers.load import nev
from support.known import (
    CHANNEL,
    SPIKES,
    T_NS,
    binned,
    opened,
    read_as,
    refusal,
    signal_of,
    spikes_of,
)
from support.writers import nev_bytes, nsx_bytes

TICKS, IDS = T_NS * 3 // 100_000, CHANNEL + 1
EPOCH_NS = 1_700_000_000 * 10**9
PTP = {"version": (3, 0), "clock_hz": 10**9, "size": 108}
RAMP = np.column_stack([np.arange(6000), -np.arange(6000)])


@pytest.fixture(params=[None, 104 * 7], ids=["one window", "many windows"])
def write(request, tmp_path, monkeypatch):
    if request.param:
        monkeypatch.setattr(nev, "_WINDOW_BYTES", request.param)

    def write(*columns, name="a.nev", **header):
        (tmp_path / name).write_bytes(nev_bytes(*columns, **header))
        return tmp_path / name

    return write


def neo_reader(path):
    reader = BlackrockRawIO(str(path.with_suffix("")))
    reader.parse_header()
    return reader


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [(2, 1), (2, 2), (2, 3), (3, 0)])
def test_every_version_gives_the_known_spikes_and_agrees_with_neo(write, version):
    path = write(TICKS, IDS, IDS % 3, version=version, size=108 if version[0] == 3 else 104)
    reader = neo_reader(path)
    by_neo = sorted(
        (int(tick) * 100_000 // 3, int(unit["name"][2:].split("#")[0]) - 1)
        for index, unit in enumerate(reader.header["spike_channels"])
        for tick in reader.get_spike_timestamps(0, 0, index)
    )
    assert spikes_of(opened(path)) == by_neo == SPIKES


def test_a_ptp_clock_keeps_every_nanosecond_and_ignores_a_leading_zero(write):
    stamps = np.append(0, EPOCH_NS + T_NS + 1)
    recording = opened(write(stamps, np.append(1, IDS), name="A.NEV", **PTP))
    assert spikes_of(recording) == [(t_ns + 1, channel) for t_ns, channel in SPIKES]
    assert recording.info.origin["read_as"]["time_zero_s"] == EPOCH_NS // 10**9


def test_small_inversions_lose_nothing_and_make_no_break(write):
    order = np.arange(len(TICKS))
    order[10:-2:20], order[11:-1:20] = order[11:-1:20].copy(), order[10:-2:20].copy()
    path = write(TICKS[order], IDS[order])
    assert spikes_of(opened(path)) == SPIKES
    assert not binned(path).segment.any()


def test_a_clock_reset_continues_after_a_gap(write):
    path = write(np.tile(TICKS, 2), np.tile(IDS, 2))
    later = [(t_ns + 7 * 10**9, channel) for t_ns, channel in SPIKES]
    assert spikes_of(opened(path)) == SPIKES + later
    data = binned(path)
    assert not data.valid[300:350].any()
    assert data.segment[0] != data.segment[-1]
    assert read_as(path)["clock_resets"] == 1


def test_a_pause_is_missing_time_and_not_silence(write, tmp_path):
    path = write(np.append(TICKS, TICKS + 30_000 * 60), np.tile(IDS, 2))
    write_session(opened(path), tmp_path / "a.mcap")
    data = binned(tmp_path / "a.mcap")
    assert data.valid[:299].all()
    assert data.valid[3001:-1].all()
    assert not data.valid[300:3000].any()
    assert describe_recording(opened(tmp_path / "a.mcap"))["missing_s"] == []


def test_a_wrap_of_the_tick_counter_is_no_reset(write):
    start = 143_163 * 30_000
    recording = opened(write((TICKS + start) % 2**32, IDS))
    assert spikes_of(recording) == SPIKES
    assert "clock_resets" not in recording.info.origin["read_as"]


@pytest.mark.parametrize("wild", [0, 4_000_000_000])
def test_one_wild_time_costs_one_spike(write, wild):
    recording = opened(write(np.insert(TICKS, 1500, wild), np.insert(IDS, 1500, 1)))
    assert spikes_of(recording) == SPIKES
    assert recording.info.origin["read_as"]["left_out"] == {"wild_times": 1}


def test_other_packets_noise_and_a_cut_end_are_not_spikes(write):
    stamps = np.append(TICKS, [TICKS[-1], 5, 0xFFFFFFFF, TICKS[-1], TICKS[-1]])
    units = np.append(np.zeros(len(TICKS)), [0, 0, 0, 255, 0])
    path = write(stamps, np.append(IDS, [0, 0xFFFF, 3, 3, 3]), units)
    path.write_bytes(path.read_bytes()[:-50])
    assert spikes_of(opened(path)) == SPIKES
    assert read_as(path)["cut_last_packet"]


def test_channels_come_from_the_header_the_spikes_or_the_user(write):
    assert opened(write(TICKS, IDS, electrodes=144)).info.channels == 144
    assert opened(write([1], [256], version=(2, 2))).info.channels == 256
    kept = opened(write(TICKS, IDS), channels=4)
    assert spikes_of(kept) == [spike for spike in SPIKES if spike[1] < 4]


def test_a_file_without_spikes_says_so(write):
    description = describe_recording(opened(write([], [])))
    assert (description["channels"], description["events"]) == (16, 0)
    assert "no spikes" in description["read_as"]["note"]


@pytest.mark.parametrize(
    ("offset", "value", "cause"),
    [
        (12, 2**32 - 1, "bytes of header"),
        (16, 0, "packets of 0 bytes"),
        (16, 2**31, "packets of"),
        (20, 0, "clock of 0 Hz"),
        (332, 2**32 - 1, "extended headers"),
        (8, 9, "NEV 9.0"),
    ],
)
def test_an_absurd_header_is_refused(tmp_path, offset, value, cause):
    data = bytearray(nev_bytes(TICKS, IDS))
    struct.pack_into("<I", data, offset, value)
    (tmp_path / "a.nev").write_bytes(data)
    assert cause in refusal(tmp_path / "a.nev")


def test_limits_on_channels_and_duration(write):
    assert "limit of 4096" in refusal(write([1, 2], [1, 5121]))
    stamps = np.append(T_NS, T_NS + 10**15) + EPOCH_NS
    assert "limit of 72" in refusal(write(stamps, np.tile(IDS, 2), **PTP))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [(2, 3), (3, 0)])
def test_behavior_beside_it_agrees_with_neo(tmp_path, version):
    path = tmp_path / "a.nev"
    path.write_bytes(nev_bytes(TICKS, IDS, version=version, size=108 if version[0] == 3 else 104))
    path.with_suffix(".ns2").write_bytes(
        nsx_bytes([(0, RAMP)], ["ainp1", "ainp2"], version=version)
    )
    assert "ns2.ainp1 (6000 × 1)" in str(read_as(path))
    t_ns, values = signal_of(opened(path, position="ainp1,ainp2"), "position")
    reader = neo_reader(path)
    by_neo = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(), "float64")
    del reader
    gc.collect()  # neo leaves the file open; its warning belongs to this test
    np.testing.assert_array_equal(values, by_neo)
    np.testing.assert_array_equal(t_ns, np.arange(6000) * 10**6)


def test_behavior_follows_a_reset_and_drops_a_false_start(write):
    path = write(np.tile(TICKS, 2), np.tile(IDS, 2))
    packets = [(9000, RAMP[:50]), (0, RAMP), (0, RAMP + 4)]
    path.with_suffix(".NS2").write_bytes(nsx_bytes(packets, ["x", "y"]))
    t_ns, values = signal_of(opened(path), "position")
    np.testing.assert_array_equal(t_ns // 10**6, np.append(np.arange(6000), np.arange(7000, 13000)))
    np.testing.assert_array_equal(values * 4, np.vstack([RAMP, RAMP + 4]))


def test_behavior_with_ptp_stamps_or_the_oldest_header(write):
    path = write(EPOCH_NS + T_NS, IDS, **PTP)
    packets = [(EPOCH_NS + row * 1_000_001, RAMP[row : row + 1]) for row in range(500)]
    data = nsx_bytes(packets, ["x", "y"], version=(3, 0), clock_hz=10**9)
    path.with_suffix(".ns2").write_bytes(data)
    t_ns, values = signal_of(opened(path), "position")
    np.testing.assert_array_equal(t_ns, np.arange(500) * 1_000_001)
    np.testing.assert_array_equal(values * 4, RAMP[:500])

    path = write(TICKS, IDS, name="old.nev", version=(2, 1))
    path.with_suffix(".ns5").write_bytes(nsx_bytes([(0, RAMP)], "ab", version=(2, 1), period=1))
    values = signal_of(opened(path, velocity="chan129,chan130"), "velocity")[1]
    np.testing.assert_allclose(values, RAMP[::30], atol=1e-9)


def test_a_damaged_companion_matters_only_when_asked_for(write):
    path = write(TICKS, IDS)
    path.with_suffix(".ns2").write_bytes(b"NEURALCD")
    assert spikes_of(opened(path)) == SPIKES
    assert "a.ns2" in refusal(path, position="x,y")
