"""The client against a publisher that the test controls."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from spikeloop.daemon.network.behavior import Behavior
from spikeloop.protocol import client as client_module
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import Flags
from support import eventually


@pytest.fixture
def publisher():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        yield socket


def connected(publisher, **options):
    client = Client(publisher.last_endpoint.decode(), **options)
    publisher.recv()
    return client


def send(publisher, seq, run=1, clock_ns=0, **fields):
    message = {"v": 1, "run": run, "seq": seq, "t_ns": 0, "bin_ns": 10**6, "flags": 0, "state": 0}
    message |= {"dims": 2, "pos": [1.0, 2.0, 0.0], "vel": [3.0, 4.0, 0.0], "p_move": 0.0}
    publisher.send(msgpack.packb({**message, "sent_ns": time.monotonic_ns() + clock_ns, **fields}))


def test_before_any_command_it_is_quiet(publisher):
    with connected(publisher) as client:
        command = client.latest()
        assert (command.quiet, command.seq, command.vel) == (True, -1, (0, 0))
        assert client.wait(0.01) is None


def test_a_slow_reader_gets_the_newest_and_sees_the_gap(publisher):
    with connected(publisher, quiet_after_s=60) as client:
        send(publisher, 0)
        assert client.wait(30).vel == (3, 4)
        for seq in range(1, 900):
            send(publisher, seq)
        time.sleep(1)
        command = client.latest()
        assert (command.seq, command.gap, client.missed) == (899, 898, 898)
        assert command.age_s > 0.9


@pytest.mark.parametrize("clock_ns", [0, 10**15, -(10**11)])
def test_a_command_that_waited_unread_is_not_taken_for_fresh(publisher, clock_ns):
    with connected(publisher, quiet_after_s=0.3) as client:
        for seq in range(2):  # with and without an earlier command to compare clocks by
            send(publisher, 2 * seq, clock_ns=clock_ns)
            time.sleep(0.4)
            command = client.latest()
            assert (command.seq, command.quiet) == (2 * seq, True)
            assert (command.pos, command.vel) == ((1, 2), (0, 0))

            def fresh_one_moves():
                send(publisher, 1, clock_ns=clock_ns)
                return client.wait(30).vel == (3, 4)

            eventually(fresh_one_moves)


def test_a_restart_is_not_a_gap(publisher):
    with connected(publisher, every=True) as client:
        for run, seq in [(1, 5), (1, 8), (2, 100), (2, 101)]:
            send(publisher, seq, run)
        assert [client.wait(30).gap for _ in range(4)] == [0, 2, 0, 0]
        assert client.restarts == 1


def test_another_protocol_version_is_refused(publisher):
    with connected(publisher) as client:
        send(publisher, 0, v=2)
        with pytest.raises(ValueError, match="protocol 2"):
            client.wait(30)


def test_its_flags_are_the_daemons():
    assert all(getattr(client_module, flag.name) == flag for flag in Flags)


def test_it_works_as_one_copied_file(tmp_path):
    shutil.copy(client_module.__file__, tmp_path / "copied.py")
    script = (
        "import sys; sys.modules.update(numpy=None, spikeloop=None); import copied; "
        "print(copied.Client(None).latest().vel)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"(0.0, 0.0)\n"


@pytest.fixture
def served(publisher):
    """A client, and the sockets at which its requests and its behaviour arrive."""
    with publisher.context.socket(zmq.REP) as control, publisher.context.socket(zmq.PULL) as pull:
        for socket in (control, pull):
            socket.linger = 0
            socket.rcvtimeo = 60_000
            socket.bind("tcp://127.0.0.1:*")
        endpoints = {"control": control.last_endpoint, "behavior": pull.last_endpoint}
        endpoints = {name: endpoint.decode() for name, endpoint in endpoints.items()}
        with connected(publisher, **endpoints, timeout_s=60) as client:
            yield client, control, pull


def answer(control):
    request = msgpack.unpackb(control.recv())
    control.send(msgpack.packb({"ok": True, "seq": 1}))
    return request


FLAGS = np.arange(32) >= 30


@pytest.mark.parametrize(
    ("given", "masked"),
    [
        *((flags, [30, 31]) for flags in (FLAGS, FLAGS.tolist(), list(FLAGS), FLAGS[:, None])),
        *((numbers, [30, 31]) for numbers in (range(30, 32), np.where(FLAGS), [30.0, 31.0])),
        ([False] * 32, []),
        ([], []),
        ([0, 1], [0, 1]),
    ],
)
def test_a_mask_is_numbers_or_flags(served, given, masked):
    client, control, _ = served
    with ThreadPoolExecutor() as pool:
        request = pool.submit(answer, control)
        client.mask(given)
    assert request.result()["channels"] == masked


def test_what_the_daemon_would_drop_or_misread_raises(served):
    client, _, pull = served
    for mask in ([True, 3], [2.5], FLAGS.astype(int), FLAGS.reshape(4, 8)):
        with pytest.raises(ValueError, match=r"boolean|matrix"):
            client.mask(mask)
    for told in ({"event": "x" * 65}, {"event": ""}, {"cursor": range(17)}, {"cursor": np.eye(2)}):
        with pytest.raises(ValueError, match=r"1 to|matrix"):
            client.send_behavior(**told)
    assert client.send_behavior(event="é" * 64, cursor=np.array([[1], [2]]), target=np.ones((1, 2)))
    (behavior := Behavior()).receive(pull.recv(), 0)
    assert behavior.latest == {"event": "é" * 64, "cursor": [1, 2], "target": [1, 1]}


def test_a_forked_child_connects_anew_and_the_parent_goes_on(publisher, served):
    _, control, pull = served
    script = """if True:
        import os, sys
        from spikeloop.protocol.client import Client
        def use(trial):
            assert client.wait(60) and client.pause() and client.send_behavior(trial=trial)
            assert client.pause()
        with Client(sys.argv[1], control=sys.argv[2], behavior=sys.argv[3], timeout_s=60) as client:
            use(1)
            if not os.fork():
                use(2)
                client.close()
                os._exit(0)
            assert os.wait()[1] == 0
            use(3)
    """
    endpoints = [socket.last_endpoint.decode() for socket in (publisher, control, pull)]
    with subprocess.Popen([sys.executable, "-W", "error", "-c", script, *endpoints]) as task:
        while task.poll() is None:
            send(publisher, 0)
            if control.poll(10):
                answer(control)
    assert task.returncode == 0
    messages = [msgpack.unpackb(pull.recv()) for _ in range(3)]
    senders = {message["trial"]: message["sender"] for message in messages}
    assert senders[1] == senders[3] != senders[2]


def test_a_load_waits_for_a_live_daemon_and_not_for_a_dead_one(served):
    client, control, _ = served

    def load_once_and_die_in_the_next():
        for _ in range(3):
            answer(control)
        control.recv()
        control.close()

    with ThreadPoolExecutor() as pool:
        pool.submit(load_once_and_die_in_the_next)
        assert client.load(b"model") == 1
        with pytest.raises(TimeoutError, match="went away during `load`"):
            client.load(b"model")
