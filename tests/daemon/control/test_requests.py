"""The control requests for adaptation, thresholds, clicks and many dimensions."""

import msgpack
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spikeloop.daemon.control.control_server import parse_request
from support.spoiling import ODD, damaged, or_refused, spoilt

POINTS = st.lists(st.floats(0, 1e12), min_size=1, max_size=16)
VALUES = {
    "max_speeds": POINTS,
    "high": POINTS,
    "click_threshold": st.none() | st.floats(0.5, 1),
    "click_hold_ms": st.floats(0, 10_000),
    "click_refractory_ms": st.integers(0, 10_000),
    "hold_idle": st.booleans(),
    "guard": st.booleans(),
    "adapt": st.sampled_from(["off", "auto", "stabilize+bias"]),
}
KEYS = {
    "save": {},
    "adapt": {"action": st.sampled_from(["freeze", "resume", "revert"])},
    "thresholds": {"seconds": st.none() | st.floats(0.2, 10), "from_model": st.booleans()},
    "promote": {"id": st.text("0a", min_size=1, max_size=16)},
    "recenter": {"position": POINTS},
    "set": {"values": st.fixed_dictionaries({}, optional=VALUES)},
}


@settings(max_examples=30)
@given(st.one_of(st.fixed_dictionaries({"op": st.just(op), **keys}) for op, keys in KEYS.items()))
def test_each_request_is_read_back_and_each_setting_is_taken(bare_rig, request_sent):
    assert parse_request(msgpack.packb(request_sent)).model_dump(exclude={"sender"}) == request_sent
    (rig := bare_rig()).set(values := request_sent.get("values", {}))
    held = dict(rig.plan.output) | dict(rig.plan.channels) | {"adapt": rig.history.method}
    assert held | values == held


@settings(max_examples=60)
@given(
    st.dictionaries(st.sampled_from([*VALUES, "Adapt", "x\ny"]), st.sampled_from(ODD), max_size=2)
)
def test_odd_settings_make_a_plan_for_the_loop_or_change_nothing(bare_rig, model, values):
    (rig := bare_rig()).load(rig.prepare(model))
    before = rig.plan, rig.history.method
    with or_refused():
        rig.set(parse_request(msgpack.packb({"op": "set", "values": values})).values)
        before = rig.plan, rig.history.method
    assert (rig.plan, rig.history.method) == before
    rig.check_loop_can_take_it()


REQUESTS = [
    {"op": "adapt", "action": "freeze"},
    {"op": "thresholds", "seconds": 2.0, "from_model": False},
    {"op": "promote", "id": "0123"},
    {"op": "recenter", "position": [1.0] * 4},
]


@settings(max_examples=80)
@given(
    st.one_of(*map(spoilt, REQUESTS)).map(msgpack.packb)
    | st.one_of(damaged(msgpack.packb(request)) for request in REQUESTS)
)
@example(msgpack.packb({"op": "a\nb"}))
@example(msgpack.packb({"op": "save", "a\nb": 1}))
def test_any_other_frame_is_taken_as_sent_or_refused(frame):
    with or_refused():
        assert parse_request(frame).model_dump(exclude_unset=True) == msgpack.unpackb(frame)
