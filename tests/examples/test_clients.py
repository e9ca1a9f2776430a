"""The example clients against the real daemon, and against a replay that asks for a key."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from spikeloop import api
from spikeloop.protocol.endpoints import add_client
from spikeloop.protocol.session.reader import Session
from support import ROOT, SPIKELOOP, first_command, simulator_config
from support.clicking import arm_arrays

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
    moving = printed[:, 3:5].any(axis=1)
    assert moving.sum() > 30
    assert (printed[:, 1:3] == sent["pos"][:, :2]).all()
    assert (printed[moving, 3:5] == sent["vel"][moving, :2]).all()
    cursor = np.vstack([s.values for block in blocks for s in block.behavior if s.name == "cursor"])
    assert (cursor == printed[: len(cursor), 1:3]).all()
    assert len(cursor) > 50


@pytest.mark.slow
@pytest.mark.parametrize("client", [python_client, c_client, octave_client])
def test_it_follows_a_replay_in_six_dimensions_with_clicks(tmp_path, needs, client):
    command, arrays = client(tmp_path, needs), arm_arrays()
    arrays = {name: v[70:] if np.ndim(v) else v for name, v in arrays.items()}
    np.savez(tmp_path / "arm.npz", **arrays)
    model = api.fit("kalman", tmp_path / "arm.npz", click=True)
    model.save(tmp_path / "arm.model")
    with socket.create_server(("127.0.0.1", 0)) as free:
        endpoint = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    replay = [*SPIKELOOP, "replay", "arm.npz", "--model", "arm.model", "--publish", endpoint]
    keyed = os.environ | {"SPIKELOOP_KEY": str(add_client(tmp_path / "keys", "task"))}
    with subprocess.Popen(
        [*replay, "--keys", "keys", "--wait-s", "100"], cwd=tmp_path, stderr=subprocess.PIPE
    ) as run:
        try:
            assert b"waiting" in run.stderr.readline()
            lines = subprocess.check_output([*command, endpoint], text=True, env=keyed).splitlines()
        finally:
            run.kill()
    printed, expected = np.loadtxt(lines), model.decode(arrays["counts"])
    rows, moving = printed[:, 0].astype(int), printed[:, 7:13].any(axis=1)
    assert moving.sum() > 20
    assert (printed[:, 1:7] == expected.position[rows]).all()
    assert (printed[moving, 7:13] == expected.velocity[rows[moving]]).all()
    assert (printed[:, 13] == expected.clicked.cumsum()[rows]).all()
    assert printed[-1, 13] > 0
