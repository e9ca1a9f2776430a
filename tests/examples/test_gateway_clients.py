"""The gateway's examples in C# and Octave, against a real daemon."""

import subprocess

import numpy as np
import pytest

from spikeloop.protocol.session.reader import Session
from support import ROOT, eventually, first_command, simulator_config
from support.gateway import Gateway

EXAMPLES = ROOT / "examples"


def csharp(directory, needs):
    needs("mcs", "mono")
    program = directory / "gateway.exe"
    subprocess.run(["mcs", "-warnaserror", f"-out:{program}", EXAMPLES / "gateway.cs"], check=True)
    return ["env", "LANG=de_DE.UTF-8", "LC_ALL=de_DE.UTF-8", "mono", program]  # a decimal comma


def octave(directory, needs):
    needs("octave-cli")
    loading = ["octave-cli", "--no-history", "--eval", "pkg load instrument-control"]
    if subprocess.run(loading, check=False).returncode:
        pytest.skip("needs the system package octave-instrument-control")
    return ["octave-cli", "--no-history", EXAMPLES / "gateway.m"]


@pytest.mark.parametrize("example", [csharp, octave])
def test_it_sets_bounds_starts_follows_the_cursor_and_reports(daemon, tmp_path, needs, example):
    command = example(tmp_path, needs)
    live = daemon(simulator_config(tmp_path).replace("autostart = true", ""))
    with Gateway(tmp_path, live.ready["control"]) as gateway, live.client() as watcher:
        first_command(watcher, lambda command: not command.stale)
        with subprocess.Popen([*command, *map(str, gateway.udp)], stdout=subprocess.PIPE) as task:
            eventually(lambda: watcher.status()["output"]["high"] == [20, 15])
            printed = np.loadtxt(task.stdout)
        assert task.returncode == 0
        eventually(lambda: watcher.status()["paused"])
        assert gateway.logged() == ["ready"]
    final = live.stop()
    assert final["output"]["high"] is None
    assert final["behavior"]["events"] == {f"task {example.__name__}": 1, "success": 1}

    blocks = list(Session(live.session).blocks())
    sent = np.concatenate([block.commands for block in blocks])[printed[:, 0].astype(int)]
    assert printed[:, 3:5].any(axis=1).sum() > 30
    assert (printed[:, 1:5] == np.hstack([sent["pos"][:, :2], sent["vel"][:, :2]])).all()
    cursor = np.vstack([s.values for block in blocks for s in block.behavior if s.name == "cursor"])
    assert cursor.tolist() == printed[:, 1:3].tolist()


@pytest.mark.parametrize("example", [csharp, octave])
def test_it_sets_itself_up_again_after_the_gateway_restarts(daemon, tmp_path, needs, example):
    command = example(tmp_path, needs)
    live = daemon(simulator_config(tmp_path))
    with Gateway(tmp_path, live.ready["control"]) as first, live.client() as watcher:
        with subprocess.Popen([*command, *map(str, first.udp)], stdout=subprocess.DEVNULL) as task:
            eventually(lambda: watcher.status()["output"]["high"])
            first.process.kill()
            first.process.wait()
            with Gateway(tmp_path, live.ready["control"], "--port", first.udp[1]):
                assert task.wait(60) == 0
                eventually(lambda: "success" in watcher.status()["behavior"]["events"])
        assert watcher.status()["behavior"]["task_runs"] == 2
