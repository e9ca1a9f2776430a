"""The plans and the decoders' states that a session stores, as a replay takes them up."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.native import unpack
from spikeloop.daemon.realtime.loop import OUTPUT_FLOATS
from spikeloop.daemon.realtime.plan import first_plan
from spikeloop.daemon.recording.states import State
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.output import OutputSettings
from support.version_two import adjustment_of, model_bytes


@pytest.fixture(scope="module")
def model():
    return read_model(model_bytes(), "a.model")


def state_of(plan, seq, outputs):
    return State.of(plan, seq, np.hstack([outputs, *plan.memories])).model_dump()


@settings(max_examples=15)
@given(st.integers(0, 2**62), st.integers(0, 1000), st.integers(1, 2), st.floats(0, 1))
def test_a_state_is_resumed_bit_for_bit(model, seq, seed, factors, assist):
    rng, adjustment = np.random.default_rng(seed), Adjustment.among(adjustment_of(seed, factors))
    plan = replace(first_plan(model, OutputSettings(assist=assist), False), adjustment=adjustment)
    for array in (array for memory in plan.memories for array in unpack(memory)):
        array.view(np.uint64)[:] = rng.integers(2**64, size=len(array), dtype=np.uint64)
    stored = msgpack.packb(state_of(plan, seq, outputs := rng.normal(size=OUTPUT_FLOATS)))
    found = State.model_validate(msgpack.unpackb(stored)).resume({model.id: model}.get)
    assert [m.tobytes() for m in found.memories] == [m.tobytes() for m in plan.memories]
    assert (found.resumption.seq, found.resumption.outputs.tolist()) == (seq, outputs.tolist())
    assert (found.output, found.adjustment.packed) == (plan.output, adjustment.packed)
