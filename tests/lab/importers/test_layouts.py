"""Files of any layout are read back exactly, and damage never invents what was not written."""

import itertools
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.progress import no_progress
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers.load.nsx import (
    describe_nsx,
    load_channels,
    load_electrodes,
    open_nsx,
    read_rows,
)
from spikeloop.lab.importers.load.tables import load_table
from spikeloop.lab.importers.load.xdf import is_damaged, load_xdf, mended
from spikeloop.lab.importers.resolve.trials import AXES
from support.known import opened
from support.spoiling import ODD_FLOATS, damaged, edited, edits, or_refused
from support.writers import nev_bytes, nsx_bytes, xdf_bytes

HZ, RECORDING_EVENT = 30_000, 0xFFF9
SEEDS = st.integers(0, 1000).map(np.random.default_rng)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")

    def store(name, data=None, **arrays):
        np.savez(folder / name, **arrays) if arrays else (folder / name).write_bytes(data)
        return folder / name

    return store


def whole(array):
    return np.vstack([np.zeros((0, array.shape[1])), *array.pieces()])


def blocks_of(lengths, channels, rng):
    """Each a tick and its samples, after a pause. A 1 looks like a block's mark.

    There is no 0, with which samples can spell a whole header that nothing tells from a real one.
    """
    samples = [rng.choice([1, 1, 2, -1, 257, -32_768], (rows, channels)) for rows, _ in lengths]
    starts = np.cumsum([0, *(rows + pause for rows, pause in lengths)]).tolist()
    return list(zip(starts, samples, strict=False))


def labels_of(channels):
    return [f"elec{n}" for n in range(channels)]


BLOCKS = st.lists(st.tuples(st.integers(30, 60), st.integers(0, HZ)), min_size=1, max_size=4)


@settings(max_examples=40)
@given(BLOCKS, st.integers(1, 5), st.sampled_from([(2, 1), (2, 3), (3, 0), "ptp"]), SEEDS)
def test_voltage_in_any_blocks_is_read_back_with_its_times(stored, lengths, channels, version, rng):
    blocks = blocks_of(lengths[: 1 if version == (2, 1) else None], channels, rng)
    t_ns = np.hstack([start + np.arange(len(x)) for start, x in blocks]) * SECOND // HZ
    units, options = np.vstack([x for _, x in blocks]), {"version": version}
    if version == "ptp":
        blocks = zip(t_ns, units[:, None], strict=True)
        options = {"version": (3, 0), "clock_hz": SECOND}
    path = stored("a.ns6", nsx_bytes(blocks, labels_of(channels), period=1, **options))
    pieces = list(load_electrodes(path).neural.pieces())
    np.testing.assert_array_equal(np.vstack([p.values * p.uv_per_unit for p in pieces]), units / 4)
    np.testing.assert_allclose(np.hstack([p.t_ns for p in pieces]), t_ns, rtol=0, atol=2)


@settings(max_examples=60)
@given(BLOCKS, st.integers(1, 5), st.integers(0, 200), st.booleans(), SEEDS)
def test_an_nsx_file_that_was_cut_or_never_closed_gives_each_whole_sample(
    stored, lengths, channels, cut, closed, rng
):
    blocks = blocks_of(lengths, channels, rng)
    data, last = nsx_bytes(blocks, labels_of(channels), period=1), blocks[-1][1].size * 2
    data = data if closed else edited(data, [(len(data) - last - 4, 4, bytes(4))])
    cut = min(cut, last)
    layout = open_nsx(stored("a.ns6", data[: len(data) - cut]))
    found = [row for run in layout.runs for _, x in read_rows(layout, run) for row in x.tolist()]
    rows = np.vstack([x for _, x in blocks]).tolist()
    assert found == rows[: len(rows) + -cut // (2 * channels)]


UNITS = np.arange(80).reshape(40, 2)
NSX_FILES = [
    nsx_bytes([(0, UNITS)], "ab", version=(2, 1), period=1),
    nsx_bytes([(0, UNITS), (900, UNITS)], ["elec1", "ainp1"], period=1),
    nsx_bytes([(0, UNITS), (900, UNITS)], ["elec1", "ainp1"], version=(3, 0), period=1),
    nsx_bytes(
        [(n * SECOND // HZ, UNITS[n : n + 1]) for n in range(40)],
        ["elec1", "ainp1"],
        version=(3, 0),
        clock_hz=SECOND,
        period=1,
    ),
]
# The comment in the header is most of so small a file, and nothing reads it.
NSX_PLACES = st.sampled_from([*range(8, 40), *range(286, 294), *range(310, 480), *range(-180, 0)])


@settings(max_examples=100)
@given(st.sampled_from(NSX_FILES), edits(NSX_PLACES))
def test_a_damaged_nsx_file_gives_samples_that_fit_in_it_or_a_refusal(stored, sound, changes):
    path = stored("a.ns6", data := edited(sound, changes))
    with or_refused():
        described = describe_nsx(path)
        assert 2 * described["samples"] * described["channels"] <= len(data)
        for array in load_channels(path, ()).values():
            assert len(whole(array)) == len(whole(array.clock)) == len(array)
    with or_refused():
        stream = load_electrodes(path).neural
        assert (stream.observed[:, 0] >= 0).all()
        for piece in stream.pieces():
            assert piece.values.shape == (len(piece.t_ns), stream.channels)
            assert np.isfinite(piece.uv_per_unit).all()


def nev_with(stored, spikes_ms, events):
    """`events` are each a time in ms and a reason."""
    packets = [(30 * ms + 7, ms // 10 % 4 + 1, 0) for ms in spikes_ms]
    packets += [(30 * ms, RECORDING_EVENT, reason) for ms, reason in events]
    data = nev_bytes(*np.array(sorted(packets)).T, version=(3, 0), electrodes=4, size=12)
    return opened(stored("events.nev", data)).timeline


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(20, 300), st.integers(1, 900)), min_size=1, max_size=4))
def test_a_nevs_pauses_are_those_that_its_events_state(stored, lengths):
    edges_ms = 10 * np.cumsum([0, *itertools.chain(*lengths)])[:-1]
    reasons = [0, *[2, 3] * (len(lengths) - 1), 1]
    spikes_ms = [ms for first, end in edges_ms.reshape(-1, 2) for ms in range(first, end, 10)]
    spikes = nev_with(stored, spikes_ms, zip(edges_ms, reasons, strict=True))
    assert spikes.observed.ravel().tolist() == (edges_ms * MS).tolist()


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 4000) | st.integers(0, 10**9), st.integers(0, 4))))
def test_no_recording_events_cost_a_spike(stored, events):
    with or_refused():
        spikes = nev_with(stored, range(1000, 3000, 10), events)
        edges_ns = spikes.observed.ravel()
        assert edges_ns[0] >= 0 and (np.diff(edges_ns) > 0).all() and edges_ns[-1] <= spikes.end_ns
        t_ns = np.hstack([piece.t_ns for piece in spikes.crossings()])
        assert len(t_ns) == 200 and t_ns[0] >= 0 and t_ns[-1] < spikes.end_ns


def xdf_of(values):
    return xdf_bytes(("s", "", 0, 5 + np.arange(len(values)) / 50, values))


@settings(max_examples=30)
@given(st.integers(1, 230), st.integers(1, 3), st.sampled_from(["i2", "f8"]), st.data())
def test_a_cut_xdf_file_gives_each_whole_sample(stored, rows, width, kind, data):
    values = np.arange(1, rows * width + 1).reshape(rows, width).astype(kind)
    sound = xdf_of(values)
    assert not is_damaged(sound)
    ends = [
        sound.index(struct.pack("<Bd", 8, 5 + row / 50)) + 9 + values[0].nbytes
        for row in range(rows)
    ]
    cut = data.draw(st.integers(ends[0], len(sound)))
    found = load_xdf(stored("a.xdf", sound[:cut])).arrays["s"]
    np.testing.assert_array_equal(whole(found), values[: sum(end <= cut for end in ends)])


@settings(max_examples=100)
@given(damaged(xdf_of(UNITS[:4].astype("i2")) + xdf_of(UNITS[4:8].astype("i2"))[-100:]))
def test_what_is_left_of_a_damaged_xdf_file_is_sound(stored, data):
    assert not is_damaged(mended(data)[0])
    with or_refused(), np.errstate(all="ignore"):
        for array in load_xdf(stored("a.xdf", data)).arrays.values():
            assert len(whole(array)) == len(whole(array.clock)) <= 8


@settings(max_examples=50)
@given(
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["# from the rig"], ["Day", ""]]),
    st.tuples(st.integers(4, 12), st.integers(2, 5)),
    st.sampled_from(["{:.2f}", "{:.4e}", '"{:.1f}"']),
    SEEDS,
)
def test_a_table_in_any_dialect_is_read_back(stored, marks, encoding, end, top, shape, form, rng):
    (delimiter, decimal), names = marks, ["x", "µ", "vy", "speed", "z"][: shape[1]]
    cells = [[form.format(value) for value in row] for row in rng.normal(0, 500, shape)]
    rows = [names, *([cell.replace(".", decimal) for cell in row] for row in cells)]
    text = end.join([*top, *map(delimiter.join, rows), ""])
    arrays = load_table(stored("a.csv", text.encode(encoding)), None, no_progress).arrays
    if encoding == "cp1252":  # what is not ASCII is replaced, and the numbers stay
        names[1] = "\ufffd"
    found = np.hstack([whole(arrays[name]) for name in names])
    assert found.tolist() == [[float(cell.strip('"')) for cell in row] for row in cells]


CELLS = ["", "1", "2.5", "1,234", "-", "nan", "1e999", "x", "ch1", "ch2", "ms", "#", '"', "sep=;"]


@settings(max_examples=80)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6), st.sampled_from(",; "))
def test_any_cells_give_arrays_of_one_length_or_a_refusal(stored, rows, delimiter):
    path = stored("a.csv", "\n".join(map(delimiter.join, rows)).encode())
    with or_refused():
        arrays = load_table(path, None, no_progress).arrays.values()
        assert all(whole(array).shape == array.shape for array in arrays)
        assert len({len(array) for array in arrays}) <= 1


@settings(max_examples=25)
@given(st.tuples(*[st.integers(2, 7)] * 3), st.permutations(range(3)), SEEDS)
def test_trials_of_any_shape_are_read_back_by_their_axes(stored, shape, order, rng):
    counts = rng.poisson(1, shape)
    path = stored("a.npz", counts=counts.transpose(order), bin_ms=20)
    bins = bin_recording(opened(path, axes=",".join(AXES[axis] for axis in order)), 20 * MS)
    np.testing.assert_array_equal(bins.counts[bins.valid], counts.reshape(-1, shape[2]))
    assert (
        np.unique(bins.segment[bins.valid], return_counts=True)[1].tolist() == [shape[1]] * shape[0]
    )


@settings(max_examples=20)
@given(st.integers(9, 30), st.integers(1, 8), st.booleans(), SEEDS)
def test_power_is_read_back_unrounded(stored, rows, channels, beside_counts, rng):
    power = rng.normal(size=(rows, channels)).astype(np.float32)
    counts = {"counts": rng.poisson(1, power.shape)} if beside_counts else {}
    recording = opened(stored("a.npz", power=power, bin_ms=20, **counts), time_axis=0)
    np.testing.assert_array_equal(bin_recording(recording, 20 * MS, (), True).power, power)


@settings(max_examples=50)
@given(
    st.sampled_from(["power", "voltage", "counts"]),
    st.lists(st.sampled_from([0, 1, 3, 20, 20]), min_size=1, max_size=3),
    st.sampled_from([1.0, *ODD_FLOATS]),
    st.sampled_from([30_000, 30_000, *ODD_FLOATS]),
    st.none() | st.lists(st.sampled_from([*AXES, "bins", "x"]), max_size=4).map(",".join),
)
def test_odd_power_voltage_or_trials_are_read_or_refused(stored, name, shape, scale, rate, axes):
    with np.errstate(all="ignore"):
        values = np.random.default_rng(0).poisson(2, shape) * scale
    clock = {"rate_hz": rate} if name == "voltage" else {"bin_ms": 20}
    with or_refused():
        recording = opened(stored("a.npz", **{name: values}, **clock), axes=axes)
        for block in recording.blocks():
            assert (block.crossings.channel < recording.info.channels).all()
            assert not (block.power and np.isinf(block.power.values).any())
