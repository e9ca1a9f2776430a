"""The keys of a behaviour message that tell of clicks, the screen and many dimensions."""

import msgpack
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import SECOND
from spikeloop.daemon.network.behavior import Behavior
from support.spoiling import damaged, spoilt

NOW_NS = 100 * SECOND
POINTS = st.lists(st.floats(-1e11, 1e11), min_size=1, max_size=16)
SIGNALS = dict.fromkeys(("position", "drawn", "drawn_target"), POINTS)
SIGNALS |= {"click": st.booleans() | st.floats(0, 1), "drawn_seq": st.integers(0, 2**53)}


@settings(max_examples=30)
@given(st.fixed_dictionaries({}, optional=SIGNALS), st.integers(0, 2**61), st.integers(0, SECOND))
def test_each_signal_is_recorded_as_sent_and_when_it_happened(signals, sent_ns, ago_ns):
    behavior, times = Behavior(), {"sent_ns": sent_ns, "t_ns": sent_ns - ago_ns}
    behavior.receive(msgpack.packb(signals | times | {"later": [1]}), NOW_NS)
    found = {name: (*t_ns.tolist(), *values.tolist()) for name, t_ns, values in behavior.take(0)}
    assert found == {name: (NOW_NS - ago_ns, np.ravel(v).tolist()) for name, v in signals.items()}
    assert behavior.health()["unknown_keys"] == 1


MESSAGE = {"sender": "a", "sent_ns": 9, "t_ns": 5, "event": "task grid", "click": 1.0}
MESSAGE |= {"drawn": [1.0] * 4, "drawn_target": [2.0], "drawn_seq": 3}


@settings(max_examples=100)
@given(spoilt(MESSAGE).map(msgpack.packb) | damaged(msgpack.packb(MESSAGE)))
def test_any_other_frame_is_recorded_soundly_or_counted(frame):
    (behavior := Behavior()).receive(frame, NOW_NS)
    health, signals = msgpack.unpackb(msgpack.packb(behavior.health())), behavior.take(0)
    assert health["received"] + health["refused"] == 1
    assert health["received"] or (health["last_error"] and not signals)
    for name, t_ns, values in signals:
        assert t_ns.dtype == np.int64 and abs(t_ns[0] - NOW_NS) <= 60 * SECOND
        assert 1 <= values.size <= 16 and not np.isinf(values).any()
        assert name != "click" or not (values < 0 or values > 1)
