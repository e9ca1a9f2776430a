"""The file from which a restarted daemon carries on."""

from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.daemon.control.saved_state import Memory
from support.spoiling import damaged, spoilt
from support.version_two import adjustment_of, model_bytes

AT_ONCE = SimpleNamespace(submit=lambda work: work())
LEVELS = np.array([-50, -60], "<f4")
THRESHOLDS = {"first_channel": 0, "method": {"array_channels": [2]}, "weights": b""}
THRESHOLDS |= {"levels_uv": LEVELS.tobytes(), "used": np.ones(2, "<f4").tobytes()}


def learned_bytes(arrays):
    parts = {name: msgpack.packb(["<f8", a.shape, a.tobytes()]) for name, a in arrays.items()}
    return msgpack.packb({name: msgpack.ExtType(1, part) for name, part in parts.items()})


STATE = {"version": 1, "basis": "b", "model": model_bytes(), "masked": [1]}
STATE |= {"settings": {"gain": 2.0}, "adapt": ["bias", True], "thresholds": [THRESHOLDS]}
STATE |= {"learned": learned_bytes(adjustment_of(1))}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("state") / "rig.state"


@settings(max_examples=10)
@given(
    st.floats(0, 100),
    st.sets(st.integers(0, 1)).map(sorted),
    st.tuples(st.sampled_from(["auto", "stabilize+bias"]), st.booleans()),
    st.integers(0, 1000).map(adjustment_of),
)
def test_a_state_is_restored_exactly_and_so_is_its_copy(
    bare_rig, path, gain, masked, adapt, arrays
):
    drawn = {"settings": {"gain": gain}, "masked": masked, "adapt": adapt}
    path.write_bytes(msgpack.packb(STATE | drawn | {"learned": learned_bytes(arrays)}))
    for _ in range(2):
        (thresholds,) = Memory(path, "b", AT_ONCE).restore(rig := bare_rig())
        assert (rig.plan.output.gain, rig.plan.masked) == (gain, tuple(masked))
        assert (rig.model.file, rig.learning.method, rig.learning.frozen) == (
            STATE["model"],
            *adapt,
        )
        np.testing.assert_equal(dict(rig.plan.adjustment.arrays()), arrays)
        np.testing.assert_array_equal(thresholds.levels_uv, LEVELS)
        path.unlink()
        Memory(path, "b", AT_ONCE).keep(rig, (thresholds,))


@settings(max_examples=70)
@given(spoilt(STATE) | damaged(STATE["learned"]).map(lambda data: STATE | {"learned": data}))
@example(STATE | {"masked": [0.0]})
@example(STATE | {"settings": None})
@example(STATE | {"learned": b"x"})
def test_a_spoilt_state_is_taken_up_soundly_or_not_at_all(bare_rig, path, state):
    path.write_bytes(msgpack.packb(state))
    rig, fresh = bare_rig(), bare_rig()
    with np.errstate(all="ignore"):
        thresholds = Memory(path, "b", AT_ONCE).restore(rig)
        rig.check_loop_can_take_it()
    if not thresholds and isinstance(state, dict) and state.get("thresholds"):
        assert (rig.plan, rig.learning.method) == (fresh.plan, fresh.learning.method)
