"""Starts, pauses, steps back and wild stamps, in every format that has times.

Wherever there is a position, it equals the true time in seconds, so any misalignment shows.
"""

import signal
import struct
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop import api
from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.importers.clocks import Survey
from support.known import refusal, run, signal_of, spikes_of
from support.labs import notes_of, warnings_of
from support.writers import nev_bytes, nsx_bytes, xdf_bytes

CHANNELS, HZ, RECORDING_EVENT = 8, 30_000, 0xFFF9
NEW = {"version": (3, 0), "size": 108}


def fired(*spans, origin_s=0):
    """Ticks and electrodes of a spike every 5 ms, which is 25 Hz for each channel."""
    steps = np.concatenate([np.arange(round(200 * a), round(200 * b)) for a, b in spans])
    return steps * 150 + 7 + round(origin_s * HZ), steps % CHANNELS + 1


def block(start_s, end_s, origin_s=0):
    """Four steps of an analogue input make a unit, so its value is a quarter of the ms."""
    ms = np.arange(round(1000 * start_s), round(1000 * end_s))
    return round((origin_s + start_s) * HZ), ms[:, None]


@pytest.fixture
def blackrock(tmp_path):
    def write(spikes, blocks=None, damage=bytes, **header):
        (tmp_path / "a.nev").write_bytes(nev_bytes(*spikes, electrodes=CHANNELS, **header))
        if blocks is None:
            return api.read(tmp_path / "a.nev")
        header.pop("size", None)
        (tmp_path / "a.ns2").write_bytes(damage(nsx_bytes(blocks, ["ainp1"], **header)))
        return api.read(tmp_path / "a.nev", position="ainp1")

    return write


def check(recording, spikes, observed_s, samples=None, scale=1.0, within_s=1e-3):
    found = recording.describe()
    assert found["events"] == spikes
    assert found["duration_s"] - (found["unobserved_s"] or 0) == pytest.approx(observed_s, abs=0.03)
    if samples is not None:
        t_ns, values = signal_of(recording._source, "position")
        assert len(t_ns) == pytest.approx(samples, abs=2)
        np.testing.assert_allclose(values[:, 0] * scale, t_ns / SECOND, atol=within_s)


def check_blackrock(*arguments):
    check(*arguments, scale=0.004)


def with_count(rows):
    return lambda data: data[:385] + struct.pack("<I", rows) + data[389:]


@pytest.mark.parametrize("stated", [0, 2500, 10**6])
def test_a_block_whose_count_is_wrong_is_counted(blackrock, stated):
    recording = blackrock(fired((0, 12)), [block(0, 12)], with_count(stated))
    check_blackrock(recording, 2400, 12, 12_000)
    assert "12,000 samples" in notes_of(recording)["position_recounted"]


@pytest.mark.parametrize(
    "damage",
    [
        with_count(0),
        lambda data: data + bytes(4096),
        lambda data: data[:8389] + b"\7" + data[8390:],
    ],
    ids=["no first count", "zeros at the end", "a bad mark"],
)
def test_every_sound_block_of_a_damaged_file_is_kept(blackrock, damage):
    spans = (0, 4), (9, 13), (20, 24)
    recording = blackrock(fired(*spans), [block(*span) for span in spans], damage)
    check_blackrock(recording, 2400, 12, 12_000)


@pytest.mark.parametrize("origin_s", [5, 45, 7200])
def test_a_recording_starts_where_its_first_block_does(blackrock, origin_s):
    spans = (0, 4), (9, 13)
    blocks = [block(*span, origin_s) for span in spans]
    recording = blackrock(fired(*spans, origin_s=origin_s), blocks)
    check_blackrock(recording, 1600, 8, 8000)
    assert recording.describe()["mean_rate_hz"] == pytest.approx(25)


@pytest.mark.parametrize(("events", "blocks"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("pause_s", [0.05, 1.5])
def test_a_short_pause_is_missing_time_if_either_file_states_it(blackrock, events, blocks, pause_s):
    spans = [((2 + pause_s) * n, (2 + pause_s) * n + 2) for n in range(4)]
    ticks, ids = fired(*spans)
    edges = np.rint(np.ravel(spans) * HZ)[: 8 * events]
    packets = np.column_stack([ticks, ids, 0 * ids]).tolist()
    packets += [
        [t, RECORDING_EVENT, reason] for t, reason in zip(edges, [0, *[2, 3] * 3, 1], strict=False)
    ]
    stated = [block(*span) for span in spans] if blocks else None
    recording = blackrock(np.array(sorted(packets), np.int64).T, stated, **NEW)
    check_blackrock(recording, 1600, 8, 8000 if blocks else None)
    assert notes_of(recording)["pauses"] == 3


def test_spikes_outweigh_a_block_that_was_cut_short_and_a_stated_silence_is_one(blackrock):
    check_blackrock(blackrock(fired((0, 12)), [block(0, 7)]), 2400, 12, 7000)
    recording = blackrock(fired((0, 4), (16, 20)), [block(0, 20)])
    check_blackrock(recording, 1600, 20, 20_000)
    assert "no channel fired" in warnings_of(recording)


@pytest.mark.parametrize("leftovers_s", [0.015, 0.09])
def test_leftovers_of_an_old_clock_are_set_aside(blackrock, leftovers_s):
    recording = blackrock(fired((900, 900 + leftovers_s), (0, 12)), [block(0, 12)])
    check_blackrock(recording, 2400, 12, 12_000)
    assert notes_of(recording)["left_out"] == {"wild_times": round(200 * leftovers_s)}


def test_behaviour_finds_its_own_clock_among_several(blackrock):
    recording = blackrock(fired((900, 903), (0, 12)), [block(0, 12)])
    t_ns, values = signal_of(recording._source, "position")
    after_reset_ns = spikes_of(recording._source)[600][0] // MS * MS
    np.testing.assert_allclose((t_ns - after_reset_ns) / MS, values[:, 0] * 4)
    with pytest.raises(api.InputError, match="do not tell which belong together"):
        blackrock(fired((0, 12), (0, 12)), [block(0, 12)])


@pytest.mark.parametrize("overlap_s", [0.002, 0.08])
def test_blocks_that_overlap_lose_only_the_overlap(blackrock, overlap_s):
    recording = blackrock(fired((0, 12)), [block(0, 5), block(5 - overlap_s, 12)])
    check_blackrock(recording, 2400, 12, 12_000)
    assert notes_of(recording)["position_overlapping_samples"] == round(1000 * overlap_s)


def test_a_wild_stamp_among_those_of_ptp_costs_one_sample(blackrock):
    origin_ns, (ticks, ids) = 1_800_000_000 * SECOND, fired((0, 3))
    blocks = [(origin_ns + ms * MS, np.array([[ms]])) for ms in range(3000)]
    blocks[1000] = 2**63 + 5, blocks[1000][1]
    spikes = origin_ns + ticks * 100_000 // 3, ids
    check_blackrock(blackrock(spikes, blocks, clock_hz=SECOND, **NEW), 600, 3, 2999)


def test_a_nev_of_digital_events_says_so_and_makes_no_session(tmp_path, capsys):
    (path := tmp_path / "a.nev").write_bytes(nev_bytes(np.arange(41) * 3000, np.zeros(41), 1))
    path.with_suffix(".ns2").write_bytes(nsx_bytes([block(0, 4)], ["force"]))
    assert "41 digital events over 4 s" in refusal(path, position="force")
    with pytest.raises(api.InputError, match="no spikes, only 41 digital events"):
        api.read(path).save(tmp_path / "a.mcap")
    assert not (tmp_path / "a.mcap").exists()
    run("info", path.with_suffix(".ns2"), "--json")
    assert '"labels": ["force"], "rate_hz": 1000.0, "samples": 4000' in capsys.readouterr().out


def streams(seconds=40):
    """Counts with one spike in each sample, stamped at its end; and the position."""
    n = np.arange(100 * seconds)
    counts = ["Spikes", "", 100, 700 + (n + 1) / 100, np.eye(CHANNELS, dtype="i2")[n % CHANNELS]]
    return counts, ["position", "", 100, 700 + n / 100, n[:, None] / 100]


@pytest.fixture
def xdf(tmp_path):
    def write(*parts, damage=bytes, **options):
        (tmp_path / "a.xdf").write_bytes(damage(xdf_bytes(*parts, **options)))
        return api.read(tmp_path / "a.xdf")

    return write


def test_sound_streams_line_up_despite_a_garbage_offset(xdf):
    check(xdf(*streams()), 4000, 40, 4000)
    offsets = {"Spikes": [*((704 + 5 * n, 0) for n in range(8)), (9e5, -8.99e5)]}
    check(xdf(*streams(), offsets=offsets), 4000, 40, 4000)


@pytest.mark.parametrize(
    ("damage", "spikes", "samples"),
    [
        (lambda data: data[:-5], 4000, 4000),
        (lambda data: data[:-20], 4000, 4000),
        (lambda data: data + bytes(2000), 4000, 4000),
        (lambda data: data[: -31 - 17 * 30 - 4], 4000, 3969),
        (lambda data: data[:-40_000] + b"\xff" * 170 + data[-39_830:], 4000, None),
    ],
    ids=["in an offset", "in its stream id", "zeros", "in the samples", "overwritten"],
)
def test_every_sound_sample_of_a_damaged_xdf_is_kept(xdf, damage, spikes, samples):
    recording = xdf(*streams(), damage=damage)
    kept = len(signal_of(recording._source, "position")[0])
    assert kept > 3890
    check(recording, spikes, 40, samples or kept)
    assert "skipped" in notes_of(recording)["damage"]


@pytest.mark.parametrize("rows", [[0], [2000], [2000, 2001, 2002], [3999]])
@pytest.mark.parametrize("by_s", [2e5, -650, 1e300])
@pytest.mark.parametrize("stream", [0, 1])
def test_wild_stamps_in_a_stream_move_nothing(xdf, rows, by_s, stream):
    parts = streams()
    parts[stream][3][rows] += by_s
    recording = xdf(*parts, offsets={part[0]: [(720, 0)] for part in parts})
    check(recording, 4000, 40, 4000)
    assert len(rows) in [v for name, v in notes_of(recording).items() if "wild_stamps" in name]


@pytest.mark.parametrize("step_s", [0.04, 0.4, 0.9])
def test_stamps_that_step_back_for_good_are_counted_on_and_reported(xdf, step_s):
    counts, position = streams()
    counts[3][2500:] -= step_s
    recording = xdf(counts, position)
    check(recording, 4000, 40, 4000)
    assert f"step back by {step_s} s after 25 s" in warnings_of(recording)


@pytest.mark.parametrize("burst", [3, 9, 160])
def test_stamps_in_bursts_are_dated_by_the_prompt_ones(xdf, burst):
    counts, position = streams()
    n = np.arange(4000)
    counts[3] = 700 + (n // burst + 1) * burst / 100 + (n % burst - burst + 1) * 1e-6
    check(xdf(counts, position), 4000, 40, 4000)


def test_stamps_that_are_randomly_late_do_not_make_the_stream_late(xdf):
    counts, position = streams()
    counts[3] = np.maximum.accumulate(counts[3] + np.random.default_rng(0).exponential(0.008, 4000))
    check(xdf(counts, position), 4000, 40, 4000)


def test_a_stream_that_was_never_synchronised_is_named(xdf):
    assert not warnings_of(xdf(*streams()))
    unsure = xdf(*streams(), offsets={"position": []})
    assert "position could not be synchronised" in warnings_of(unsure)


def test_a_twin_neither_takes_the_name_nor_loses_its_half(xdf):
    counts, position = streams()
    dead = [*position[:3], np.zeros(0), np.zeros((0, 1))]
    check(xdf(counts, dead, position), 4000, 40, 4000)
    halves = [[*position[:3], position[3][rows], position[4][rows]] for rows in np.s_[:1500, 2000:]]
    check(xdf(counts, *halves), 4000, 40, 3500)


def test_a_sender_at_half_its_declared_rate(xdf):
    counts, position = streams()
    recording = xdf(counts, [*position[:3], position[3][::2], position[4][::2]])
    check(recording, 4000, 40, 2000)
    assert notes_of(recording)["position_true_rate_hz"] == 50


def nwb_with(path, scale, turn=0):
    file, (ticks, ids) = pynwb.NWBFile("a", "a", datetime(2025, 1, 1, tzinfo=UTC)), fired((0, 40))
    for channel in range(1, CHANNELS + 1):
        file.add_unit(spike_times=np.roll(ticks[ids == channel] / HZ * scale, turn))
    file.add_acquisition(
        pynwb.TimeSeries(name="pos", data=np.arange(2000) / 50, unit="m", rate=50.0)
    )
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.mark.parametrize(("scale", "unit"), [(1000, "ms"), (HZ, "30000hz")])
def test_nwb_spikes_in_another_unit_are_refused_until_it_is_stated(tmp_path, scale, unit):
    path = nwb_with(tmp_path / "a.nwb", scale)
    assert f"--time-unit {unit} -o" in refusal(path)
    check(api.read(path, time_unit=unit), 8000, 40, 2000)


def test_nwb_spikes_need_not_be_sorted(tmp_path):
    check(api.read(nwb_with(tmp_path / "a.nwb", 1, turn=300)), 8000, 40, 2000)


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
    return path


def test_a_table_has_the_same_starts_pauses_and_wild_times(tmp_path):
    ticks, ids = fired((45, 50), (60, 65))
    spikes = table(tmp_path / "a.csv", "time_s,channel", [*ticks / HZ, 4e6], [*ids - 1, 0])
    stamps = (true := np.arange(4500, 6500) / 100).copy()
    stamps[[100, 300]] += 9000, -0.03
    hand = table(tmp_path / "hand.csv", "time_s,pos", stamps, true)
    recording = api.read(spikes, behavior=hand)
    check(recording, 2000, 10, 1998)
    assert notes_of(recording)["left_out"] == {"wild_times": 1}
    assert notes_of(recording)["position_samples_set_aside"] == 2


def test_a_bin_with_a_wild_time_keeps_its_place_and_one_with_none_is_located(tmp_path):
    times, counts = np.arange(400) * 0.02, np.random.default_rng(0).poisson(1, (400, 2))
    times[250] = 3e5
    recording = api.read(table(tmp_path / "a.csv", "time,ch1,ch2", times, counts))
    np.testing.assert_array_equal(api.bin(recording).counts, counts)
    times[250] = np.nan
    assert "row 251" in refusal(table(tmp_path / "a.csv", "time,ch1,ch2", times, counts))


def test_the_blocks_follow_the_data_and_not_the_span(tmp_path):
    recording = api.read(table(tmp_path / "a.csv", "time_s,channel", [1, 71 * 3600], [0, 1]))
    assert len(list(recording._source.blocks())) <= 3
    assert recording.describe()["events"] == 2


def test_sigterm_leaves_no_partial_file(tmp_path):
    script = (
        "import pathlib, signal; from spikeloop.core.files import atomic_write\n"
        "with atomic_write(pathlib.Path('a')): signal.raise_signal(signal.SIGTERM)"
    )
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False)
    assert (ended.returncode, list(tmp_path.iterdir())) == (-signal.SIGTERM, [])


@settings(max_examples=60)
@given(
    st.dictionaries(st.integers(1, 48), st.integers(-(10**15), 10**15), max_size=5),
    st.integers(1, 700),
)
def test_wild_stamps_are_found_whatever_the_pieces(wild, piece):
    t_ns, survey = np.arange(1000) * 5 * MS, Survey()
    rows = [20 * at for at, by_ns in wild.items() if abs(by_ns) > SECOND]
    t_ns[rows] += np.array([wild[row // 20] for row in rows], np.int64)
    for first in range(0, len(t_ns), piece):
        survey.add(t_ns[first : first + piece])
    repair = survey.repair()
    assert np.flatnonzero(~repair.placed(0, t_ns)[1]).tolist() == sorted(rows)
    assert repair.counted(0, t_ns, 5 * MS).tolist() == list(range(0, 5 * SECOND, 5 * MS))
