"""Who can read what spikeloop writes, and what a killed command leaves behind."""

import os
import stat
import subprocess
import sys

import pytest

from spikeloop.core.files import atomic_write, hide_from_others, make_private_folder
from support.users import GID, with_the_group

WRITE = """
import sys, time
from pathlib import Path
from spikeloop.core.files import atomic_write
with atomic_write(Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def written(path, umask):
    before = os.umask(umask)
    try:
        make_private_folder(path.parent)
        with atomic_write(path) as stream:
            assert not os.fstat(stream.fileno()).st_mode & stat.S_IRWXO
    finally:
        os.umask(before)
    return mode_of(path), mode_of(path.parent)


@pytest.mark.parametrize(
    ("umask", "modes"),
    [(0, (0o600, 0o700)), (0o022, (0o600, 0o700)), (0o027, (0o640, 0o750)), (0o77, (0o600, 0o700))],
)
def test_files_and_folders_are_private_whatever_the_umask(tmp_path, monkeypatch, umask, modes):
    monkeypatch.setattr("spikeloop.core.users.GROUP", "no such group")
    assert written(tmp_path / "study" / "day" / "a.model", umask) == modes
    assert mode_of(tmp_path / "study") == modes[1]


def test_a_folder_that_a_group_shares_stays_shared(tmp_path):
    tmp_path.chmod(0o2775)
    assert written(tmp_path / "day" / "a.model", 0o002) == (0o660, 0o2770)
    assert mode_of(tmp_path) == 0o2775


def test_the_group_spikeloop_may_read(tmp_path, root, needs):
    needs("unshare")
    path = tmp_path / "a.model"
    command = [*with_the_group(tmp_path), sys.executable, "-c", WRITE, path]
    subprocess.run(command, input=b"", umask=0, check=True)
    assert (mode_of(path), path.stat().st_gid) == (0o640, GID)


def test_a_log_is_closed_to_others_before_a_secret_goes_in(tmp_path):
    with (tmp_path / "log").open("w") as log:
        os.fchmod(log.fileno(), 0o664)
        hide_from_others(log.fileno())
    assert mode_of(tmp_path / "log") == 0o600


def test_the_next_command_removes_a_killed_ones_partial_file_and_spares_a_live_ones(tmp_path):
    def writer(name):
        command = [sys.executable, "-c", WRITE, tmp_path / name]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    with writer("killed") as killed, writer("slow") as slow:
        assert killed.stdout.readline() and slow.stdout.readline()
        killed.kill()
        killed.wait()
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        with atomic_write(tmp_path / "next"):
            pass
    assert sorted(path.name for path in tmp_path.iterdir()) == ["next", "slow"]
