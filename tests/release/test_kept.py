"""What each release stored still opens whole."""

import json
import shutil

import msgpack
import numpy as np
import pytest
import zmq

from spikeloop import api
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.lab.analysis.replaying import replay_recording
from spikeloop.lab.experiments.comparison import load_comparison
from spikeloop.lab.experiments.results import load_sweep
from spikeloop.lab.formats.binning import bin_for_model
from spikeloop.lab.importers import open_recording
from spikeloop.lab.options import ReplayOptions
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import PLAIN, WIDE, WITH_CLICK, blank_frame
from spikeloop.protocol.session.reader import Session
from support import KEPT

RELEASES = sorted(KEPT.iterdir())
LAGGING = ("0.1.0", "0.2.0")  # these moved the position by the previous bin's velocity
each_release = pytest.mark.parametrize("kept", RELEASES, ids=lambda path: path.name)


def each(pattern):
    paths = sorted(KEPT.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(KEPT)))


def sent_by(session):
    return np.concatenate([block.commands for block in Session(session).blocks()])


@each_release
def test_the_models_decode_as_they_did(kept):
    with np.load(kept / "outputs.npz") as outputs:
        assert len(outputs) == len(list(kept.glob("*.model")))
        for key, then in outputs.items():
            name, movement = key.split()
            model = load_model(kept / f"{name}.model")
            data = bin_for_model(model, Session(kept / f"{movement}.mcap"))
            assert then.any(), name
            decoding = OfflineDecoder.of(model)
            decoding._slot["stage"]["legacy"] = kept.name in LAGGING
            inputs = as_inputs(data, model.meta.features, model.arrays)
            now = decoding.steps(inputs.counts, data.valid, data.after_breaks())
            # The networks step in float32, whose rounding differs between CPUs.
            np.testing.assert_allclose(now.kinematics(), then, 0, 1e-3, err_msg=name)


@each_release
def test_the_sessions_hold_what_they_did(kept):
    for name, then in json.loads((kept / "sessions.txt").read_text()).items():
        now = describe_recording(Session(kept / name))
        assert {key: now[key] for key in then} == then
        assert (now["finished"], now["missing_s"]) == (True, [])


@each("daemon*.mcap")
def test_the_daemons_session_replays_to_its_own_commands(path):
    sent = sent_by(path)
    _, replayed = replay_recording(Session(path), None, keep=True)
    assert sent["vel"].any()
    for name, column in (("position", "pos"), ("velocity", "vel")):
        then = sent[column][:, : max(2, sent["dims"].max())]
        np.testing.assert_allclose(replayed[name].whole(), then, 0, 1e-9)


@each("networks.mcap")
@pytest.mark.parametrize(
    ("parts", "from_s"),
    [
        pytest.param(slice(0, 3), 0, id="whole"),
        pytest.param(slice(1, 2), 0, id="the part that begins with the gru live"),
        pytest.param(slice(2, 3), 0, id="the part that begins with the mrnn live"),
        pytest.param(slice(0, 3), 5.5, id="from a state of the gru"),
        pytest.param(slice(0, 3), 11.5, id="from a state of the mrnn"),
    ],
)
def test_the_networks_replay_from_each_stored_state(path, parts, from_s):
    paths = sorted(path.parent.glob("networks*.mcap"))[parts]
    result, replayed = replay_recording(
        open_recording(paths), None, ReplayOptions(from_s=from_s), keep=True
    )
    assert result.get("from_s", 0) == pytest.approx(int(from_s), abs=0.3)
    skipped = round(result.get("from_s", 0) / 0.02)
    sent = np.concatenate([sent_by(part) for part in paths])[skipped:]
    assert sent["vel"].any()
    # The networks step in float32, whose rounding differs between CPUs.
    np.testing.assert_allclose(replayed["position"].whole(), sent["pos"][:, :2], 0, 1e-3)
    np.testing.assert_allclose(replayed["velocity"].whole(), sent["vel"][:, :2], 0, 1e-3)


@each("daemon-raw.mcap")
def test_the_parts_of_a_run_are_one_recording(path):
    parts = sorted(path.parent.glob("daemon-raw*.mcap"))
    assert len(parts) > 1
    assert api.bin(api.read(parts), 20).valid.size == sum(len(sent_by(part)) for part in parts)


@each("*.frame")
def test_the_client_reads_the_frame(path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        port = publisher.bind_to_random_port("tcp://127.0.0.1")
        with Client(f"tcp://127.0.0.1:{port}", quiet_after_s=1e9) as client:
            publisher.recv()  # the subscription
            publisher.send(path.read_bytes())
            command = client.wait(60)
    sessions = path.parent.glob("daemon-raw*" if path.stem == "click" else "daemon.mcap")
    recorded, dims = np.concatenate([*map(sent_by, sessions)]), 4 if path.stem == "wide" else 2
    (sent,) = recorded[recorded["seq"] == command.seq]
    assert (command.clicks, command.p_click) == (sent["clicks"], sent["p_click"])
    assert (command.t_ns, command.flags) == (sent["t_ns"], sent["flags"])
    assert (command.pos, command.vel) == (tuple(sent["pos"][:dims]), tuple(sent["vel"][:dims]))


@each("*.frame")
def test_todays_frame_has_the_old_fields_at_their_offsets(path):
    kind = {"command": PLAIN, "click": WITH_CLICK, "wide": WIDE}[path.stem]
    old, new, at = path.read_bytes(), bytes(blank_frame(0, kind)), 0
    message = msgpack.unpackb(old)
    for key in (*message, *message.get("ext", ())):
        at = old.index(name := msgpack.packb(key), at)
        tagged = slice(at, at + len(name) + (key != "ext"))  # the key, and its value's type
        assert new[tagged] == old[tagged], key


@each_release
def test_the_results_of_compare_and_sweep_open(kept):
    loaders = {"comparison": load_comparison, "stale": load_sweep, "angles": load_sweep}
    for name, load in loaders.items():
        then = json.loads((kept / f"{name}.json").read_text())
        assert load(kept / f"{name}.json").model_dump().items() >= then.items()


@each_release
def test_a_daemon_takes_up_the_old_state(kept, daemon, tmp_path):
    shutil.copy(kept / "rig.state", tmp_path)
    live = daemon(f'state = "rig.state"\n{(kept / "rig.toml").read_text()}')
    with live.client() as client:
        client.load(kept / "kalman.model", shadow=True)
        status = client.status()
    assert (status["model"]["decoder"], status["output"]["gain"]) == ("ndf", 1.5)
    assert status["masked"] == [3, 17]


@each("raw.state")
def test_a_daemon_takes_up_the_old_thresholds_and_adaptation(path, daemon, tmp_path):
    shutil.copy(path, tmp_path)
    adapted = load_model(path.with_name("adapted.model"))
    with daemon(f'state = "raw.state"\n{path.with_suffix(".toml").read_text()}').client() as client:
        status = client.status()
    assert (status["adapt"]["method"], status["adapt"]["state"]) == ("auto", "frozen")
    assert status["adapt"]["adjustment"] == adapted.adjustment.id
    recorded = describe_recording(Session(path.with_name("daemon-raw.mcap")))
    assert status["front_end"]["thresholds"] == recorded["thresholds"]
