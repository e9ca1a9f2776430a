"""The client's reading of command frames, with and without `ext`."""

import math

import msgpack
import pytest
import zmq
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.protocol.client import Client
from support.spoiling import NAN, damaged, spoilt

PLAIN = {"v": 1, "run": 1, "seq": 0, "t_ns": 0, "sent_ns": 0, "bin_ns": 10**6, "flags": 0}
PLAIN |= {"state": 0, "dims": 3, "pos": [1.0, 2.0, 3.0], "vel": [4.0, 5.0, 6.0], "p_move": 0.0}
EXT = {"clicks": 2, "p_click": 0.5, "dims": 4, "pos": [1.0] * 16, "vel": [2.0] * 16}
POINTS = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=16, max_size=16)


@pytest.fixture(scope="module")
def read():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        with Client(socket.last_endpoint.decode(), every=True, quiet_after_s=math.inf) as client:
            socket.recv()
            yield lambda frame: socket.send(frame) or client.wait(60)


@settings(max_examples=25)
@given(st.integers(1, 16), POINTS, st.floats(0, 1), st.integers(0, 2**63), st.integers(0, 9))
def test_clicks_and_every_dimension_are_read_back(read, dims, pos, p_click, clicks, more):
    ext, vel = {"clicks": clicks + more, "p_click": p_click, "later": [1]}, pos[::-1]
    ext |= {"dims": dims, "pos": pos, "vel": vel} if dims > 3 else {}
    plain = PLAIN | {"dims": min(dims, 3), "pos": pos[:3], "vel": vel[:3]}
    read(msgpack.packb(plain | {"ext": {"clicks": clicks, "p_click": 0.0}}))
    command = read(msgpack.packb(plain | {"ext": ext}))
    assert (command.pos, command.vel) == (tuple(pos[:dims]), tuple(vel[:dims]))
    assert (command.clicks, command.new_clicks, command.p_click) == (clicks + more, more, p_click)
    assert read(msgpack.packb(plain)).pos == tuple(pos[: min(dims, 3)])


@settings(max_examples=100)
@given(
    spoilt(PLAIN | {"ext": EXT}).map(msgpack.packb) | damaged(msgpack.packb(PLAIN | {"ext": EXT}))
)
@example(msgpack.packb(PLAIN | {"ext": EXT | {"vel": [NAN] * 16}}))
@example(msgpack.packb(PLAIN | {"ext": {"dims": 4}}))
@example(msgpack.packb(PLAIN | {"ext": {"clicks": None}}))
@example(msgpack.packb({"v": 1, "dims": 2}))
def test_any_other_frame_gives_a_sound_command_or_a_refusal(read, frame):
    try:
        command = read(frame)
    except ValueError as error:
        assert "spikeloop commands" in str(error) or "copy its client.py" in str(error)
    else:
        assert 1 <= len(command.pos) == len(command.vel)
        assert all(map(math.isfinite, (*command.pos, *command.vel, command.p_click)))
        assert isinstance(command.new_clicks, int) and command.idle in (True, False)
    assert read(msgpack.packb(PLAIN)).vel == (4, 5, 6)
