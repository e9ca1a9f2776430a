"""Tasks that die, plugins that misbehave, and requests that race."""

import json
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq

from spikeloop.lab.importers import write_session
from spikeloop.protocol.client import Refused
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    eventually,
    first_command,
    importing_from,
    next_commands,
    refusal_of,
    result_of,
    simulated_model,
    simulator_config,
    spikeloop,
)

TASK = """
import json, sys, time
from spikeloop.protocol.client import Client
client = Client(**json.loads(sys.argv[1]), timeout_s=60)
client.set(assist=1, high=(20, 15)), client.start_block("mine"), client.start()
client.send_behavior(target=(12, 0), trial=1)
time.sleep(600)
"""


def start_task(live, script=TASK):
    endpoints = {name: live.ready[name] for name in ("commands", "control", "behavior")}
    return subprocess.Popen([sys.executable, "-c", script, json.dumps(endpoints)])


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_killed_task_takes_its_settings_start_target_and_block(
    daemon, tmp_path, tmp_path_factory, transport
):
    folder, names = tmp_path_factory.mktemp("s"), ("commands", "control", "behavior", "telemetry")
    ipc = "[sockets]\n" + "".join(f'{name} = "ipc://{folder}/{name}"\n' for name in names)
    config = simulator_config(tmp_path, rest=ipc if transport == "ipc" else "")
    live = daemon(config.replace("autostart = true", ""), umask=0o027)
    if transport == "ipc":
        assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o770}
    with live.client() as operator, start_task(live) as task:
        try:
            eventually(lambda: operator.status()["task"].get("target"))
            # It sent its target once, and it is still there.
            eventually(lambda: operator.status()["assisted_bins"] >= 100)
            status = operator.status()
            operator.set(gain=2)
            operator.pause(operator=True)  # this is on disk when it is answered
            stored = msgpack.unpackb(Path(status["state_file"]["path"]).read_bytes())
            operator.start(operator=True)
        finally:
            task.kill()
        assert (status["task"]["target"], status["output"]["assist"], status["block"]) == (
            [12, 0],
            1,
            "mine",
        )
        status = eventually(lambda: not (s := operator.status())["output"]["assist"] and s)
        assert (status["task"]["target"], status["block"]) == (None, None)
        assert (status["output"]["high"], status["output"]["gain"]) == (None, 2)
        assert (status["paused_by"], stored["settings"]) == ("task", {"gain": 2})
    live.stop()
    marks = [inside for _, _, inside in Session(live.session).outline().marks]
    assert marks == [True, False]
    assert result_of("replay", live.session, "--verify")["verified"]


def test_what_the_operator_set_outlives_a_task(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    for words in (("set", "assist", 0.5), ("record", "start", "day")):
        result_of("ctl", "--endpoint", live.ready["control"], *words)
    script = TASK.replace('client.set(assist=1, high=(20, 15)), client.start_block("mine"), ', "")
    with live.client() as operator, start_task(live, script) as task:
        try:
            eventually(lambda: operator.status()["task"].get("target"))
        finally:
            task.kill()
        eventually(lambda: not operator.status()["task"]["target"])
        next_commands(operator, 50)
        status = operator.status()
    assert (status["output"]["assist"], status["block"], status["paused"]) == (0.5, "day", False)
    result = result_of("task", "radial8", "--trials", 1, "--endpoint", live.ready["control"])
    assert (result["assist"], result["assisted_share"] > 0.5) == (0.5, True)


def test_an_unknown_key_costs_a_message_nothing(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    with zmq.Context() as context, context.socket(zmq.PUSH) as push, live.client() as client:
        push.connect(live.ready["behavior"])
        push.send(msgpack.packb({"trial": 4, "grip": 0.3}))
        status = eventually(lambda: (s := client.status())["behavior"]["received"] and s)
    assert (status["task"]["trial"], status["behavior"]["unknown_keys"]) == (4, 1)


PLUGIN = """
import os, sys, threading
import numpy as np
from spikeloop.decoders.api import *
from spikeloop.drivers.api import Driver, SourceSettings

class Plain(Options):
    blend: float = 1.0

def step(params, memory, counts, cursor, out):
    steps = vector(memory, 0)
    steps[0] += 1
    if steps[0] == 1:
        out[STATE] = 7  # only once
    out[VELOCITY] = np.nan if counts[0] < -100 else vector(params, 0)[0]

def without(arrays, channels):
    fault = os.environ.get("FAULT")
    if fault == "exit":
        sys.exit(3)
    answers = {"memory": {"w": np.ones(5)}, "missing": {"v": np.ones(1)}, "nonsense": 3}
    return answers[fault] if fault else None

DECODER = Decoder(
    "", 15, Plain, lambda *_: {"w": np.ones(1)},
    lambda arrays, *_: Program(step, [arrays["w"]], [np.zeros(arrays["w"].size)]), without,
)

class Sloppy(Driver):
    Settings = SourceSettings

    def __init__(self, settings, open_recording):
        self.channels, self.simulated, self.calls = np.int64(4), np.True_, 0

    def run(self, feed):
        threading.Thread(target=lambda: 1 / 0, name="helper").start()
        feed.stopping.wait()

    def counters(self):
        self.calls += 1
        return {"packets": np.int64(3)} if self.calls % 2 else {"packets": None}

    def close(self):
        raise RuntimeError("stuck")
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    home = tmp_path_factory.mktemp("lab")
    (home / "lab_code.py").write_text(PLUGIN)
    (info := home / "lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1\n")
    offered = {"decoders": "lab.d = lab_code:DECODER", "drivers": "lab.s = lab_code:Sloppy"}
    points = "".join(f"[spikeloop.{kind}]\n{entry}\n" for kind, entry in offered.items())
    (info / "entry_points.txt").write_text(points)
    write_session(SimulatedReaching(96, 10), home / "day.mcap")
    result_of("fit", "lab.d", "day.mcap", "-o", "lab.model", cwd=home, env=importing_from(home))
    return home


@pytest.mark.parametrize("fault", ["raises", "exit", "memory", "missing", "nonsense"])
def test_a_faulty_without_ends_neither_the_daemon_nor_its_restart(daemon, lab, fault):
    env = importing_from(lab) | {"FAULT": fault}
    assert "`without` of lab.d failed" in refusal_of(
        "fit", "lab.d", "day.mcap", "-o", "x", cwd=lab, env=env
    )
    config = f'model = "{lab}/lab.model"\nautostart = true\nstate = "s"\n'
    config += '[[source]]\ndriver = "simulator"\n'
    for masks in (True, False):
        live = daemon(config, env=env)
        with live.client() as client:
            seq = client.mask([3]) if masks else 0
            first_command(
                client, lambda command, seq=seq: command.seq >= seq and command.vel[0] > 0
            )
        assert live.stop()["masked"] == [3]
        assert any("`without` failed" in entry["event"] for entry in live.logs())


def test_a_sloppy_driver_breaks_nothing_and_its_dead_thread_is_reported(daemon, lab):
    live = daemon('[[source]]\ndriver = "lab.s"\n', env=importing_from(lab))
    with live.client() as client:
        assert client.telemetry(60)
        sources = [client.status()["sources"][0] for _ in range(9)]
        eventually(lambda: client.status()["thread_errors"])
    assert {"packets": 3} in [source["counters"] for source in sources]
    assert "unusable counters" in sources[-1]["error"]
    view = spikeloop("ctl", "--endpoint", live.ready["control"], "status").stdout.splitlines()
    assert [line.split()[0] for line in view[:2]] == ["FAULT", "FAULT"]
    assert "helper: ZeroDivisionError" in view[1]
    assert len(view) < 15
    assert live.stop()["bins"]
    assert Session(live.session).info.channels == 4


def test_a_promoted_step_keeps_its_out_and_the_wrong_shadow_is_not_promoted(daemon, lab, tmp_path):
    live = daemon(simulator_config(tmp_path), env=importing_from(lab))
    with live.client() as client:
        client.load(lab / "lab.model", shadow=True)
        shadow = eventually(lambda: (s := client.status()["shadow"])["state"] == 7 and s)
        with pytest.raises(Refused, match="not 0123"):
            client.promote("0123")
        seq = client.promote(shadow["id"])
        assert {command.state for command in next_commands(client, 5, seq - 1)} == {7}
    live.stop()
    assert result_of("replay", live.session, "--verify", env=importing_from(lab))["verified"]


def test_a_promotion_is_refused_while_a_model_is_being_prepared(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    load = {"op": "load", "model": simulated_model("wiener").file, "shadow": True}
    with zmq.Context() as context, context.socket(zmq.DEALER) as control:
        control.connect(live.ready["control"])
        for request in (load, {"op": "promote"}):
            control.send_multipart([b"", msgpack.packb(request)])
        first, second = (msgpack.unpackb(control.recv_multipart()[-1]) for _ in range(2))
    assert "still being prepared" in first["error"]
    assert second["ok"]
