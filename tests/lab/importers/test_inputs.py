"""Digital and serial events from NEV files, and markers from XDF files."""

import gc

import numpy as np
import pytest
from neo.rawio import BlackrockRawIO

from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.importers import write_session
from spikeloop.lab.importers.load import nev
from spikeloop.lab.importers.load.xdf import load_xdf
from spikeloop.protocol.names import INPUT
from support.known import CENTERS_S, CHANNEL, COUNTS, POSITION, SPIKES, T_NS, opened, spikes_of
from support.writers import nev_bytes, nsx_bytes, xdf_bytes

TICKS = T_NS * 3 // 100_000
DIGITAL, SERIAL, PERIODIC = 1, 129, 64
ARRAY = ("Array", "SpikeCounts", 50, CENTERS_S + 5000.01, COUNTS.astype("i2"))


def inputs_of(recording):
    found = [
        (name.removeprefix(INPUT), t, value)
        for block in recording.blocks()
        for name, t_ns, values in block.behavior
        for t, value in zip(t_ns.tolist(), values[:, 0].tolist(), strict=True)
        if name.startswith(INPUT)
    ]
    return sorted(found, key=lambda event: event[1])


def among_spikes(events):
    """Rows of tick, id, unit and value. Each event is a tick, a reason and a value."""
    rows = [(tick, channel + 1, 0, 0) for tick, channel in zip(TICKS, CHANNEL, strict=True)]
    rows += [(tick, 0, reason, value) for tick, reason, value in events]
    return np.array(sorted(rows, key=lambda row: row[0]))


@pytest.fixture(params=[None, 104 * 7], ids=["one window", "many windows"])
def write(request, tmp_path, monkeypatch):
    if request.param:
        monkeypatch.setattr(nev, "_WINDOW_BYTES", request.param)

    def write(rows, **header):
        (tmp_path / "a.nev").write_bytes(nev_bytes(*rows.T, **header))
        return tmp_path / "a.nev"

    return write


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [(2, 1), (2, 2), (2, 3), (3, 0)])
def test_a_nevs_words_and_bytes_agree_with_neo(write, tmp_path, version):
    rng = np.random.default_rng(0)
    events = [(tick, DIGITAL, rng.integers(1 << 16)) for tick in range(3000, 170_000, 150)]
    events += [(90_001, SERIAL, byte) for byte in b"reward 0.2 ml"]
    events += [(90_002, PERIODIC, 9)]
    path = write(among_spikes(events), version=version, size=108 if version[0] == 3 else 104)
    reader = BlackrockRawIO(str(path.with_suffix("")))
    reader.parse_header()
    by_neo = []
    for index, name in enumerate(reader.header["event_channels"]["name"]):
        if name.endswith("_input_port"):
            ticks, _, labels = reader.get_event_timestamps(0, 0, index)
            rows = zip(ticks.tolist(), labels, strict=True)
            by_neo += [(name.split("_")[0], t * 100_000 // 3, int(label)) for t, label in rows]
    del reader
    gc.collect()  # neo leaves the file open; its warning belongs to this test
    recording = opened(path)
    write_session(recording, tmp_path / "a.mcap")
    assert len(by_neo) == len(events) - 1
    assert inputs_of(opened(tmp_path / "a.mcap")) == sorted(by_neo, key=lambda event: event[1])
    assert recording.info.origin["read_as"]["inputs"] == {"digital": 1114, "serial": 13}
    assert spikes_of(recording) == SPIKES


def test_events_follow_the_spikes_through_a_reset(write):
    rows = among_spikes([(0, DIGITAL, 1), (90_000, DIGITAL, 2), (183_000, DIGITAL, 3)])
    found = inputs_of(opened(write(np.vstack([rows, rows]))))
    first = [("digital", 0, 1), ("digital", 3 * SECOND, 2), ("digital", 6100 * MS, 3)]
    assert found == first + [(name, t_ns + 7 * SECOND, value) for name, t_ns, value in first]


def test_events_follow_the_spikes_through_a_wrap(write):
    rows = among_spikes([(3000, DIGITAL, 1), (150_000, DIGITAL, 2)])
    rows[:, 0] = (rows[:, 0] + 143_163 * 30_000) % 2**32
    assert inputs_of(opened(write(rows))) == [("digital", 100 * MS, 1), ("digital", 5 * SECOND, 2)]


def test_an_event_far_from_the_spikes_is_counted_and_moves_nothing(write):
    rows = np.insert(among_spikes([(3000, DIGITAL, 1)]), 900, (4 * 10**9, 0, DIGITAL, 2), axis=0)
    recording = opened(write(rows))
    assert (inputs_of(recording), spikes_of(recording)) == ([("digital", 100 * MS, 1)], SPIKES)
    assert recording.info.origin["read_as"]["inputs_left_out"] == 1


def test_voltage_has_the_events_of_the_nev_beside_it(tmp_path):
    noise = np.random.default_rng(0).normal(0, 40, (60_000, 4))
    labels = [f"elec{n}" for n in range(1, 5)]
    (tmp_path / "a.ns6").write_bytes(nsx_bytes([(0, noise)], labels, period=1))
    (tmp_path / "a.nev").write_bytes(nev_bytes([3000, 45_000], 0, DIGITAL, [7, 0]))
    wanted = [("digital", 100 * MS, 7), ("digital", 1500 * MS, 0)]
    assert inputs_of(opened(tmp_path / "a.ns6")) == wanted


def texts(*markers):
    return np.array(markers, object)[:, None]


def test_an_xdfs_markers_are_on_the_spikes_clock(tmp_path):
    streams = [
        ("task", "Markers", 0, [101.0, 102.5, 103.0], texts("go", "reward=2", "go")),
        ("task", "Markers", 0, [104.0, 900.0], texts("again", "too late")),  # after a restart
        ("codes", "Markers", 0, [5001.5, 5001.75], np.array([[7], [7]], "i2")),
        ("line", "Trigger", 10, 5002 + np.arange(4) / 10, np.array([[0], [0], [4], [4]], "i2")),
        ("body", "Markers", 50, CENTERS_S + 5000, POSITION),  # of motion capture
    ]
    (tmp_path / "a.xdf").write_bytes(xdf_bytes(ARRAY, *streams, offsets={"task": [(100, 4900)]}))
    recording = opened(tmp_path / "a.xdf", position="body")
    assert [(name, round(t_ns / MS), value) for name, t_ns, value in inputs_of(recording)] == [
        ("task=go", 1000, 1),
        ("codes", 1500, 7),
        ("codes", 1750, 7),
        ("line", 2000, 0),
        ("line", 2200, 4),
        ("task=reward=2", 2500, 1),
        ("task=go", 3000, 1),
        ("task=again", 4000, 1),
    ]
    read_as = recording.info.origin["read_as"]
    assert read_as["inputs"] == {"task": 4, "codes": 2, "line": 2}
    assert read_as["inputs_left_out"] == 1


def test_a_second_files_markers_move_with_its_behaviour(write, tmp_path):
    hand = ("position", "", 50, CENTERS_S + 5000, POSITION)
    (tmp_path / "b.xdf").write_bytes(xdf_bytes(hand, ("task", "", 0, [5002.0], texts("go"))))
    path = write(among_spikes([(3000, DIGITAL, 1)]))
    recording = opened(path, behavior=tmp_path / "b.xdf", behavior_offset_s=-5000)
    assert inputs_of(recording) == [("digital", 100 * MS, 1), ("task=go", 2 * SECOND, 1)]


def test_the_markers_of_a_file_from_labrecorders_authors(shared):
    pyxdf = pytest.importorskip("pyxdf")
    path = shared / "data" / "xdf" / "clock_resets.xdf"
    streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    (markers,) = (each for each in streams if each["info"]["type"] == ["Markers"])
    (source,) = load_xdf(path).inputs.values()
    found = [(part.name.partition("=")[2], t_ns) for part in source() for t_ns in part.t_ns]
    assert [[text] for text, _ in found] == markers["time_series"]
    np.testing.assert_allclose([t_ns / SECOND for _, t_ns in found], markers["time_stamps"])
