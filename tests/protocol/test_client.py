"""The client against a publisher that the test controls."""

import shutil
import subprocess
import sys
import time

import msgpack
import pytest
import zmq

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
