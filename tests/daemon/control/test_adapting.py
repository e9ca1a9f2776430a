"""Adaptation in the real daemon, with its worker."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.daemon.control.settings import AdaptationUpdate, UpdateHistory
from spikeloop.daemon.health.monitor import BinnedLog
from spikeloop.daemon.realtime.engine import LoopLog, Plan
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.reports import write_report
from spikeloop.protocol.client import Refused
from spikeloop.protocol.messages import BLANKED, COMMAND, PAUSED, STALE
from spikeloop.protocol.recording import Samples
from support import (
    calibrate_simulated,
    eventually,
    first_command,
    fitted_once,
    next_commands,
    refusal_of,
    result_of,
    simulated_model,
    simulator_config,
)

AUTO = 'conditions = {day = 30}\n[adapt]\nmethod = "auto"\n'


def after_updates(client, more):
    wanted = client.status()["adapt"]["updates"] + more
    return eventually(lambda: (a := client.status()["adapt"])["updates"] >= wanted and a, 120, 0.1)


def test_it_learns_outlives_its_worker_and_replays_bit_for_bit(daemon, tmp_path):
    running = daemon(simulator_config(tmp_path, rest=AUTO))
    with running.client() as client:
        first = after_updates(client, 2)
        loops_core = client.status()["realtime"]["cpu"]
        assert loops_core not in os.sched_getaffinity(first["pid"]) or os.cpu_count() == 1
        assert Path(f"/proc/{first['pid']}/oom_score_adj").read_text() == "1000\n"
        assert os.getsid(first["pid"]) == os.getsid(running.process.pid)  # so its niceness counts
        os.kill(first["pid"], signal.SIGKILL)
        failed = eventually(lambda: (a := client.status()["adapt"])["state"] == "failed" and a)
        assert (failed["error"], bool(failed["adjustment"])) == (
            "the worker ended with signal 9",
            True,
        )
        assert any(any(command.vel) for command in next_commands(client, 20))
        client.mask([3])
        again = after_updates(client, 2)
        assert (again["state"], again["failures"]) == ("learning", 1)
        client.set(adapt="off")
        assert client.status()["adapt"]["adjustment"] is None
        client.set(adapt="normalize+bias")
        last = after_updates(client, 1)
        assert eventually(lambda: client.status()["drift"]) > 0
        eventually(lambda: client.status()["bins"] > 1000)
    running.stop()
    eventually(lambda: not Path(f"/proc/{last['pid']}/cwd").exists())
    assert result_of("replay", running.session, "--verify")["verified"]
    assert result_of("replay", running.session, "--verify", "--from-s", 11)["verified"]
    assert "Drift" in write_report([running.session], tmp_path / "report.html")
    assert result_of("export", running.session, "-o", tmp_path / "session.npz")


def test_the_operator_freezes_saves_and_goes_back_and_a_restart_forgets_nothing(daemon, tmp_path):
    config = simulator_config(tmp_path, top='state = "kept"', rest="[record]\nrotate_s = 2\n")
    running, saved = daemon(config), tmp_path / "saved.model"
    ctl = "ctl", "--endpoint", running.ready["control"], "--timeout-s", 60
    with running.client() as client:
        with pytest.raises(Refused, match="adaptation is off"):
            client.adapt("freeze")
        assert "did you mean 'auto'" in refusal_of(*ctl, "set", "adapt", "atuo")
        result_of(*ctl, "set", "adapt", "auto")
        after_updates(client, 3)
        result_of(*ctl, "adapt", "freeze")
        frozen = client.status()["adapt"]
        result_of(*ctl, "save", saved)
        assert "exists" in refusal_of(*ctl, "save", saved)
        assert load_model(saved).adjustment.id == frozen["adjustment"]
        assert client.status()["adapt"] == {**frozen, "state": "frozen", "pid": None}
    last_part = running.stop()["recorder"]["path"]
    assert result_of("replay", last_part, "--verify")["verified"]

    with daemon(config).client() as client:
        kept = client.status()["adapt"]
        assert (kept["method"], kept["state"], kept["adjustment"]) == (
            "auto",
            "frozen",
            frozen["adjustment"],
        )
        assert kept["updates"] == frozen["updates"] >= 3
        client.adapt("resume")
        assert after_updates(client, 1)["adjustment"] != frozen["adjustment"]
        client.adapt("revert")
        back = client.status()["adapt"]
        assert (back["state"], back["adjustment"], back["updates"]) == ("frozen", None, 0)
        client.load(saved)
        assert client.status()["adapt"]["adjustment"] == frozen["adjustment"]


def new_day(tmp_path, source, method="auto"):
    """A daemon that starts by itself, with a model of day 0 and a subject at rest."""
    calibrated().save(tmp_path / "old.model", overwrite=True)
    return (
        f'model = "old.model"\nautostart = true\n[adapt]\nmethod = "{method}"\n'
        "[realtime]\npriority = 0\nstale_ms = 1000\n"
        '[[source]]\ndriver = "simulator"\ncortex = "typical"\nchannels = 192\nwait_ms = 200\n'
        f'subject = "ipc://{tmp_path}/s"\n{source}\n'
    )


@fitted_once
def calibrated():
    return calibrate_simulated(array=101).model


def test_on_a_new_day_the_cursor_is_held_until_the_baselines_are_taken(daemon, tmp_path):
    running = daemon(new_day(tmp_path, "array = 101\nconditions = {day = 30}"))
    with running.client() as client:
        eventually(lambda: "baselines" in (client.status()["guard"]["held"] or ""))
        first_command(client, lambda command: not command.stale)
        status = eventually(lambda: (s := client.status())["verdict"] == "fits" and s)
        assert status["model"]["fitted_on"]
        assert np.linalg.norm(status["pos"]) < 10
    running.stop()
    assert result_of("replay", running.session, "--verify")["verified"]


@pytest.mark.parametrize(("method", "cause"), [("auto", "does not fit"), ("off", "is off")])
def test_another_subjects_model_never_moves_the_cursor(daemon, tmp_path, method, cause):
    with daemon(new_day(tmp_path, "array = 3", method)).client() as client:
        eventually(lambda: cause in (client.status()["guard"]["held"] or ""), 120)
        status = client.status()
    assert "calibrate --touch-up" in status["guard"]["held"]
    assert (status["pos"], status["verdict"]) == (calibrated().meta.center, "changed")


def test_a_wrong_method_in_the_config_is_named(tmp_path):
    (path := tmp_path / "rig.toml").write_text(
        '[[source]]\ndriver = "simulator"\n[adapt]\nmethod = "normalise"'
    )
    assert "adapt.method: there is no method of adaptation 'normalise'; did you" in refusal_of(
        "run", path
    )


def test_going_back_takes_a_minute_at_a_time_and_a_promotion_can_be_undone():
    history, one, other = UpdateHistory("auto"), object(), object()
    history.follow(one)
    for at_s in range(0, 200, 10):
        history.add(AdaptationUpdate({}, None, at_s))
    history.follow(other)
    assert history.latest is None
    history.follow(one)
    steps = []
    while history.latest:
        steps.append(history.latest.at_s)
        history.revert()
    assert (steps, history.frozen) == ([190, 120, 60, 0], True)


def test_the_worker_is_told_what_was_sound_and_what_the_task_showed():
    commands, plan = (
        np.zeros(4, COMMAND),
        Plan(15 * MS, DecoderInstance(simulated_model()), masked=(2,)),
    )
    commands["end_ns"], commands["bin_ns"], commands["rows"] = np.arange(1, 5) * 15 * MS, 15 * MS, 1
    commands["flags"], commands["guard"], commands["pos"] = (
        [0, STALE, 0, PAUSED],
        [0, 0, BLANKED, 0],
        7,
    )
    rows = np.rec.fromarrays(
        [[1, 1, 2, 3], [5, 1, 1, 1], [0, 0, 0, 1]], names="channel,count,expired"
    )
    behavior = [
        Samples("target", np.array([20 * MS]), np.array([[1.0, 2.0]])),
        Samples("cursor", np.array([40 * MS]), np.array([[3.0, 4.0]])),
        Samples("event/select", np.array([35 * MS]), np.ones((1, 1))),
    ]
    bins = BinnedLog().take(
        LoopLog(commands, rows, [], np.zeros((len(commands), 0))), behavior, plan
    )
    assert (bins.counts.sum(axis=1).tolist(), bins.counts[0, 1]) == ([5, 1, 0, 0], 5)
    assert bins.usable.tolist() == [True, False, False, True]
    assert bins.selected.tolist() == [False, False, True, False]
    np.testing.assert_array_equal(bins.target[:, 0], [np.nan, 1, 1, np.nan])
    assert bins.cursor[:, 0].tolist() == [7, 7, 3, 3]
