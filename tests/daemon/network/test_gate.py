"""The gate by itself, with clients that ZeroMQ would not be."""

import os
import secrets
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
import zmq

from spikeloop.core.threads import thread_ids
from spikeloop.core.users import User, tcp_user
from spikeloop.daemon.network.sockets import Publisher
from spikeloop.protocol.endpoints import bind
from spikeloop.protocol.gate import Gate
from spikeloop.simulation.subjects.intent import IntentReceiver
from support import eventually
from support.users import GID, GIVEN, STRANGER, run_as

# A whole conversation of a PUSH socket, sent without waiting for the other side.
HASTY = """
    greeting = b"\\xff" + bytes(8) + b"\\x7f\\x03\\x00NULL".ljust(55, b"\\0")
    ready = b"\\x04\\x1a\\x05READY\\x0bSocket-Type\\0\\0\\0\\x04PUSH"
    if endpoint.startswith("ipc"):
        family, place = socket.AF_UNIX, endpoint.replace("ipc://@", "\\0")
    else:
        family, place = socket.AF_INET6, ("::ffff:127.0.0.1", int(endpoint.rpartition(":")[2]))
    for result in range(times):
        with socket.socket(family) as connection:
            try:
                connection.connect(place)
                connection.sendall(greeting + ready)
                time.sleep(pause_s * (result % 4 + 1))
                connection.sendall(b"\\x00\\x05hello")
            except OSError:
                pass
"""
ENDPOINTS = ["tcp://127.0.0.1:*", "ipc://@spikeloop-test-{}"]


@pytest.fixture(params=ENDPOINTS)
def guarded(request, root, monkeypatch):
    monkeypatch.setattr("spikeloop.core.users.group_id", lambda: GID)
    with closing(Gate()) as gate:
        gate.pull = gate.socket(zmq.PULL)
        gate.endpoint = bind(gate.pull, request.param.format(secrets.token_hex(8)), "")
        gate.open()
        yield gate


def test_the_same_bytes_pass_from_a_member_and_never_from_a_stranger(guarded):
    def send(uid, **options):
        return run_as(uid, HASTY, endpoint=guarded.endpoint, **options)

    with ThreadPoolExecutor() as pool, zmq.Context() as context:
        stranger = pool.submit(send, STRANGER, times=1000, pause_s=0.0001)
        eventually(lambda: guarded.refused, pause_s=0)
        while True:  # meanwhile, each of our own connections gets through at its first try
            with context.socket(zmq.PUSH) as push:
                push.reconnect_ivl = -1
                push.connect(guarded.endpoint)
                push.send(b"ours")
                assert guarded.pull.poll(60_000) and guarded.pull.recv() == b"ours"
            if stranger.done():
                break
        stranger.result()
    assert not guarded.pull.poll(100)

    def member_gets_through():
        send(GIVEN, groups=[GID], times=1, pause_s=0.2)
        return guarded.pull.poll(100)

    eventually(member_gets_through)
    assert guarded.pull.recv() == b"hello"


def test_the_gate_is_not_among_the_threads_that_join_the_loops_core():
    placed = set()

    @contextmanager
    def placing():
        before = thread_ids()
        yield
        placed.update(thread_ids() - before)

    with closing(Publisher(ENDPOINTS[0], "", placing=placing())):
        gates = {thread.native_id for thread in threading.enumerate() if thread.name == "gate"}
    assert gates and placed and not gates & placed


def test_the_simulated_subject_is_guarded_too(root):
    endpoint = ENDPOINTS[1].format(secrets.token_hex(8))
    with closing(IntentReceiver(endpoint)) as receiver:
        run_as(STRANGER, HASTY, endpoint=endpoint, times=1, pause_s=0.2)
        receiver.receive(100)
        assert receiver.malformed == 0
        assert eventually(lambda: receiver.gate.refused) == 1


@pytest.mark.parametrize("reset", [False, True])
def test_a_connection_that_has_ended_is_nobodys(reset):
    with socket.create_server(("127.0.0.1", 0)) as server:
        client = socket.create_connection(server.getsockname())
        accepted, theirs = server.accept()
        with accepted:
            assert tcp_user(server.getsockname(), theirs) == User(os.geteuid())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
            client.close()
            assert tcp_user(server.getsockname(), theirs) is None
        assert tcp_user(theirs, server.getsockname()) is None  # and the listener does not stand in
