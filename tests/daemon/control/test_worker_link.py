"""The messages between the daemon and adaptation's worker."""

import io
import itertools
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from spikeloop.daemon.control.worker import read_messages, write_message
from support.spoiling import damaged

ARRAYS = arrays(
    st.sampled_from(["<f8", "<f4", "<u2", "?"]), array_shapes(min_dims=0, min_side=0, max_side=3)
)


def sent(message):
    write_message(stream := io.BytesIO(), message)
    return stream.getvalue()


@settings(max_examples=25)
@given(st.lists(ARRAYS, max_size=3), st.integers(0, 200))
def test_a_pipe_that_ends_anywhere_gives_each_whole_message(some, cut):
    frames = [sent({"generation": n, "bins": [array]}) for n, array in enumerate(some)]
    data = b"".join(frames)[: -cut or None]
    found = list(read_messages(io.BytesIO(data)))
    ends = itertools.accumulate(map(len, frames))
    assert [each["generation"] for each in found] == [
        n for n, end in enumerate(ends) if end <= len(data)
    ]
    for message, array in zip(found, some, strict=False):
        np.testing.assert_array_equal(*message["bins"], array, strict=True)


class Pipe(io.BytesIO):
    def read1(self, size):
        assert size <= 1 << 20  # a real one sets aside as much as is asked for
        return super().read1(size)


@settings(max_examples=80)
@given(damaged(2 * sent({"generation": 1, "learned": {"a": np.ones((1, 2))}})))
@example(b"a plugin printed this\n")
@example(b"\1\0\0\0\5")
def test_anything_else_on_the_pipe_ends_it_or_raises_value_error(data):
    with suppress(ValueError):
        assert all(isinstance(message, dict) for message in read_messages(Pipe(data)))


@pytest.mark.parametrize("data", [b"a plugin printed this\n", sent({"a": np.ones(2, "<i8")})])
def test_text_and_arrays_of_other_types_are_refused(data):
    messages = read_messages(io.BytesIO(sent({"generation": 1}) + data))
    assert next(messages) == {"generation": 1}
    with pytest.raises(ValueError, match=r"damaged|type"):
        next(messages)
