"""The daemon on raw voltage, as processes: thresholds, the closed loop, recording and replay."""

import os
import subprocess
from contextlib import suppress

import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.experiments.live import connect
from spikeloop.protocol.client import Refused
from spikeloop.simulation.tasks.cursor import Radial8
from support import SPIKELOOP, eventually, first_command, next_commands, result_of
from support.voltage import read_by_neo

PATIENT = "wait_ms = 200\n[realtime]\npriority = 0\nstale_ms = 1000\n"


@pytest.fixture
def favoured():
    """The subject steers in real time, so it and what it starts go before other tests."""
    before = os.getpriority(os.PRIO_PROCESS, 0)
    with suppress(PermissionError):
        os.setpriority(os.PRIO_PROCESS, 0, before - 8)
    yield
    os.setpriority(os.PRIO_PROCESS, 0, before)


@pytest.fixture
def emulator(loopback_only, favoured, tmp_path):
    subject = f"ipc://{tmp_path}/subject"
    command = [*SPIKELOOP, "emulate", "cerebus", "--signal", "raw", "--channels", "48"]
    command += ["--cortex", "ideal"]
    with subprocess.Popen([*command, "--subject", subject], stderr=subprocess.DEVNULL) as process:
        yield subject
        process.terminate()
        assert process.wait(60) == 0


def test_the_closed_loop_runs_on_an_emulated_raw_cerebus(emulator, daemon, tmp_path):
    hand = api.simulate("radial8", channels=48, trials=40, signal="raw", cortex="ideal").recording
    model = api.fit("fit-kf", hand, features="both", bin_ms=15)
    model.save(tmp_path / "both.model")
    config = (
        'model = "both.model"\nstate = "rig.state"\n[[source]]\ndriver = "cerebus"\n'
        f'backend = "listen"\ndevice = "nplay"\nchannels = 48\nsignal = "raw"\n'
        f'cortex = "ideal"\n{PATIENT}'
        "[record]\nraw = true\n"
    )
    live, (own,) = daemon(config), model.describe()["thresholds"]
    with live.client() as client:
        first_command(client, lambda command: not command.stale)
        assert (client.status()["front_end"]["thresholds"], client.status()["mismatch"]) == (
            [own],
            None,
        )
    with connect(live.ready["control"], emulator, timeout_s=60) as rig:
        runs = (
            rig.run(Radial8(seed), 6, block="control") for seed in range(3)
        )  # if one is starved
        assert any(run.scores()["success_rate"] > 0.6 for run in runs)
    # Over half a second, the noise's level varies by 3 %.
    answer = result_of("ctl", "--endpoint", live.ready["control"], "thresholds", "--seconds", 3)
    (new,) = answer["thresholds"]
    assert new["median_uv"] == pytest.approx(own["median_uv"], rel=0.05)
    assert "thresholds are not the model's" in answer["mismatch"]
    with live.client() as client:
        next_commands(client, 30, client.status()["bins"])
    (raw,) = live.stop()["raw_recorder"]["paths"]

    assert result_of("replay", live.session, "--verify")["verified"]
    assert api.read(live.session).describe()["thresholds"] == [new]
    refit = api.fit("ole", live.session, blocks="control", features="power", relabel="cursor")
    assert (refit.describe()["thresholds"], refit.bin_s) == ([own], 0.015)
    again = api.read(
        raw, thresholds=tmp_path / "both.model", behavior=live.session, position="cursor"
    )
    then, now = (api.bin(each, 15) for each in (live.session, again))
    rows = np.flatnonzero(now.valid[: len(then.valid)] & then.valid[: len(now.valid)])[5:200]
    assert np.median(abs(now.power[rows] / then.power[rows] - 1)) < 1e-5
    assert (now.counts[rows] == then.counts[rows]).mean() > 0.99
    assert np.isfinite(now.position).any()
    assert read_by_neo(raw).shape[1] == 48

    with daemon(config).client() as client:
        assert client.status()["front_end"]["thresholds"] == [new]
        assert client.set_thresholds(from_model=True)["mismatch"] is None


def test_with_no_device_thresholds_fail_in_words_and_nothing_moves(loopback_only, daemon):
    live = daemon(
        '[[source]]\ndriver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\nsignal = "raw"\n'
    )
    with live.client() as client:
        with pytest.raises(Refused, match="no model to take"):
            client.set_thresholds(from_model=True)
        with pytest.raises(Refused, match="too few samples"):
            client.set_thresholds(0.2)
        assert eventually(client.status)["state"] == "stale"
