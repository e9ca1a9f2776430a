"""What the simulated cortex makes of a subject's messages."""

import struct
from contextlib import closing

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.simulation.options import LAST_DAY
from spikeloop.simulation.subjects.intent import IntentReceiver
from support.spoiling import damaged, spoilt


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    """The receiver, and a function that gives the intents which it finds in a frame."""
    endpoint = f"ipc://{tmp_path_factory.mktemp('intent')}/s"
    receiver = IntentReceiver(endpoint)
    with closing(receiver), zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(endpoint)
        yield receiver, lambda frame: socket.send(frame) or receiver.receive(60_000)


@settings(max_examples=20)
@given(
    st.integers(0, 2**62),
    st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=7),
    st.none() | st.floats(0, 1),
    st.integers(0, LAST_DAY),
    st.lists(st.integers(0, MAX_CHANNELS - 1)),
)
def test_each_kind_of_message_is_read_back(link, step, row, assist, day, dead):
    receiver, read = link
    data = struct.pack(f"<{2 * len(row)}d", *row, *row[::-1])
    (intent,) = read(msgpack.packb([step, data, len(row)]))
    assert (intent.first_step, intent.rows.tolist()) == (step, [row, row[::-1]])
    for news in ({"assist": assist}, {"day": day}, {"dead": dead}):
        assert read(msgpack.packb(news)) == []
    assert (receiver.assist, receiver.day, receiver.with_dead_electrodes) == (
        assist,
        day,
        sorted(set(dead)),
    )


MESSAGES = [[7, bytes(80), 5], {"assist": 0.5}, {"day": 3}, {"dead": [1, 2]}]


@settings(max_examples=100)
@given(
    st.one_of(*map(spoilt, MESSAGES)).map(msgpack.packb)
    | st.one_of(damaged(msgpack.packb(message)) for message in MESSAGES)
)
def test_any_other_frame_is_sound_or_counted_and_changes_nothing(link, frame):
    receiver, read = link
    before = receiver.malformed, receiver.assist, receiver.day, receiver.with_dead_electrodes
    intents = read(frame)
    if receiver.malformed > before[0]:
        assert (intents, receiver.assist, receiver.day, receiver.with_dead_electrodes) == (
            [],
            *before[1:],
        )
    for step, rows in intents:
        assert isinstance(step, int) and 4 <= rows.shape[1] <= 7 and (np.abs(rows) <= 1e4).all()
    assert 0 <= (receiver.assist or 0) <= 1 and (receiver.day or 0) in range(LAST_DAY + 1)
    assert all(channel in range(MAX_CHANNELS) for channel in receiver.with_dead_electrodes or ())
