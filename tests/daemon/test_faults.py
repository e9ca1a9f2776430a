"""The fault matrix, with the daemon as a process."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from spikeloop.core.compiled import _cache_root
from spikeloop.core.limits import MS
from spikeloop.lab.importers import write_session
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    FREE_PORTS,
    IDEAL_SIMULATOR,
    SPIKELOOP,
    eventually,
    first_command,
    first_free_command,
    next_commands,
    result_of,
    simulator_config,
)


@pytest.fixture
def context():
    with zmq.Context() as context:
        context.linger = 0
        yield context


def commands_in(path):
    return np.concatenate([block.commands for block in Session(path).blocks()])


@contextlib.contextmanager
def frozen_subscriber(endpoint):
    """It subscribes, in ZeroMQ's wire protocol, and never reads a byte."""
    host, port = endpoint.removeprefix("tcp://").split(":")
    ready = b"\x05READY\x0bSocket-Type\x00\x00\x00\x03SUB"
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
    with socket.socket() as peer:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        peer.connect((host, int(port)))
        peer.sendall(greeting + bytes([4, len(ready)]) + ready)
        time.sleep(0.2)
        peer.sendall(b"\x00\x01\x01")
        yield peer


def test_kill_9_loses_at_most_the_last_half_second(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    with live.client() as client:
        next_commands(client, 1, after_seq=130)
        # A disk that lags is another fault, so wait for a moment when it does not.
        eventually(lambda: client.status()["recorder"]["waiting_s"] == 0)
        live.kill()
        last = client.latest()
    assert (last.seq - commands_in(live.session)["seq"][-1]) * last.bin_ns <= 500 * MS
    assert result_of("info", live.session)["finished"] is False
    assert result_of("replay", live.session, "--verify")["verified"]


def test_a_frozen_subscriber_troubles_nobody_not_even_sigterm(daemon, tmp_path, context):
    live = daemon(simulator_config(tmp_path, bin_ms=1))
    with (
        frozen_subscriber(live.ready["commands"]) as frozen,
        frozen_subscriber(live.ready["telemetry"]),
        context.socket(zmq.DEALER) as never_reads,
        live.client(every=True) as client,
    ):
        never_reads.connect(live.ready["control"])
        for _ in range(300):
            never_reads.send(msgpack.packb({"op": "status"}))
        next_commands(client, 3000)
        assert client.missed == 0
        assert b"sent_ns" in frozen.recv(1024, socket.MSG_PEEK)  # it really was subscribed
        status = live.stop()
    assert status["unsent_bins"] == 0
    assert len(commands_in(live.session)) == status["bins"]
    assert result_of("info", live.session)["finished"]


@pytest.mark.parametrize("catch_up_ms", [100, 2000])
def test_sigstop_and_resume(daemon, tmp_path, catch_up_ms):
    live = daemon(simulator_config(tmp_path, rest=f"[realtime]\ncatch_up_ms = {catch_up_ms}"))
    with live.client(every=True) as client, live.client(quiet_after_s=0.1) as task:
        first_command(client, lambda c: any(c.vel))
        live.process.send_signal(signal.SIGSTOP)
        time.sleep(0.6)
        assert (task.latest().quiet, task.latest().vel) == (True, (0, 0))
        live.process.send_signal(signal.SIGCONT)
        first_command(client, lambda c: c.late)
        first_command(client, lambda c: not c.flags and any(c.vel))
        assert client.missed == 0
    status = live.stop()
    if catch_up_ms == 100:
        assert status["skipped_bins"] >= 30
        assert status["events"]["expired"] > 0
    else:
        assert status["missed_deadlines"] >= 30
    assert result_of("replay", live.session, "--verify")["verified"]


def test_a_source_that_dies_and_returns(daemon, tmp_path):
    class Interrupted(SimulatedReaching):
        def blocks(self):
            return (block for i, block in enumerate(super().blocks()) if i % 2 == 0)

    write_session(Interrupted(96, 60), tmp_path / "source.mcap")
    config = simulator_config(tmp_path).replace("channels = 96", 'path = "source.mcap"')
    live = daemon(config.replace(IDEAL_SIMULATOR, 'driver = "replay"\n'))
    with live.client(every=True) as client:
        first_command(client, lambda c: any(c.vel))
        stale = [first_command(client, lambda c: c.stale)]
        while (command := client.wait(60)).stale:
            stale.append(command)
        assert any(command.vel)
    assert {(c.pos, c.vel) for c in stale} == {(stale[0].pos, (0, 0))}
    assert np.median(np.diff([c.t_ns for c in stale])) == 15 * MS
    assert len(stale) > 50
    eventually(lambda: {"input is back"} <= {entry["event"] for entry in live.logs()})
    assert any(entry["event"].startswith("input is stale") for entry in live.logs())


def states_in(session):
    return [block.start_ns / 1e9 for block in Session(session).blocks() if block.state]


def check_the_gap(live, session, break_disk, mend_disk):
    with live.client(every=True) as client:
        first_free_command(client)
        eventually(lambda: client.status()["recorder"]["written_s"] > 0.3)
        break_disk()
        broken = eventually(lambda: (s := client.status())["recorder"]["lost_s"] > 0.5 and s)
        assert broken["recorder"]["error"]
        mend_disk()
        resumed_s = broken["bins"] * 0.015 + 0.5
        eventually(lambda: client.status()["recorder"]["written_s"] > resumed_s)
        eventually(
            lambda: states_in(session) and states_in(session)[-1] > broken["recorder"]["written_s"]
        )
        lost_s = client.status()["recorder"]["lost_s"]
        assert any(any(c.vel) for c in next_commands(client, 20, broken["bins"] - 20))
        assert client.missed == 0
    missing = result_of("info", session)["missing_s"]
    assert sum(end - start for start, end in missing) == pytest.approx(lost_s)
    replayed = result_of("replay", session, "--verify")
    assert replayed["verified"]
    assert replayed["unverified_bins"] * 0.015 <= states_in(session)[-1] - missing[0][1] + 1e-6
    assert any("losing data" in entry["event"] for entry in live.logs())


def test_a_full_disk(daemon, tmp_path, root, needs):
    needs("unshare", "mount")
    (tmp_path / "sessions").mkdir()
    mount = f'mount -t tmpfs -o size=2m none "{tmp_path}/sessions" && exec "$@"'
    live = daemon(simulator_config(tmp_path), prefix=["unshare", "-m", "sh", "-c", mount, "-"])
    session = Path(f"/proc/{live.process.pid}/root{live.session}")
    ballast = session.with_name("ballast")

    def fill():
        with contextlib.suppress(OSError):
            ballast.write_bytes(bytes(3 << 20))

    check_the_gap(live, session, fill, ballast.unlink)


STALL = """
    #include <unistd.h>
    int fdatasync(int fd) { while (access("stalled", F_OK) == 0) usleep(10000); return fsync(fd); }
"""


def test_a_stalled_disk(daemon, tmp_path, needs):
    needs("cc")
    (tmp_path / "stall.c").write_text(STALL)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", "stall.so", "stall.c"], cwd=tmp_path, check=True
    )
    env = {**os.environ, "LD_PRELOAD": str(tmp_path / "stall.so")}
    live = daemon(simulator_config(tmp_path, rest="[record]\nbuffer_s = 1"), env=env, cwd=tmp_path)
    stalled = tmp_path / "stalled"
    check_the_gap(live, live.session, stalled.touch, stalled.unlink)
    stalled.touch()
    assert live.stop()["bins"]  # nor does it hold up the exit


def garbage(rng, count):
    made = [b"", b"\xc1", b"\x91" * 5000, b"\xdd\xff\xff\xff\xff", b"\xdc\x0f\xa0" + b"\x90" * 4000]
    for value in (None, 7, [], {1: 2}, {"op": "rm"}, {"op": "load", "model": "/etc/passwd"}):
        made.append(msgpack.packb(value))
    for value in ({"position": "x"}, {"position": [1] * 17}, {"t_ns": 1}, {"event": "x" * 99}):
        made.append(msgpack.packb(value))
    return made + [b"\xc1" + rng.bytes(rng.integers(200)) for _ in range(count - len(made))]


def test_garbage_and_floods(daemon, tmp_path, context):
    live, rng = daemon(simulator_config(tmp_path)), np.random.default_rng(0)
    with (
        context.socket(zmq.DEALER) as control,
        context.socket(zmq.PUSH) as behavior,
        live.client(every=True) as client,
    ):
        control.rcvtimeo = 60_000
        control.sndhwm = behavior.sndhwm = 0
        control.connect(live.ready["control"])
        behavior.connect(live.ready["behavior"])
        for frame in garbage(rng, 60):
            control.send_multipart([b"", frame])
            assert msgpack.unpackb(control.recv_multipart()[-1])["ok"] is False
            behavior.send(frame[:4096])
        eventually(lambda: client.status()["behavior"]["refused"] == 58)
        assert client.status()["behavior"]["unknown_keys"] == 3  # of the two requests

        for _ in range(3000):
            control.send(msgpack.packb({"op": "set", "values": {"gain": rng.uniform(0.5, 1)}}))
        for _ in range(20_000):
            behavior.send(msgpack.packb({"sender": "flood", "position": [0.0, 0.0]}))
        client.send_behavior(trial=42)
        paused = client.pause()
        assert next_commands(client, 1, paused)[0].paused
        eventually(lambda: client.status()["task"].get("trial") == 42)
        eventually(lambda: client.status()["control"]["over_rate"] > 500)
        eventually(lambda: client.status()["behavior"]["over_rate"] > 500)

        control.send(bytes(33 << 20))
        behavior.send(bytes(5000))
        for name in ("commands", "control", "behavior", "telemetry"):
            port = int(live.ready[name].rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as raw:
                raw.sendall(b"POST / HTTP/1.1\r\n\r\n" + rng.bytes(500))
        next_commands(client, 1, client.start())
        assert first_command(client, lambda c: any(c.vel))
        assert client.missed == 0
    live.stop()
    assert not any("exception" in entry for entry in live.logs())
    assert result_of("replay", live.session, "--verify")["verified"]


def test_a_read_only_install_with_no_home_and_no_privileges(daemon, tmp_path, root, needs):
    needs("unshare", "mount", "setpriv", "prlimit")
    cache = _cache_root()  # writable, as the unit's is; test_compiled.py does without one
    read_only = f"""
        for place in "{tmp_path}" "{cache}"; do mount --bind "$place" "$place" || exit; done
        for place in / $(findmnt -n -o TARGET -T "{Path(__file__).parent}"); do
            mount -o remount,bind,ro $place || exit
        done
        exec prlimit --rtprio=0 --memlock=65536 setpriv --bounding-set=-all --inh-caps=-all "$@"
    """
    prefix = ["unshare", "-m", "sh", "-c", read_only, "-"]
    env = {"PATH": os.environ["PATH"], "NUMBA_CACHE_DIR": str(cache)}
    live = daemon(simulator_config(tmp_path), prefix=prefix, env=env)
    with live.client() as client:
        assert first_command(client, lambda c: any(c.vel))
    warnings = [entry["event"] for entry in live.logs() if "running without" in entry["event"]]
    assert len(warnings) == 1
    assert "SCHED_FIFO and locked memory" in warnings[0]
    assert live.stop()["realtime"]["fifo"] is False


def test_required_rights_that_are_denied_stop_the_start(tmp_path, root, needs):
    needs("setpriv", "prlimit")
    config = simulator_config(tmp_path, rest="[realtime]\nrequired = true")
    (tmp_path / "rig.toml").write_text(config + FREE_PORTS)
    drop = ["prlimit", "--rtprio=0", "setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    command = [*drop, *SPIKELOOP, "run", tmp_path / "rig.toml"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert "realtime.required is set but SCHED_FIFO" in done.stderr
    assert not (tmp_path / "sessions").exists()
