"""A lab's own task on the real daemon: played by the simulated subject, and calibrated around."""

import csv
import math
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from spikeloop.console.model_store import ModelStore
from spikeloop.protocol.client import Refused
from spikeloop.protocol.endpoints import add_client
from support import ROOT, Emulator, eventually, refusal_of, result_of, simulated_model

PATIENT = "wait_ms = 200\n[realtime]\npriority = 0\nstale_ms = 1000\n"


@pytest.fixture
def config(tmp_path_factory):
    subject = f"ipc://{tmp_path_factory.mktemp('own')}/subject"
    return f'[[source]]\ndriver = "simulator"\nchannels = 192\nsubject = "{subject}"\n{PATIENT}'


@pytest.fixture
def example():
    """Starts examples/task.py on a daemon, and ends it with the test."""
    with ExitStack() as cleanup:

        def start(live, *flags, **options):
            ready = live.ready
            words = [ready["commands"], ready["behavior"], "--control", ready["control"], *flags]
            command = [sys.executable, ROOT / "examples" / "task.py", *map(str, words)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            task = cleanup.enter_context(subprocess.Popen(command, **pipes, **options))
            cleanup.callback(task.kill)
            return task

        yield start


def ended(client):
    return eventually(lambda: (s := client.status())["calibration"]["state"] != "running" and s)


def children_of(live):
    pid = live.process.pid
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


@pytest.mark.timeout(400)
def test_from_no_model_the_subject_calibrates_through_the_example_and_then_succeeds(
    daemon, config, example, tmp_path
):
    key = add_client(tmp_path / "keys", "task")
    typical = config.replace("channels", 'cortex = "typical"\nchannels')
    live = daemon(f'{typical}[access]\nkeys = "keys"\n[adapt]\nmethod = "auto"\n')
    with socket.socket(type=socket.SOCK_DGRAM) as line, live.client(key=key) as client:
        line.bind(("127.0.0.1", 0))
        flags = ["--calibrate", "--seconds", 20, "--trials", 8, "--log", tmp_path / "log.csv"]
        flags += ["--digital-port", line.getsockname()[1]]
        task = example(live, *flags, env=os.environ | {"SPIKELOOP_KEY": str(key)})
        (worker,) = eventually(lambda: children_of(live))
        loop_core = client.status()["realtime"]["cpu"]
        assert loop_core not in os.sched_getaffinity(worker) or len(os.sched_getaffinity(0)) == 1
        assert (task.communicate()[1], task.returncode) == ("", 0)
        status = eventually(lambda: (s := client.status())["paused"] and s)
        words = []
        with suppress(BlockingIOError):
            while True:
                words.append(int.from_bytes(line.recv(8, socket.MSG_DONTWAIT), "little"))
    result = status["calibration"]["result"]
    assert (status["calibration"]["state"], status["model"]["id"]) == ("done", result["id"])
    assert [stage["assist"] for stage in result["stages"]][-3:] == [0.4, 0, 0]
    assert (status["output"]["assist"], status["adapt"]["method"]) == (0, "auto")

    store = ModelStore(tmp_path / "the console's own")
    store.daemons_directory = Path(status["models"])
    store.scan()
    assert [model["id"] for model in store.models] == [result["id"]]
    assert store.read(store.models[0]["name"]) == Path(result["path"]).read_bytes()

    with (tmp_path / "log.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["outcome"] for row in rows[-8:]].count("success") >= 6
    assert words == [word for row in rows for word in (int(row["number"]), 0)]
    live.stop()
    assert result_of("replay", live.session, "--verify")["verified"]


def test_an_operator_touches_up_around_a_running_task(daemon, config, example, tmp_path):
    old = tmp_path / "old.model"
    result_of("calibrate", "--simulate", "--cortex", "ideal", "--seconds", 20, "-o", old)
    live = daemon(f'model = "old.model"\n{config}')
    flags = ["calibrate", "--own-task", "--touch-up", "--endpoint", live.ready["control"]]
    assert "no task is running" in refusal_of(*flags)
    task = example(live, "--trials", 1000)
    assert task.stdout.readline()
    result = result_of(*flags, "-o", tmp_path / "new.model")
    assert [stage["assist"] for stage in result["stages"]] == [1, 0.4, 0]
    assert result_of("info", tmp_path / "new.model")["id"] == result["id"]
    with live.client() as client:
        status = client.status()
    assert (status["model"]["id"], status["state"]) == (result["id"], "running")


class QuickTask:
    """Shows targets, and ends trials at will, so that no test waits for the subject's reaches."""

    def __init__(self, client):
        self.client = client
        self._frames = 0

    def until(self, condition, outcome="success"):
        def frame():
            self._frames += 1
            side = 10 if self._frames // 40 % 2 else -10
            ends = outcome if self._frames % 20 == 0 else None
            target = side, side * (self._frames // 80 % 3 - 1)
            self.client.send_behavior(cursor=self.client.latest().pos, target=target, event=ends)
            return condition(status := self.client.status()) and status

        return eventually(frame, 200)


def is_over(status):
    return status["calibration"]["state"] != "running"


@pytest.mark.parametrize("ending", ["pause", "task", "worker", "stop", "daemon"])
def test_however_it_ends_the_rig_is_as_it_was(daemon, config, ending):
    old = simulated_model("kalman", 192)
    live = daemon(config)
    with live.client() as operator, live.client() as client:
        operator.load(old.file)
        client.calibrate(trials=6)
        with pytest.raises(Refused, match="under way"):
            client.calibrate()
        trying = QuickTask(client).until(lambda s: s["model"]["id"] != old.id or is_over(s))
        assert trying["calibration"]["state"] == "running" and trying["output"]["assist"]
        (worker,) = children_of(live)
        if ending == "daemon":
            operator.set(gain=0.5)
            state = Path(trying["state_file"]["path"])
            eventually(lambda: b"gain" in state.read_bytes())
            live.kill()
            eventually(lambda: not is_alive(worker))
            again = daemon(f'state = "{state}"\n{config}')
            with again.client() as operator:
                status = operator.status()
            assert (status["model"]["id"], status["output"]["assist"]) == (old.id, 0)
            return
        end, state, cause = {
            "pause": (lambda: operator.pause(operator=True), "stopped", "paused"),
            "task": (client.close, "stopped", "task has gone"),
            "worker": (lambda: os.kill(worker, signal.SIGKILL), "failed", "signal 9"),
            "stop": (client.stop_calibration, "stopped", "asked"),
        }[ending]
        end()
        status = ended(operator)
    assert status["calibration"]["state"] == state and cause in status["calibration"]["error"]
    assert (status["model"]["id"], status["output"]["assist"]) == (old.id, 0)
    assert status["paused"] == (ending in ("pause", "task"))
    eventually(lambda: not is_alive(worker))
    live.stop()
    assert result_of("replay", live.session, "--verify")["verified"]


def is_alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


def test_a_model_that_cannot_steer_is_not_kept(daemon, config, tmp_path):
    with daemon(config).client() as client:
        client.calibrate(trials=6, seconds=20)
        status = QuickTask(client).until(is_over, outcome="timeout")
    assert "cannot steer" in status["calibration"]["error"]
    assert (status["model"], status["paused"], status["output"]["assist"]) == (None, True, 0)
    assert not list((tmp_path / "models").iterdir())


def test_what_cannot_work_is_refused_or_fails_with_its_remedy(daemon, config):
    unprompted = daemon('[[source]]\ndriver = "simulator"\n')
    with unprompted.client() as client, pytest.raises(Refused, match="a `subject`"):
        client.calibrate()
    with daemon(config).client() as client:
        with pytest.raises(Refused, match="no model to touch up"):
            client.calibrate(touch_up=True)
        for options, remedy in (({"secnds": 30}, "seconds"), ({"click": True}, "no `click`")):
            client.calibrate(trials=6, **options)
            assert remedy in QuickTask(client).until(is_over)["calibration"]["error"]
        client.send_behavior(target=(math.nan, math.nan))
        client.calibrate()
        eventually(lambda: client.send_behavior(event="success") and is_over(client.status()))
        assert "no `target`" in client.status()["calibration"]["error"]


def test_the_subject_plays_through_the_emulator(loopback_only, daemon, example):
    source = 'driver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\nchannels = 96\n'
    live = daemon(f'units = "cm"\n[[source]]\n{source}{PATIENT}')
    with ExitStack() as cleanup, live.client() as client:
        flags = "--cortex", "ideal", "--daemon", live.ready["control"]
        assert Emulator(cleanup, "cerebus", *flags).ready["event"] == "ready"
        client.load(simulated_model("fit-kf").file)
        outcomes = example(live, "--trials", 6).communicate()[0]
    assert outcomes.count("success") >= 4


def test_a_switch_of_subject_ends_it_and_leaves_nothing_of_it(daemon, config):
    old = simulated_model("kalman", 192)
    live = daemon(f'{config}[subject]\nid = "J"\n')
    with live.client() as operator, live.client() as client:
        operator.load(old.file)
        client.calibrate(trials=6)
        QuickTask(client).until(lambda status: status["model"]["id"] != old.id)
        (worker,) = children_of(live)
        for subject, model in (("L", None), ("J", old.id)):
            operator.set_subject(subject)
            status = operator.status()
            assert (status["model"] and status["model"]["id"]) == model
            assert (status["calibration"], status["output"]["assist"]) == (None, 0)
            assert status["paused"] and not is_alive(worker)
