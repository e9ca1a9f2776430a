"""Raw voltage and ready-made float features, from files and back to them."""

import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.io import savemat

from spikeloop import api
from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.formats.exporters import export_recording
from spikeloop.lab.importers import open_recording
from spikeloop.protocol.signals import Crossings, Power, stamped_header, stamped_row
from support import result_of
from support.known import signal_of
from support.voltage import expected_features, noisy_voltage, read_by_neo, settled, times_ns
from support.writers import nsx_bytes

UV = noisy_voltage(6, 0.6)
LABELS = [f"elec{n}" for n in range(1, 7)]
COUNTS = np.random.default_rng(0).poisson(1, (400, 5))
SCORES = np.random.default_rng(1).normal(size=(400, 5)).astype(np.float32)


def check_against_scipy(recording, uv):
    blocks = list(recording._source.blocks())
    crossings, power = expected_features(uv, blocks[0].thresholds[0])
    assert settled(Crossings.join([block.crossings for block in blocks])) == settled(crossings)
    found = Power.join([block.power for block in blocks if block.power])
    np.testing.assert_allclose(found.values[20:], power[20:], 1e-3)


@pytest.mark.parametrize("version", [(2, 1), (2, 3), (3, 0), "ptp"])
def test_an_ns6_file_gives_scipys_features_of_what_neo_reads(tmp_path, version):
    units, options = UV * 4, {"version": version}
    packets = [(0, units[:7001]), (7001, units[7001:])] if version == (2, 3) else [(0, units)]
    if version == "ptp":
        packets = zip(1_700_000_000 * SECOND + times_ns(len(UV)), units[:, None], strict=True)
        options = {"version": (3, 0), "clock_hz": SECOND}
    (path := tmp_path / "day.ns6").write_bytes(nsx_bytes(packets, LABELS, period=1, **options))
    check_against_scipy(api.read(path), UV)
    if version == (3, 0):
        np.testing.assert_allclose(read_by_neo(path), UV, atol=1e-6)


def test_pauses_resets_a_cut_end_and_analogue_inputs_of_an_ns5_file(tmp_path):
    units = np.column_stack([UV * 4, np.arange(len(UV)) // 30])
    packets = [(30, units[:6000]), (9030, units[6000:12_000] - 2000), (0, units[12_000:])]
    (path := tmp_path / "day.ns5").write_bytes(
        nsx_bytes(packets, [*LABELS, "ainp1"], period=1)[:-5]
    )
    recording = api.read(path, position="ns5.ainp1")
    described, bins = recording.describe(), api.bin(recording, 10)
    assert (described["channels"], described["read_as"]["clock_resets"]) == (6, 1)
    assert described["duration_s"] - described["unobserved_s"] == pytest.approx(0.599)
    assert np.nanmax(bins.position) == pytest.approx(595 / 4)
    assert bins.power[bins.valid].max() < 2000


def test_a_map_goes_by_the_ids_of_an_nsx_files_channels(tmp_path):
    labels = ["elec1", "ainp1", *LABELS[2:]]  # ids 129 to 134, of which 130 is no electrode
    ids = [*range(129, 135)]
    (tmp_path / "day.ns6").write_bytes(nsx_bytes([(0, UV * 4)], labels, period=1, ids=ids))
    (tmp_path / "m1.cmp").write_text("0 0 A 1 first\n1 0 A 2 absent\n1 1 A 3 third\n")
    api.read(tmp_path / "day.ns6", map=tmp_path / "m1.cmp").save(tmp_path / "day.mcap")
    (array,) = open_recording(tmp_path / "day.mcap").info.origin["arrays"]
    assert array["sites"] == [[0, 0, 0, "first"], [1, 1, 0, "absent"], [2, 1, 1, "third"]]


def stamped(t_ns, values):
    rows = np.ones(len(t_ns), stamped_row(values.shape[1]))
    rows["time"], rows["values"] = t_ns, values
    return rows.tobytes()


@pytest.mark.parametrize("rate_hz", [10_000, 20_000, 25_000, 40_000])
def test_the_daemons_own_file_keeps_its_rate_its_gap_and_its_electrodes(tmp_path, rate_hz):
    uv, t_ns = noisy_voltage(3, 3, rate_hz), times_ns(3 * rate_hz, rate_hz)
    kept = (t_ns < 2 * SECOND) | (t_ns >= 2050 * MS)
    header = stamped_header([35, 33, 64], rate_hz, 0.25, datetime.now(UTC))
    (path := tmp_path / "day.ns6").write_bytes(header + stamped(t_ns[kept], 4 * uv[kept]))
    (tmp_path / "m1.cmp").write_text("0 0 A 1 absent\n1 0 B 1 second\n1 1 B 3 first\n")
    recording = api.read(path, map=tmp_path / "m1.cmp", band_hz=(250, 4000))
    found = recording.describe()
    assert (found["channels"], found["duration_s"]) == (3, 3)
    assert found["unobserved_s"] == pytest.approx(0.05, abs=0.021)
    (array,) = recording._source.info.origin["arrays"]
    assert {site[3]: site[0] for site in array["sites"]} == {"first": 0, "second": 1}


def test_a_few_absent_samples_cost_no_bin_and_are_counted(tmp_path):
    kept = (np.arange(len(UV)) + 7) % 3000 >= 2
    header = stamped_header(range(1, 7), 30_000, 0.25, datetime.now(UTC))
    events = []
    for rows in (slice(None), kept):
        (tmp_path / "day.ns6").write_bytes(header + stamped(times_ns(len(UV))[rows], 4 * UV[rows]))
        events.append((found := api.read(tmp_path / "day.ns6").describe())["events"])
    assert found["read_as"]["bridged_samples"] == (~kept).sum()
    assert api.bin(tmp_path / "day.ns6", 20).valid.all()
    assert events[1] == pytest.approx(events[0], abs=1)


def test_a_disabled_electrode_renumbers_no_other(tmp_path):
    rates = []
    for ids in ([1, 2, 3, 4, 5, 6], [1, 2, 4, 5, 6], [2, 3, 4, 5]):
        units = 4 * UV[:, np.array(ids) - 1]
        (path := tmp_path / "day.ns6").write_bytes(
            nsx_bytes([(0, units)], LABELS[: len(ids)], period=1, ids=ids)
        )
        rates.append(api.bin(api.read(path, channels=6, reference="none"), 20).counts.sum(axis=0))
        assert rates[-1].tolist() == (rates[0] * np.isin(range(1, 7), ids)).tolist()
    assert rates[0].all()


def test_the_oldest_header_tells_analogue_inputs_by_their_ids(tmp_path):
    units = np.c_[4 * UV, np.arange(len(UV))]
    data = nsx_bytes([(0, units)], [*LABELS, "ainp"], version=(2, 1), period=1)
    (tmp_path / "day.ns5").write_bytes(data)
    check_against_scipy(api.read(tmp_path / "day.ns5", position="chan135"), UV)


@pytest.mark.parametrize("suffix", [".ns5", ".npz"])
def test_fast_behaviour_is_filtered_before_it_is_thinned(tmp_path, suffix):
    t_s = np.arange(len(UV)) / 30_000
    slow = 500 * np.sin(2 * np.pi * 3 * t_s)
    noisy = slow + 400 * np.cos(2 * np.pi * 1002 * t_s)  # every 30th sample of it is a 2 Hz wave
    path = tmp_path / f"day{suffix}"
    if suffix == ".npz":
        np.savez(path, voltage=UV, rate_hz=30_000, x=noisy)
    else:
        path.write_bytes(nsx_bytes([(0, 4 * np.c_[UV, noisy])], [*LABELS, "ainp1"], period=1))
    recording = api.read(path, position="x" if suffix == ".npz" else "ainp1")
    t_ns, position = signal_of(recording._source, "position")
    np.testing.assert_allclose(t_ns, np.arange(600) * MS, atol=1)
    np.testing.assert_allclose(position[5:-5, 0], slow[::30][5:-5], atol=1)


def test_a_plain_npz_imports_exports_and_keeps_its_thresholds(tmp_path):
    np.savez(tmp_path / "raw.npz", voltage=UV, rate_hz=30_000)
    flags = "--reference", "regression", "--threshold", -4, "--band-hz", 300, 6000
    imported = result_of("import", tmp_path / "raw.npz", "-o", tmp_path / "day.mcap", *flags)
    (thresholds,) = imported["thresholds"]
    assert (imported["features"], thresholds["band_hz"]) == ("both", [300, 6000])
    check_against_scipy(session := api.read(tmp_path / "day.mcap"), UV)
    for suffix in ("npz", "nwb"):
        export_recording(session._source, out := tmp_path / f"out.{suffix}")
        np.testing.assert_array_equal(api.bin(out, 20).power, api.bin(session, 20).power)
    savemat(tmp_path / "next.mat", {"wide": (UV.T * 8).astype(np.int16), "fs": 30_000})
    told = {"voltage": "wide", "uv_per_unit": 0.25, "thresholds": tmp_path / "day.mcap"}
    assert api.read(tmp_path / "next.mat", **told).describe()["thresholds"] == [thresholds]


@pytest.mark.parametrize(("rows", "more"), [(18_000, {}), (30, {"bin_s": 0.02})])
def test_behaviour_beside_voltage_has_a_row_for_each_sample_or_each_bin(tmp_path, rows, more):
    seconds = (np.arange(rows) + 0.5) * 0.6 / rows
    np.savez(tmp_path / "raw.npz", voltage=UV, rate_hz=30_000, position=seconds[:, None], **more)
    position = api.bin(tmp_path / "raw.npz", 20).position
    np.testing.assert_allclose(position[:, 0], np.arange(0.01, 0.6, 0.02), atol=1e-4)


def test_a_damaged_ns6_file_is_read_or_refused_in_words(tmp_path):
    rng, units = np.random.default_rng(0), UV[:3000] * 4
    stamped = zip(times_ns(3000), units[:, None], strict=True)
    files = [
        nsx_bytes([(0, units[:2500]), (2500, units[2500:])], LABELS, period=1),
        nsx_bytes(stamped, LABELS, version=(3, 0), clock_hz=SECOND, period=1),
    ]
    outcomes = set()
    for trial in range(120):
        data = np.frombuffer(files[trial % 2], np.uint8).copy()
        reach = (760, 760, 400, len(data))[trial // 2 % 4]
        data[rng.integers(reach, size=6)] = rng.integers(256, size=6)
        (tmp_path / "day.ns6").write_bytes(data[: rng.integers(len(data) * 3)].tobytes())
        try:
            api.read(tmp_path / "day.ns6").save(tmp_path / "day.mcap", overwrite=True)
            outcomes.add(api.read(tmp_path / "day.mcap").describe(check=True)["features"])
        except api.InputError:
            outcomes.add("refused")
    assert outcomes == {"both", "refused"}


def test_a_long_stretch_of_saturation_is_missing_time_and_unplugged_channels_are_not(tmp_path):
    uv = np.hstack([UV, np.zeros((len(UV), 40))])
    uv[6000:12_000, :6] = 8191
    np.savez(tmp_path / "raw.npz", voltage=uv, rate_hz=30_000)
    api.read(tmp_path / "raw.npz").save(tmp_path / "day.mcap")
    bins = api.bin(tmp_path / "day.mcap", 10)
    assert np.flatnonzero(~bins.valid).tolist() == list(range(22, 42))
    assert np.isfinite(bins.power).all() and not bins.counts[20:41].any()


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for repeats in (15, 60):
        packets = [(i * len(UV), UV * 4) for i in range(repeats)]
        (path := tmp_path / f"{repeats}.ns6").write_bytes(nsx_bytes(packets, LABELS, period=1))
        recording = api.read(path)
        tracemalloc.start()
        recording.save(path.with_suffix(".mcap"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("arrays", "options", "features"),
    [
        ({"power": SCORES}, {}, "power"),
        ({"power": SCORES, "counts": COUNTS}, {}, "both"),
        ({"spikePow": SCORES.T, "counts": COUNTS}, {}, "both"),
        (
            {"z": SCORES, "counts": COUNTS},
            {"power": "z", "counts": "none", "time_axis": 0},
            "power",
        ),
        ({"rates": SCORES}, {"power": "rates", "time_axis": 0}, "power"),
    ],
)
def test_float_features_are_never_rounded(tmp_path, arrays, options, features):
    np.savez(tmp_path / "day.npz", bin_s=0.02, **arrays)
    api.read(tmp_path / "day.npz", **options).save(tmp_path / "day.mcap")
    session = api.read(tmp_path / "day.mcap")
    assert session.features == features
    np.testing.assert_array_equal(api.bin(session).power, SCORES)
    np.testing.assert_allclose(api.bin(session, 40).power, (SCORES[::2] + SCORES[1::2]) / 2, 1e-6)
    export_recording(session._source, tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as out:
        np.testing.assert_array_equal(out["power"], SCORES)
        assert ("counts" in out) == (features == "both")


def test_an_unrelated_array_named_power_is_left_alone(tmp_path):
    np.savez(tmp_path / "day.npz", bin_s=0.02, counts=COUNTS, power=np.ones(400))
    assert api.read(tmp_path / "day.npz").features == "crossings"


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ({"voltage": UV}, {}, "pass --rate-hz"),
        ({"voltage": (4 * UV).astype("i2"), "rate_hz": 3e4}, {}, "--uv-per-unit UV"),
        ({"voltage": UV / 1e6}, {}, "--rate-hz HZ --uv-per-unit UV"),
        ({"voltage": UV, "rate_hz": 30}, {}, "correct its rate"),
        ({"voltage": UV, "rate_hz": 3e4}, {"reference": "car"}, "'average'"),
        ({"counts": SCORES, "bin_s": 0.02}, {}, "--power counts"),
        ({"counts": COUNTS, "bin_s": 0.02}, {"threshold": -4}, "--threshold does not apply"),
        ({"counts": COUNTS, "z": SCORES[:9], "bin_s": 0.02}, {"power": "z"}, "--counts none"),
    ],
)
def test_what_cannot_be_read_names_the_remedy(tmp_path, arrays, options, words):
    np.savez(tmp_path / "day.npz", **arrays)
    with pytest.raises(api.InputError, match=words):
        api.read(tmp_path / "day.npz", **options)


def test_power_is_averaged_over_the_time_for_which_it_is_known():
    power = Power.of(np.array([0, 15, 30, 80]) * MS, 15 * MS, [[1, 1], [5, np.nan], [2, 2], [7, 7]])
    binned = power.between(np.arange(0, 101, 20) * MS)
    np.testing.assert_array_equal(binned, [[2, 1], [3.5, 2], [2, 2], [2, 2], [7, 7]])
