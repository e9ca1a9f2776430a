"""The plans and the decoders' states that a session stores, as a replay takes them up."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.native import unpack
from spikeloop.daemon.realtime.engine import first_plan
from spikeloop.daemon.realtime.loop import OUTPUT_FLOATS
from spikeloop.daemon.recording.playback import RecordedScript, StoredState, run_replay
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.protocol.messages import COMMAND
from spikeloop.protocol.recording import Block, RecordingInfo
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.signals import Crossings, Power
from support.spoiling import INF, NAN, or_refused, spoilt
from support.version_two import adjustment_of, model_bytes


@pytest.fixture(scope="module")
def model():
    return read_model(model_bytes(), "a.model")


def state_of(plan, seq, outputs):
    return StoredState.of(plan, seq, np.hstack([outputs, *plan.memories])).model_dump()


@settings(max_examples=15)
@given(st.integers(0, 2**62), st.integers(0, 1000), st.integers(1, 2), st.floats(0, 1))
def test_a_state_is_resumed_bit_for_bit(model, seq, seed, factors, assist):
    rng, adjustment = np.random.default_rng(seed), Adjustment.among(adjustment_of(seed, factors))
    plan = replace(first_plan(model, OutputSettings(assist=assist), False), adjustment=adjustment)
    for array in (array for memory in plan.memories for array in unpack(memory)):
        array.view(np.uint64)[:] = rng.integers(2**64, size=len(array), dtype=np.uint64)
    stored = msgpack.packb(state_of(plan, seq, outputs := rng.normal(size=OUTPUT_FLOATS)))
    found = StoredState.model_validate(msgpack.unpackb(stored)).resume({model.id: model}.get)
    assert [m.tobytes() for m in found.memories] == [m.tobytes() for m in plan.memories]
    assert (found.resumption.seq, found.resumption.outputs.tolist()) == (seq, outputs.tolist())
    assert (found.output, found.adjustment.packed) == (plan.output, adjustment.packed)


@pytest.fixture(scope="module")
def sound(model):
    plan = first_plan(model, OutputSettings(assist=0.5), False)
    plan = replace(plan, adjustment=model.adjustment, masked=(1,), target=(1.0, 1.0))
    return msgpack.unpackb(msgpack.packb(state_of(plan, 7, np.zeros(OUTPUT_FLOATS))))


@pytest.fixture(scope="module")
def replayed(model, tmp_path_factory):
    """The commands of a block of three bins that comes after a gap."""
    path, commands = tmp_path_factory.mktemp("states") / "a.mcap", np.zeros(3, COMMAND)
    commands["seq"], commands["bin_ns"] = [7, 8, 9], 20 * MS
    commands["end_ns"] = 20 * MS * np.arange(1, 4)
    power = Power.of(commands["end_ns"] - 20 * MS, 20 * MS, np.full((3, 2), 20))
    info = RecordingInfo(channels=2, features="both", origin={"config": {}}, software={"a": ""})

    def replay(state):
        with path.open("wb") as stream:
            writer = SessionWriter(stream.fileno(), info)
            writer.add_model(model.id, model.file)
            block = Block(0, 60 * MS, Crossings.of(), (), commands, state=state, power=power)
            writer.add_block(block)
        with np.errstate(all="ignore"):
            return np.hstack([commands[:0], *run_replay(iter(RecordedScript(Session(path))), info)])

    return replay


@settings(max_examples=40)
@given(st.data())
def test_a_spoilt_state_is_refused_or_gives_finite_commands(sound, replayed, data):
    with or_refused():
        commands = replayed(data.draw(spoilt(sound)))
        assert all(np.isfinite(commands[name]).all() for name in ("pos", "vel", "p_click"))


@pytest.mark.parametrize("point", [{"target": [0.0, INF]}, {"position": [NAN, 0.0]}])
def test_a_plan_with_a_point_that_is_nowhere_is_refused(sound, replayed, point):
    assert replayed(sound)["seq"].tolist() == [7, 8, 9]
    with pytest.raises(InputError, match="cannot be replayed"):
        replayed(sound | {"plan": sound["plan"] | point})
