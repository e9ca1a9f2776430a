"""The example clients against the real daemon."""

import subprocess
import sys

import numpy as np
import pytest

from spikeloop.protocol.session.reader import Session
from support import ROOT, first_command, simulator_config

EXAMPLES = ROOT / "examples"


def python_client(directory, needs):
    return [sys.executable, EXAMPLES / "client.py"]


def c_client(directory, needs):
    needs("cc", "pkg-config")
    flags = subprocess.run(["pkg-config", "--libs", "libzmq"], capture_output=True, check=False)
    if flags.returncode:
        pytest.skip("needs the system package libzmq3-dev")
    build = ["cc", "-Wall", "-Wextra", "-Werror", EXAMPLES / "client.c", "-o", directory / "client"]
    subprocess.run([*build, *flags.stdout.split()], check=True)
    return [directory / "client"]


def octave_client(directory, needs):
    needs("octave-cli")
    if subprocess.run(["octave-cli", "--eval", "pkg load zeromq"], check=False).returncode:
        pytest.skip("needs the system package octave-zeromq")
    return ["octave-cli", "--no-history", EXAMPLES / "client.m"]


@pytest.mark.parametrize("client", [python_client, c_client, octave_client])
def test_it_starts_the_decoder_reads_its_commands_and_reports_back(daemon, tmp_path, needs, client):
    command = client(tmp_path, needs)
    live = daemon(simulator_config(tmp_path).replace("autostart = true", ""))
    with live.client() as watcher:
        first_command(watcher, lambda c: not c.stale)
    endpoints = [live.ready[name] for name in ("commands", "control", "behavior")]
    printed = np.loadtxt(subprocess.check_output([*command, *endpoints], text=True).splitlines())
    live.stop()

    blocks = list(Session(live.session).blocks())
    sent = np.concatenate([block.commands for block in blocks])[printed[:, 0].astype(int)]
    moving = printed[:, 3:].any(axis=1)
    assert moving.sum() > 30
    assert (printed[:, 1:3] == sent["pos"][:, :2]).all()
    assert (printed[moving, 3:] == sent["vel"][moving, :2]).all()
    cursor = np.vstack([s.values for block in blocks for s in block.behavior if s.name == "cursor"])
    assert (cursor == printed[: len(cursor), 1:3]).all()
    assert len(cursor) > 50
