"""The commands as users run them, and the limits under a memory cap."""

import os
import pty
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.lab.analysis.describe import describe_recording
from support import SPIKELOOP, refusal_of
from support.known import COUNTS, POSITION, assert_known, binned, opened, refusal, run
from support.writers import nev_bytes, save_mat73


def test_the_maze_sample_is_read_and_replays(shared, tmp_path):
    path = shared / "data" / "nwb" / "mc_maze_small_test.nwb"
    run("import", path, "-o", tmp_path / "a.mcap")
    result = describe_recording(opened(tmp_path / "a.mcap"))
    assert (result["channels"], result["events"], result["missing_s"]) == (107, 32_897, [])
    bins = api.bin(api.read(path), 20)
    counts = bins.counts[bins.valid]
    velocity = np.random.default_rng(0).normal(size=(len(counts), 2))  # the sample has none
    model = api.fit("kalman", api.Recording.from_arrays(counts, 0.02, velocity=velocity))
    model.save(tmp_path / "a.model")
    run("replay", path, "--model", tmp_path / "a.model", "-o", tmp_path / "out.npz")
    with np.load(tmp_path / "out.npz") as decoded:
        moving = decoded["velocity"].any(axis=1)
    np.testing.assert_array_equal(moving, np.arange(3995) % 40 < 35)  # 0.7 s of every 0.8


def test_import_takes_hints_shows_progress_and_says_what_it_understood(tmp_path):
    np.savez(tmp_path / "a.npz", n=COUNTS.T, p=POSITION)
    arguments = ["import", "a.npz", "-o", "a.mcap", "--counts", "n", "--position", "p"]
    terminal, stderr = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    command = [*SPIKELOOP, *arguments, "--bin-ms", "20"]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    ) as process:
        os.close(stderr)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # how a terminal says it has closed
            while True:
                shown += os.read(terminal, 4096)
        os.close(terminal)
        assert "counts n, time_axis 1, bin_ms_from --bin-ms, position p" in process.stdout.read()
    assert b"import" in shown
    assert b"100%" in shown
    assert_known(binned(tmp_path / "a.mcap"), "position")


@pytest.mark.parametrize(
    ("command", "output", "cause"),
    [
        ("import", "a.mcap", "--time-unit"),
        ("import", "a.csv", "being read"),
        ("export", "a.csv", "being read"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(tmp_path, command, output, cause):
    (tmp_path / "a.csv").write_text("time,channel\n1,0\n2,1\n")
    (tmp_path / "a.mcap").write_text("precious")
    with pytest.raises(InputError, match=cause):
        run(command, tmp_path / "a.csv", "-o", tmp_path / output, "--force")
    assert (tmp_path / "a.mcap").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.mcap"]


def test_an_nwb_that_outgrows_the_disk_is_refused_and_removed(tmp_path):
    np.savez(tmp_path / "a.npz", counts=COUNTS, bin_s=0.02)
    arguments, capped = ("export", "a.npz", "-o", "a.nwb"), ("prlimit", "--fsize=50000")
    assert "cannot write a.nwb" in refusal_of(*arguments, cwd=tmp_path, prefix=capped)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


@pytest.mark.parametrize(("name", "package"), [("a.nwb", "h5py"), ("a.xdf", "pyxdf")])
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).touch()
    assert f"needs {package}; in spikeloop's checkout, run pip install '.[files]'" in refusal(
        tmp_path / name
    )


def _npy_header(shape):
    text = f"{{'descr': '|u1', 'fortran_order': False, 'shape': {shape}}}".ljust(117) + "\n"
    return b"\x93NUMPY\1\0" + struct.pack("<H", len(text)) + text.encode()


def _inflating_npz(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("counts.npy", _npy_header((1 << 24, 96)) + bytes(1000))
        archive.getinfo("counts.npy").file_size = 96 << 24


def _inflating_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 4_000_000_000) + bytes(1000))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


def _hollow_mat(path):
    save_mat73(path, {"bin_s": 0.02})
    with h5py.File(path, "r+") as file:
        counts = file.create_dataset("counts", (96, 10**7), "f8", chunks=True)
        counts.attrs["MATLAB_class"] = np.bytes_("double")


def _boastful_nev(path):
    data = nev_bytes([1], [1])
    path.write_bytes(data[:332] + b"\xff" * 4 + data[336:])


EXCESSES = {
    "bomb.npz": (_inflating_npz, "inflates"),
    "bomb.mat": (_inflating_mat, "inflates"),
    "hollow.mat": (_hollow_mat, "inflates"),
    "counts.npy": (lambda path: path.write_bytes(_npy_header((10**12, 96))), "claims a shape"),
    "a.nev": (_boastful_nev, "header claims"),
    "wide.npz": (lambda p: np.savez(p, counts=np.eye(4200, dtype=bool)), "limit of 4096"),
    "long.csv": (lambda path: path.write_text("time_s,channel\n0,0\n1e8,1\n"), "limit of 72"),
}


INFO_ON_EACH = """
import resource, sys
from pathlib import Path
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
from spikeloop.cli.recordings import info
from spikeloop.core.errors import InputError
for name in sys.argv[1:]:
    try:
        info([Path(name)])
    except InputError as error:
        print(error)
"""


def test_files_past_the_limits_are_refused_within_a_gibibyte(tmp_path):
    for name, (make, _) in EXCESSES.items():
        make(tmp_path / name)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", INFO_ON_EACH, *EXCESSES]
    lines = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).splitlines()
    for line, (name, (_, cause)) in zip(lines, EXCESSES.items(), strict=True):
        assert line.startswith(name)
        assert cause in line
