"""The messages between the daemon and adaptation's worker."""

import io
import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from spikeloop.daemon.control.worker_link import read_messages, write_message

ARRAYS = arrays(
    st.sampled_from(["<f8", "<f4", "<u2", "?"]), array_shapes(min_dims=0, min_side=0, max_side=3)
)


def sent(message):
    write_message(stream := io.BytesIO(), message)
    return stream.getvalue()


@settings(max_examples=25)
@given(st.lists(ARRAYS, max_size=3), st.integers(0, 200))
def test_a_pipe_that_ends_anywhere_gives_each_whole_message(some, cut):
    frames = [sent({"course": n, "bins": [array]}) for n, array in enumerate(some)]
    data = b"".join(frames)[: -cut or None]
    found = list(read_messages(io.BytesIO(data)))
    ends = itertools.accumulate(map(len, frames))
    assert [each["course"] for each in found] == [
        n for n, end in enumerate(ends) if end <= len(data)
    ]
    for message, array in zip(found, some, strict=False):
        np.testing.assert_array_equal(*message["bins"], array, strict=True)
