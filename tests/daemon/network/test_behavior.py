"""What is made of behaviour messages: their keys, their age, and what they may give away."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import SECOND
from spikeloop.daemon.network.behavior import Behavior
from spikeloop.daemon.network.peers import Peer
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


def test_whole_doubles_are_integers_and_other_doubles_are_not():
    behavior = Behavior()
    whole = {"trial": 4.0, "drawn_seq": 7.0, "sent_ns": 2.0**60, "t_ns": 2.0**60, "target": [1, 2]}
    for message in (whole, {"trial": 4.5}, {"trial": float("inf")}, {"sent_ns": 1e30}):
        behavior.receive(msgpack.packb(message), NOW_NS)
    assert behavior.latest == {"trial": 4, "drawn_seq": 7, "target": [1, 2]}
    assert behavior.health()["refused"] == 3


def test_a_targets_size_and_choices_last_as_long_as_it_does():
    behavior, described = Behavior(), {"target": [1.0, 2.0], "target_radius": 0.5, "choices": 576.0}
    plain, peer = {"target": [0.0, 0.0]}, Peer()
    for message in (plain, described, {"cursor": [0.0, 0.0]}, plain, plain, described):
        behavior.receive(msgpack.packb(message), NOW_NS, peer)
    assert (behavior.latest["target_radius"], behavior.latest["choices"]) == (0.5, 576)
    peer.left_s = 1.0
    behavior.drop_orphaned_target(NOW_NS)
    found = {name: values.ravel() for name, _, values in behavior.take(0)}
    np.testing.assert_array_equal(found["target_radius"], [0.5, np.nan, 0.5, np.nan])
    np.testing.assert_array_equal(found["choices"], [576, np.nan, 576, np.nan])


@pytest.mark.parametrize(
    "message",
    [
        {"target_radius": 1.0},
        {"choices": 4},
        {"target": [0.0], "target_radius": 0.0},
        {"target": [0.0], "target_radius": np.nan},
        {"target": [0.0], "choices": 1},
    ],
)
def test_an_impossible_size_or_one_of_no_target_is_refused(message):
    behavior = Behavior()
    behavior.receive(msgpack.packb(message), NOW_NS)
    assert (behavior.health()["refused"], behavior.take(0)) == (1, [])


def test_what_was_typed_is_recorded_and_shown_nowhere():
    behavior = Behavior()
    for key in ("p", "i", "space"):
        behavior.receive(msgpack.packb({"event": f"key {key}"}), NOW_NS)
    assert (behavior.health()["events"], behavior.latest) == ({"key": 3}, {"event": "key"})
    assert [s.name for s in behavior.take(0)] == ["event/key p", "event/key i", "event/key space"]


def recorded(monkeypatch, peer, clock_ns, queued_s, live_s):
    """The trials that are kept, in seconds of the session, from a task that numbers them so.

    Those of `queued_s` arrive in a burst at 1 s. A clock of None sends no stamps.
    """
    behavior, kept = Behavior(), {}
    arrivals = [(1.001 + 5e-5 * i, at_s) for i, at_s in enumerate(queued_s)]
    arrivals += [(at_s, at_s) for at_s in live_s] + [(tick / 5, None) for tick in range(30)]
    for now_s, at_s in sorted(arrivals, key=lambda arrival: arrival[0]):
        now_ns = NOW_NS + round(now_s * SECOND)
        if at_s is None:
            monkeypatch.setattr("time.monotonic_ns", lambda now_ns=now_ns: now_ns)
            for _, t_ns, values in behavior.take(NOW_NS):
                kept |= dict(zip(values[:, 0] / 1000, t_ns / SECOND, strict=True))
            continue
        message = {"trial": round(at_s * 1000)}
        if clock_ns is not None:
            message["sent_ns"] = NOW_NS + round(at_s * SECOND) + clock_ns
        behavior.receive(msgpack.packb(message), now_ns, peer)
    monkeypatch.undo()
    health = behavior.health()
    assert (health["received"], health["backlog"]) == (
        len(kept),
        len([*queued_s, *live_s]) - len(kept),
    )
    return kept


FRAMES_S = [frame / 50 for frame in range(60, 150)]


@pytest.mark.parametrize("clock_ns", [0, 10**15, -90 * SECOND, None])
@pytest.mark.parametrize("queued_s", [[-20], [-35 + frame / 50 for frame in range(1000)]])
@pytest.mark.parametrize("live_s", [[], [3.0], FRAMES_S])
def test_a_backlog_from_before_the_session_is_dropped(monkeypatch, clock_ns, queued_s, live_s):
    kept = recorded(monkeypatch, Peer(waited=True), clock_ns, queued_s, live_s)
    expected = [at_s for at_s in live_s if clock_ns is not None or at_s > 1.1]
    assert list(kept) == pytest.approx(expected) == list(kept.values())


@pytest.mark.parametrize("clock_ns", [0, 10**15])
def test_a_task_that_connects_late_loses_only_what_predates_the_session(monkeypatch, clock_ns):
    kept = recorded(monkeypatch, Peer(), clock_ns, [-9, -5, 0.5, 0.99], [1.02, 1.04])
    assert list(kept) == [0.5, 0.99, 1.02, 1.04]
    assert list(kept.values()) == pytest.approx(list(kept), abs=0.02)
    assert list(recorded(monkeypatch, Peer(), clock_ns, [], [1.02])) == [1.02]
