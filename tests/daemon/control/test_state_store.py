"""The file from which a restarted daemon carries on."""

import hashlib
import json
import shutil
from concurrent.futures import Future
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
from hypothesis import example, given, settings

from spikeloop.daemon.control import state_store
from spikeloop.daemon.control.settings import AdaptationUpdate
from spikeloop.daemon.control.state_store import StateStore, unpack_state
from spikeloop.daemon.control.worker import encode
from spikeloop.decoders.pipeline.model import read_model
from support import KEPT
from support.spoiling import damaged, spoilt
from support.version_two import META, adjustment_of, model_bytes

LEVELS = np.array([-50, -60], "<f4")
THRESHOLDS = {"first_channel": 0, "method": {"array_channels": [2]}, "weights": b""}
THRESHOLDS |= {"levels_uv": LEVELS.tobytes(), "used": np.ones(2, "<f4").tobytes()}
OTHER = model_bytes(META | {"peak_speed": 8.0})


def at_once(work):
    outcome = Future()
    try:
        outcome.set_result(work())
    except Exception as error:
        outcome.set_exception(error)
    return outcome


class Front:
    own_thresholds = ()

    def adopt(self, thresholds):
        self.own_thresholds = thresholds


@pytest.fixture(scope="module")
def start(bare_rig):
    """Sets a rig up as the service does, from a state and what a config says."""

    def started(path, model=None, bin_ms=None, channels=2, units="", **configured):
        rig = bare_rig(configured, units, channels)
        if model:
            rig.load(rig.prepare(model))
        rig.front = Front()
        disk = SimpleNamespace(submit=at_once)
        rig.state_store = StateStore(path, rig, rig.front, disk, model and model.id, bin_ms)
        rig.readable = rig.state_store.restore()
        rig.state_store.close()
        return rig

    return started


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rig.state"


def after_a_day(rig, model=None):
    if model:
        rig.load(rig.prepare(model))
    rig.set({"gain": 0.7, "max_speed": 9, "adapt": "bias", "assist": 0.5})
    rig.mask([1])
    rig.learn(AdaptationUpdate.of(adjustment_of(1), rig.model, 27))
    rig.adapt("freeze")
    rig.pause(operator=True)
    rig.state_store.close()
    return in_force(rig) | {"assist": 0}


def in_force(rig):
    update = rig.history.in_force
    return {
        **rig.plan.output.model_dump(),
        **rig.plan.channels.model_dump(),
        "model": rig.model and rig.model.id,
        "masked": rig.plan.masked,
        "adapt": (rig.history.method, rig.history.frozen),
        "learned": update and (update.adjustment.id, update.updates),
        "paused_by": rig.pausing.paused_by,
    }


def set_aside(path):
    return {each.read_bytes() for each in path.parent.glob("rig.state.unused-*")}


def test_it_holds_what_was_set_and_nothing_of_the_config_or_the_defaults(start, path, model):
    day = after_a_day(start(path, model, hold_idle=False))
    stored = msgpack.unpackb(path.read_bytes())
    assert stored["settings"] == {"gain": 0.7, "max_speed": 9, "adapt": "bias"}
    assert (stored["model"], stored["config"]) == (None, {"model": model.id})
    for _ in range(2):
        assert in_force(start(path, model, hold_idle=False)) == day
    assert not set_aside(path)


def test_an_edit_of_the_config_changes_only_what_was_edited(start, path, model):
    day = after_a_day(start(path, gain=2.0), model)
    bounded = {"low": [-20.0, -15.0]}
    assert in_force(start(path, gain=2.0, **bounded)) == day | bounded
    assert in_force(start(path, gain=3.0)) == day | {"gain": 3}
    assert in_force(start(path, gain=2.0)) == day | {"gain": 2}  # the operator's does not return
    assert in_force(start(path, model, bin_ms=20.0)) == day | {"gain": 1}
    assert not set_aside(path)


def test_an_edited_bound_outranks_one_that_it_would_cross(start, path):
    rig = start(path)
    rig.set({"low": [5, 5], "gain": 2})
    rig.state_store.close()
    output = start(path, high=[0.0, 0.0]).plan.output
    assert (output.low, output.high, output.gain) == (None, [0, 0], 2)


@pytest.mark.parametrize("loaded", [True, False], ids=["the operator's", "the config's"])
def test_a_new_model_in_the_config_replaces_only_the_model(start, path, model, loaded):
    day = after_a_day(start(path), model) if loaded else after_a_day(start(path, model))
    before, other = path.read_bytes(), read_model(OTHER, "other")
    rig = start(path, other)
    assert in_force(rig) == day | {"model": other.id, "learned": None}
    assert set_aside(path) == {before}
    assert rig.state_store.status()["unused"]
    assert not start(path, other).state_store.status()["unused"]


@pytest.mark.parametrize(
    ("change", "cause", "masked"),
    [({"channels": 3}, "2 channels", ()), ({"units": "m"}, "in cm but this rig in m", (1,))],
)
def test_a_state_that_does_not_fit_is_kept_aside(start, path, change, cause, masked):
    in_cm = read_model(model_bytes(META | {"units": "cm"}), "cm")
    day, before = after_a_day(start(path), in_cm), path.read_bytes()
    start(path, **change)
    assert in_force(start(path)) == day  # one mistaken start costs nothing
    rig = start(path, **change)
    assert (rig.model, rig.plan.masked, rig.plan.output.gain) == (None, masked, 0.7)
    assert rig.pausing.by_operator
    assert cause in rig.state_store.status()["unused"]
    rig.set({"gain": 1.1})
    rig.state_store.close()
    assert set_aside(path) == {before}
    shutil.copy(rig.state_store.status()["kept_as"], path)
    assert in_force(start(path)) == day


def test_any_flipped_bit_is_noticed_and_each_damaged_state_is_kept(start, path):
    rig = start(path)
    rig.set({"gain": 0.7})
    rig.state_store.close()
    sound, flipped = path.read_bytes(), []
    for bit in range(8 * len(sound)):
        data = bytearray(sound)
        data[bit // 8] ^= 1 << bit % 8
        flipped.append(bytes(data))
        with pytest.raises(Exception, match="damaged"):
            unpack_state(flipped[-1], {})
    for data in flipped[::300]:
        path.write_bytes(data)
        rig = start(path)
        assert (rig.readable, rig.plan.output.gain) == (False, 1)
    assert set_aside(path) == set(flipped[::300])


def test_a_failed_write_is_shown_and_tried_again_also_at_the_end(start, tmp_path, monkeypatch):
    path = tmp_path / "absent" / "rig.state"
    rig = start(path)
    assert "does not exist" in rig.state_store.status()["error"]
    rig.set({"gain": 2})
    rig.state_store.save_if_changed()
    rig.state_store.save_if_changed()
    path.parent.mkdir()
    rig.state_store.close()
    assert (start(path).plan.output.gain, rig.state_store.status()["error"]) == (2, None)

    monkeypatch.setattr(state_store, "_RETRY_S", 0)
    shutil.rmtree(path.parent)
    rig.set({"gain": 3})
    for _ in range(2):
        rig.state_store.save_if_changed()
    assert rig.state_store.status()["error"]
    path.parent.mkdir()
    for _ in range(2):
        rig.state_store.save_if_changed()
    assert (start(path).plan.output.gain, rig.state_store.status()["error"]) == (3, None)


@pytest.mark.parametrize("kept", sorted(KEPT.glob("*/*.state")), ids=lambda path: path.parent.name)
@pytest.mark.parametrize("edit", [{}, {"max_speed": 50.0}], ids=["as it was", "edited"])
def test_a_kept_state_opens_whole_and_brings_back_no_default(start, path, kept, edit):
    old = msgpack.unpackb(kept.read_bytes())
    shutil.copy(kept, path)
    is_raw = kept.stem == "raw"
    chosen = {"adapt": "auto"} if is_raw else {"gain": 1.5, "low": [-20, -15], "high": [20, 15]}
    for _ in range(2):  # and so does what it is migrated to
        rig = start(path, bin_ms=20.0 if is_raw else None, channels=32, units="cm", **edit)
        assert (rig.settings.chosen, rig.plan.channels.remove_bad) == (chosen, True)
        assert (rig.model.file, list(rig.plan.masked)) == (old["model"], old["masked"])
        assert (rig.history.frozen, bool(rig.plan.adjustment)) == (is_raw, is_raw)
        assert [each.packed()["levels_uv"] for each in rig.front.own_thresholds] == [
            each["levels_uv"] for each in old.get("thresholds", [])
        ]
        assert msgpack.unpackb(path.read_bytes())["version"] == 2
    assert not set_aside(path)


def basis(*asked):
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()


VERSION_1 = {"version": 1, "basis": basis(None, None, {}, {}), "model": model_bytes()}
VERSION_1 |= {"masked": [1], "settings": {"gain": 2.0}, "adapt": ["bias", True]}
VERSION_1 |= {"thresholds": [THRESHOLDS], "learned": encode(adjustment_of(1))}


def test_version_1_is_told_from_its_config_also_after_an_edit(start, path, model):
    """Its config named another model, a gain and two limits. The operator then undid the gain."""
    other, then = read_model(OTHER, "other"), {"gain": 2.0, "max_speed": 9.0, "low": [0.0]}
    old = VERSION_1 | {"basis": basis(other.id, None, then, {"remove_bad": True})}
    old["settings"] = then | {"gain": 1.0, "assist_speed": 20.0, "remove_bad": True}
    path.write_bytes(msgpack.packb(old))
    rig = start(path, other, gain=2.0, max_speed=5.0, high=[4.0], remove_bad=True)
    assert rig.settings.chosen == {"gain": 1, "adapt": "bias"}
    assert (rig.plan.output.max_speed, rig.plan.output.low) == (5, None)
    assert (rig.model.id, bool(rig.plan.adjustment)) == (model.id, True)


@settings(max_examples=50)
@given(
    spoilt(VERSION_1)
    | damaged(VERSION_1["learned"]).map(lambda data: VERSION_1 | {"learned": data})
)
@example(VERSION_1 | {"masked": [0.0]})
@example(VERSION_1 | {"settings": None})
@example(VERSION_1 | {"learned": b"x"})
def test_a_spoilt_state_is_taken_up_soundly_or_kept_aside(start, tmp_path_factory, state):
    path = tmp_path_factory.mktemp("state") / "rig.state"
    path.write_bytes(data := msgpack.packb(state))
    with np.errstate(all="ignore"):
        rig = start(path)
        rig.check_loop_can_take_it()
    if not rig.readable or (state["model"] and not rig.model):
        assert set_aside(path) == {data}
