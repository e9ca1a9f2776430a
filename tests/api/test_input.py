"""Arrays as NumPy makes them, and mistakes as people make them."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from spikeloop import api
from support import refusal_of, result_of


def strided(array):
    return np.repeat(array[::-1], 2, axis=1)[::-1, ::2]


def read_only(array):
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array


def unaligned(array):
    raw = np.zeros(8 * array.size + 1, np.uint8)[1:].view(np.float64).reshape(array.shape)
    raw[:] = array
    return raw


DTYPES = ("i1", "u2", ">i4", "i8", "u8", "f2", "f4", ">f8", "g")
FORMS = {
    **{dtype: lambda array, dtype=dtype: array.astype(dtype) for dtype in DTYPES},
    "fortran": lambda array: np.asfortranarray(array, np.float64),
    "strided": lambda array: strided(array.astype(np.float64)),
    "read-only": read_only,
    "unaligned": unaligned,
    "lists": np.ndarray.tolist,
    "masked": lambda array: np.ma.array(array, mask=False),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_dtype_and_layout_gives_the_same_numbers(day, form):
    model, counts = day["model"], day["counts"][:200]
    expected, stepper = model.decode(counts).velocity, model.stepper()
    assert expected.any()
    assert (model.decode(form(counts)).velocity == expected).all()
    assert (np.array([stepper.step(row).velocity for row in form(counts)]) == expected).all()
    recording = api.Recording.from_arrays(form(counts), 0.02, velocity=form(counts[:, :2]))
    bins = api.bin(recording)
    assert (bins.counts == counts).all()
    assert (bins.velocity == counts[:, :2]).all()


def test_a_raster_of_booleans_is_counts(day):
    raster = day["counts"] > 0
    assert (api.bin(api.Recording.from_arrays(raster, 0.02)).counts == raster).all()
    assert day["model"].decode(raster).velocity.any()


def test_arrays_fit_as_their_file_does_and_are_copied(day):
    counts, movement = day["counts"].copy(), {n: day[n].copy() for n in ("velocity", "position")}
    recording = api.Recording.from_arrays(counts, 0.02, **movement, units="cm")
    counts[:] = movement["velocity"][:] = 0
    ours, theirs = (api.fit("wiener", each) for each in (recording, day["folder"] / "day1.npz"))
    assert (ours.decode(day["counts"]).velocity == theirs.decode(day["counts"]).velocity).all()


@pytest.mark.parametrize("hide", ["nan", "mask"])
def test_a_missing_bin_holds_the_cursor(day, hide):
    counts = np.ma.array(day["counts"][:300], float)
    counts[100:110, 3] = np.nan if hide == "nan" else np.ma.masked
    decoded = day["model"].decode(counts)
    assert np.flatnonzero(~decoded.velocity.any(axis=1)).tolist() == list(range(100, 110))
    assert np.isfinite(decoded.position).all()
    recording = api.Recording.from_arrays(counts, 0.02)
    assert np.flatnonzero(~api.bin(recording).valid).tolist() == list(range(100, 110))


def test_steppers_do_not_share_a_state(day):
    first, second = day["model"].stepper(), day["model"].stepper()
    expected = first.step(day["counts"][0])
    kept = expected.velocity.copy()
    first.step(day["counts"][1])
    assert (second.step(day["counts"][0]).velocity == kept).all()
    assert (expected.velocity == kept).all()


MISTAKES = {
    "model.decode(counts.T)": "give counts.T",
    "model.decode(counts[:, :5])": "the model's 32 channels",
    "model.decode(counts[0])": "bins × channels",
    "model.decode(counts / 0.03)": "counts has fractions",
    "model.decode(-counts.astype(int))": "counts has values outside",
    "model.decode(np.full((3, 32), np.inf))": "counts has values outside",
    "model.decode(np.full((3, 32), np.inf, 'f2'))": "counts has values outside",
    "model.decode(counts * np.append(np.ones(31), np.nan))": "only NaN in channel 31",
    "model.decode(counts * 1j)": "counts is of the type array of complex",
    "model.decode(counts.astype(object))": "counts is of the type array of object",
    "model.decode(sparse.csr_array(counts))": "counts is of the type csr_array",
    "model.decode([[1, 2], [3]])": "counts is not one array",
    "model.stepper().step(counts[0, :31])": "the model's 32 channels",
    "model.stepper().step(counts[:2])": "give channels",
    "model.stepper().step(3)": "counts has the shape ()",
    "from_arrays(counts, 20)": "20000 ms is not supported",
    "from_arrays(counts, 'fast')": "bin_s: ",
    "from_arrays(counts[:0], 0.02)": "counts has the shape (0, 32)",
    "from_arrays(counts.T, 0.02, velocity=velocity)": "velocity has the shape (1500, 2) and counts",
    "from_arrays(counts, 0.02, position=position[1:])": "position has the shape (1499, 2)",
    "from_arrays(counts, 0.02, velocity=velocity.astype(str))": "velocity is of the type",
    "from_arrays(counts, 0.02, velocity=velocity, position=position[:, 0])": "differ in dimensions",
    "api.fit('kalman', counts)": "Recording.from_arrays",
    "api.fit('kalman', [])": "one or more",
    "api.fit('ndf', folder / 'day1.npz', stats=3)": "did you mean 'states'",
    "api.fit('kalman', folder / 'day1.npz', split='most')": "split: ",
    "api.read(folder / 'day1.npz', binms=20)": "did you mean 'bin_ms'",
    "api.read(folder / 'day1.npz', time_axis=2)": "--time-axis",
    "api.read(7)": "path is a int",
    "api.bin(folder / 'day1.mcap')": "give bin_ms",
    "api.evaluate('day1.model', folder / 'day1.npz')": "model: ",
    "api.evaluate(model, folder / 'day1.npz', mask=[32])": "no channel 32",
    "api.evaluate(model, folder / 'day1.npz', baseline_s=-1)": "--baseline-s",
    "api.simulate('grid', trials=0)": "trials: ",
    "api.simulate('grid', model, gain=np.nan)": "gain: ",
    "model.save(folder / 'day1.model')": "already exists",
}


@pytest.mark.parametrize("call", MISTAKES)
def test_a_mistake_is_refused_by_name(day, call):
    names = {"api": api, "np": np, "sparse": sparse, "from_arrays": api.Recording.from_arrays}
    with pytest.raises(api.InputError) as raised:
        eval(call, names | day)
    assert MISTAKES[call] in str(raised.value)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("fit ndf day1.npz -o m --states 0", lambda: api.fit("ndf", "day1.npz", states=0)),
        ("fit kalmann day1.npz -o m", lambda: api.fit("kalmann", "day1.npz")),
        ("import day1.npz -o s --velocity v", lambda: api.read("day1.npz", velocity="v")),
    ],
)
def test_the_errors_are_the_commands(day, command, call, monkeypatch):
    monkeypatch.chdir(day["folder"])
    with pytest.raises(api.InputError) as raised:
        call()
    assert refusal_of(*command.split()) == f"error: {raised.value}"


def test_masking_and_tracking_score_as_in_the_command(day):
    files = day["folder"] / "day1.model", day["folder"] / "day1.mcap"
    ours = api.evaluate(day["model"], files[1], mask=np.array([3, 1]), baseline_s=np.float32(5))
    assert ours.scores == result_of("evaluate", *files, "--mask", 1, "--mask", 3, "--baseline-s", 5)
    assert ours.velocity_r2 != api.evaluate(day["model"], files[1]).velocity_r2


def test_a_warning_shows_unless_logging_is_told_otherwise(day, tmp_path):
    damaged = bytearray((day["folder"] / "day1.mcap").read_bytes())
    damaged[len(damaged) // 2] ^= 0xFF
    (tmp_path / "damaged.mcap").write_bytes(damaged)
    read = "api.bin('damaged.mcap', 20)\n"
    script = (
        f"import logging; from spikeloop import api\n{read}logging.basicConfig(level=40)\n{read}"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("spikeloop warning: part of the session is missing")
