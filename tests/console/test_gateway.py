"""What a task can do through the gateway, over UDP and over a WebSocket, with a real daemon."""

import asyncio
import json
import signal
import socket
import time
from contextlib import ExitStack

import aiohttp
import numpy as np
import pytest

from spikeloop.protocol.messages import PAUSED
from spikeloop.protocol.session.reader import Session
from support import (
    FREE_PORTS,
    SIMULATOR,
    Daemon,
    eventually,
    first_command,
    refusal_of,
    simulator_config,
)
from support.clicking import arm_config
from support.gateway import GUIDE, OFFSETS, Gateway, UdpTask, WebTask, unpack
from support.manual import blocks

pytestmark = pytest.mark.slow
either = pytest.mark.parametrize("connect", [UdpTask, WebTask])
BOUNDS = {"low": [-2, -1], "high": [2, 1]}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """A daemon that waits to be started, its gateway, and an operator's client."""
    directory = tmp_path_factory.mktemp("gateway")
    live = Daemon(directory, simulator_config(directory).replace("autostart = true", ""))
    with ExitStack() as cleanup:
        cleanup.callback(live.kill)
        live.wait_until_ready()
        live.gateway = cleanup.enter_context(Gateway(directory, live.ready["control"]))
        live.operator = cleanup.enter_context(live.client())
        yield live


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


def is_as_found(client):
    status = client.status()
    return status["paused"] and status["output"]["low"] is None


def signals_named(live, name):
    return [s for block in Session(live.session).blocks() for s in block.behavior if s.name == name]


def signal_of(live, name):
    found = signals_named(live, name)
    return np.concatenate([s.t_ns for s in found]), np.vstack([s.values for s in found])


def test_each_field_is_the_daemons_and_a_slow_reader_misses_no_click(daemon, tmp_path):
    live = daemon(arm_config(tmp_path))
    with Gateway(tmp_path, live.ready["control"]) as gateway, live.client() as watcher:
        eventually(lambda: watcher.status()["clicks"])  # which is no later task's click
        with UdpTask(gateway) as udp, WebTask(gateway) as web:
            start = udp.first()
            seen = [web.first() for _ in range(50)]
            first_command(watcher, lambda command: command.clicks > 2)
            udp.waiting()
            seen += [udp.first() for _ in range(50)]
        run = watcher.status()["run"]
    live.stop()
    sent = np.concatenate([block.commands for block in Session(live.session).blocks()])
    for command in seen:
        original = sent[int(command.seq)]
        assert (command.size, command.version, command.dims, command.run) == (368, 1, 6, run)
        assert (command.pos, command.vel) == (
            *map(tuple, (original[k][:6] for k in ("pos", "vel"))),
        )
        for name in ("flags", "state", "p_move", "p_click"):
            assert getattr(command, name) == original[name]
        for name in ("t", "sent", "bin"):
            assert getattr(command, f"{name}_s") == int(original[f"{name}_ns"]) / 10**9
    assert any(any(command.vel) for command in seen)
    clicks = sent["clicks"][int(seen[-1].seq)] - sent["clicks"][int(start.seq)]
    assert seen[-1].clicks - start.clicks == clicks > 0
    assert start.clicks < sent["clicks"][int(start.seq)]
    assert list(OFFSETS.values()) == [*range(0, 120, 8), 240]


@either
def test_behaviour_reaches_the_session_with_its_time(daemon, tmp_path, connect):
    live = daemon(simulator_config(tmp_path))
    with Gateway(tmp_path, live.ready["control"]) as gateway, connect(gateway) as task:
        task.first()
        for line in "".join(blocks(GUIDE, "json")).splitlines():
            assert task.ask(**json.loads(line))["ok"]
        time.sleep(0.5)
        task.send(event="before")
        task.send(event="flash", t_ns=7.0e9, sent_ns=7.4e9, click=True, position=3)
        task.write(b'{"ticket": %d, "event": "after", "trial": 2.0}\0\0\0' % task.ticket)
        eventually(lambda: task.ask(op="status")["task"].get("trial") == 2)
    final = live.stop()["behavior"]
    assert (final["refused"], final["unknown_keys"], final["task"]) == (0, 0, "my-reach")
    targets = signal_of(live, "target")[1]  # with the simulator's own
    assert [8, 0] in targets.tolist() and np.isnan(targets).all(axis=1).any()
    for name, value in (("cursor", [1.5, -0.25]), ("position", [3]), ("click", [1])):
        assert value in [row for s in signals_named(live, name) for row in s.values.tolist()]
    names = {s.name for block in Session(live.session).blocks() for s in block.behavior}
    assert [name for name in names if "reward_ml" in name] and [n for n in names if "left" in n]
    before, flash, after = (
        signal_of(live, f"event/{n}")[0][0] for n in ("before", "flash", "after")
    )
    assert before - 1e7 < flash + 4e8 < after + 1e7


@either
@pytest.mark.parametrize("says_goodbye", [False, True])
def test_a_task_steers_and_all_that_it_set_is_undone_when_it_goes(rig, connect, says_goodbye):
    eventually(lambda: is_as_found(rig.operator))
    with connect(rig.gateway) as task:  # it sends no behaviour
        assert int(task.first().flags) & PAUSED
        assert task.ask(op="set", values=BOUNDS)["ok"]
        started = task.ask(op="start")["seq"]
        assert not int(task.first(lambda command: command.seq >= started).flags) & PAUSED
        task.first(lambda command: any(command.vel))
        task.send(op="pause")
        moved = task.ask(op="recenter", position=[1.5, 0.5])["seq"]
        held = task.first(lambda command: command.seq > moved and not command.quiet)
        assert (held.pos, held.vel, int(held.flags) & PAUSED) == ((1.5, 0.5), (0, 0), PAUSED)
        task.ask(op="start")
        status = rig.operator.status()
        assert (status["paused"], status["output"]["low"]) == (False, BOUNDS["low"])
        if says_goodbye:
            assert task.ask(op="close") == {"ok": True}
            eventually(lambda: is_as_found(rig.operator))
    eventually(lambda: is_as_found(rig.operator))


@either
def test_one_tasks_end_leaves_anothers_settings_and_loses_no_last_word(rig, connect):
    with connect(rig.gateway) as staying:
        staying.ask(op="set", values={"gain": 0.5})
        with connect(rig.gateway) as leaving:
            leaving.ask(op="set", values=BOUNDS)
            rig.gateway.process.send_signal(signal.SIGSTOP)
            for _ in range(20):
                leaving.send(event=(last := f"last {connect.__name__}"))
            leaving.waiting()
        time.sleep(0.2)
        rig.gateway.process.send_signal(signal.SIGCONT)
        eventually(lambda: is_as_found(rig.operator))
        eventually(lambda: rig.operator.status()["behavior"]["events"].get(last) == 20, 10)
        assert rig.operator.status()["output"]["gain"] == 0.5
    eventually(lambda: rig.operator.status()["output"]["gain"] == 1)


def test_a_task_calibrates_and_that_ends_with_it(daemon, tmp_path):
    live = daemon(f'[[source]]\n{SIMULATOR}subject = "{free_endpoint()}"\n')
    with Gateway(tmp_path, live.ready["control"]) as gateway, live.client() as operator:
        with UdpTask(gateway) as task:
            assert task.ask(op="calibrate") == {"ok": True, "number": 1}
            assert task.ask(op="stop_calibration")["ok"]
            assert task.ask(op="calibrate", options={"quick": True})["number"] == 2
            assert task.ask(op="status")["calibration"]["state"] == "running"
        eventually(lambda: operator.status()["calibration"]["state"] == "stopped")


def test_a_killed_gateway_takes_its_tasks_settings_with_it(rig, tmp_path):
    with Gateway(tmp_path, rig.ready["control"]) as gateway, UdpTask(gateway) as task:
        assert task.ask(op="set", values=BOUNDS)["ok"] and task.ask(op="start")["ok"]
        gateway.process.kill()
        gateway.process.wait()
        eventually(lambda: is_as_found(rig.operator))


def test_a_quiet_daemon_gives_zero_velocity_and_its_next_run_is_followed(daemon, tmp_path):
    control = free_endpoint()
    sockets = FREE_PORTS.replace('control = "tcp://127.0.0.1:*"', f'control = "{control}"')
    config = arm_config(tmp_path) + sockets
    with Gateway(tmp_path, control) as gateway, UdpTask(gateway) as udp, WebTask(gateway) as web:
        assert (web.first(bool).quiet, udp.first(bool).seq) == (1, -1)
        assert "no daemon has answered" in udp.ask(op="start")["error"]
        live = daemon(config)
        udp.first(lambda command: command.clicks and any(command.vel))
        live.process.send_signal(signal.SIGSTOP)
        with live.client(timeout_s=0.5) as operator, pytest.raises(TimeoutError):
            operator.status()
        for task in (udp, web):
            task.waiting()
            quiet = [task.first(bool) for _ in range(3)]
            assert {(c.quiet, c.vel, c.p_click, c.seq) for c in quiet} == {
                (1, (0,) * 6, 0, quiet[0].seq)
            }
            assert any(quiet[0].pos) and quiet[0].clicks
        live.kill()
        daemon(config)
        for task in (udp, web):
            task.waiting()
            assert task.first(lambda c: c.run != quiet[0].run).clicks == quiet[0].clicks
        assert udp.first(lambda command: command.clicks > quiet[0].clicks)
        udp.send(event="again")
        eventually(lambda: udp.ask(op="status")["task"].get("event") == "again")


@either
def test_a_bad_message_is_refused_in_words_and_the_task_goes_on(rig, connect):
    rig.operator.pause(operator=True)
    with connect(rig.gateway) as task:
        for words, fields in {
            "did you mean 'start'": {"op": "strat"},
            "no request 'unload'": {"op": "unload"},
            "no request []": {"op": []},
            "only for itself": {"op": "start", "operator": True},
            "did you mean 'gain'": {"op": "set", "values": {"gian": 2}},
            "position": {"op": "recenter", "position": "here"},
            "did you mean 'cursor'": {"cursr": [1, 2]},
            "cursor.0": {"cursor": ["1", 2]},
            "at most 16": {"cursor": [0] * 17},
            "64 characters": {"event": "x" * 65},
            "describe a target": {"choices": 36},
            "needs a sent_ns": {"t_ns": 5},
            "trial": {"trial": 1.5},
            "values": {"values": {"a": [1]}},
        }.items():
            reply = task.ask(**fields)
            assert not reply["ok"] and words in reply["error"], reply
        for junk in (b"", b"\xff\xfe", b"[1]", b"[" * 4000, b'{"cursor": [1,5]', b" " * 5000):
            task.write(junk)
        assert task.ask(op="start")["ok"]
        assert task.ask(op="status")["paused_by"] == "operator"
    rig.operator.start(operator=True)
    rig.operator.pause()


def test_a_fault_in_a_message_with_no_id_is_logged(rig, tmp_path):
    with Gateway(tmp_path, rig.ready["control"]) as gateway, UdpTask(gateway) as task:
        task.write(b"cursor 1 2")
        task.write(b'{"op": "start"}')
        task.send(evnt="success")
        for words in ("not a JSON object", "no ticket", "did you mean 'event'"):
            gateway.wait_for_log(words)
        assert all(datagram[:1] != b"{" for datagram in task.waiting())
        assert is_as_found(rig.operator)


def test_a_datagram_that_is_sent_again_is_answered_again_and_carried_out_once(rig):
    with UdpTask(rig.gateway) as task:
        for _ in range(3):
            task.send(id="a", event="rewarded")
            assert task.reply() == {"id": "a", "ok": True}
        task.ask(event="rewarded")
        task.send(event="done")
        eventually(lambda: "done" in rig.operator.status()["behavior"]["events"])
    assert rig.operator.status()["behavior"]["events"]["rewarded"] == 2


def test_a_task_that_restarts_on_its_port_is_a_new_one(rig):
    with UdpTask(rig.gateway) as old:
        old.ask(op="set", values=BOUNDS)
        name = old.socket.getsockname()
    with socket.socket(type=socket.SOCK_DGRAM) as new:
        new.bind(name)
        new.settimeout(60)
        new.sendto(b"{}", rig.gateway.udp)
        assert unpack(new.recv(999)).ticket != old.ticket
        eventually(lambda: is_as_found(rig.operator))


def test_a_websocket_that_is_not_read_holds_up_nobody_and_catches_up(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path, bin_ms=1))
    with Gateway(tmp_path, live.ready["control"]) as gateway, WebTask(gateway) as stuck:
        start = stuck.first().seq
        with UdpTask(gateway) as other:
            for _ in range(2000):
                now = other.first().seq
        read = []
        stuck.first(lambda command: read.append(command) or command.seq > now)
    assert len(read) < 1000 < now - start


def test_a_real_websocket_client_is_served_and_told_of_the_end(rig, tmp_path):
    async def visit(gateway):
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(gateway.addresses["websocket"]) as websocket,
        ):
            await websocket.send_json({"id": 1, "op": "status"})
            kinds = {}
            async for message in websocket:
                kinds[message.type.name] = message.data
                if len(kinds) == 2 and not stopped:
                    stopped.append(gateway.process.terminate())
            gateway.process.wait(60)
            return kinds

    stopped = []
    with Gateway(tmp_path, rig.ready["control"]) as gateway:
        kinds = asyncio.run(visit(gateway))
        assert gateway.process.returncode == 0
    assert json.loads(kinds["TEXT"])["run"] == unpack(kinds["BINARY"]).run


def test_bad_options_are_refused(rig):
    gateway = ("gateway", "--endpoint", rig.ready["control"])
    for port in (rig.gateway.udp[1], rig.gateway.web[1]):
        assert "already in use; change --host or --port" in refusal_of(*gateway, "--port", port)
    assert "not a page's origin" in refusal_of(*gateway, "--allow-origin", "*")
    assert "not a page's origin" in refusal_of(*gateway, "--allow-origin", "null")
    assert "is not an endpoint" in refusal_of("gateway", "--endpoint", "5561")
    assert "check --key" in refusal_of(*gateway, "--key", "absent")
