"""Store what this checkout writes, for every later release to be tested against.

    python tests/keep_release.py

It makes tests/release/kept/VERSION from the simulator. Never edit or remake a kept release.
"""

import json
import shutil
import tempfile
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
import zmq
from safetensors.numpy import save_file

from spikeloop import api
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.decoders.pipeline.model_file import MODEL_VERSION
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import DECODERS, NETWORK
from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.lab.formats.binning import bin_for_model
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching
from support import KEPT, Daemon, eventually, first_command, next_commands, result_of

CHANNELS = 32
CONFIG = (
    f'units = "cm"\n[[source]]\ndriver = "simulator"\ncortex = "ideal"\nchannels = {CHANNELS}\n'
)
RAW_CONFIG = (
    f'bin_ms = 20\n{CONFIG}signal = "raw"\nreference = "regression"\n[record]\nrotate_s = 8\n'
)
SMALL = {
    "mrnn": {"hidden": 8, "steps": 100},
    "gru": {"hidden": 8, "embedding": 4, "steps": 100, "members": 2},
    "ndf": {"states": 6, "iterations": 20},
    "wiener": {"history_ms": 60},
}


def by_hand(task, trials, **rules):
    return api.simulate(task, channels=CHANNELS, cortex="ideal", trials=trials, **rules).recording


def fitted_models(scratch):
    """Each decoder, and each kind of thing that a model can hold, with the session to try it on."""
    reaches = api.Recording(SimulatedReaching(CHANNELS, 150))
    pedalling = api.Recording(SimulatedCycling(CHANNELS, 150))
    days = {"cycling": pedalling, "cycling-speed": pedalling, "steering": by_hand("steering", 18)}
    for name in DECODERS:
        model = api.fit(name, days.get(name, reaches), SMALL.get(name), bin_ms=20)
        yield name, model, "cycling" if name in days else "reaching"
    plain = {"hidden": 8, "embedding": 0, "steps": 100}
    yield "plain-gru", api.fit("gru", reaches, plain, bin_ms=20), "reaching"
    yield "tuned", api.fit("ole", reaches, purpose="control", bin_ms=20), "reaching"
    yield "arm", api.fit("fit-kf", by_hand("arm", 40), bin_ms=20), "reaching"
    clicks = by_hand("center-out", 60, select="click", signal="raw")
    yield "click", api.fit("fit-kf", clicks, features="both", click=True, bin_ms=20), "daemon-raw"
    yield "network", api.import_model(a_network(scratch), bin_ms=20, recording=reaches), "reaching"


def a_network(scratch):
    shapes = {"lstm.weight_ih_l0": (24, CHANNELS), "lstm.weight_hh_l0": (24, 6)}
    shapes |= {"gru.weight_ih_l0": (15, 6), "gru.weight_hh_l0": (15, 5)}
    shapes |= {"head.weight": (2, 5), "head.bias": (2,)}
    rng, path = np.random.default_rng(0), scratch / "net.safetensors"
    save_file(
        {k: rng.normal(0, 0.3, shape).astype(np.float32) for k, shape in shapes.items()}, path
    )
    return path


@contextmanager
def running(scratch, name, config):
    """A daemon and its client."""
    live = Daemon(scratch, f'state = "{name}.state"\n{config}')
    try:
        with live.wait_until_ready().client() as client:
            first_command(client, lambda command: not command.stale)
            yield live, client
        live.stop()
    finally:
        live.kill()


def keep_state(kept, scratch, name, config):
    shutil.copy(scratch / f"{name}.state", kept)
    (kept / f"{name}.toml").write_text(config)


def keep_parts(kept, live, name):
    first, *later = sorted(live.session.parent.glob(f"*{live.session.stem[-8:]}*.mcap"))
    shutil.copy(first, kept / f"{name}.mcap")
    for part in later:
        shutil.copy(part, kept / f"{name}{part.stem[-9:]}.mcap")


def keep_a_frame(live, path):
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"")
        subscriber.connect(live.ready["commands"])
        path.write_bytes(subscriber.recv())


def keep_a_day(kept, scratch):
    """A daemon's session with one of each kind of change, and two kinds of frame."""
    # What a task sets ends with it, so the operator is another client.
    with running(scratch, "rig", CONFIG) as (live, client), live.client() as task:
        for change in (
            lambda: client.load(kept / "arm.model"),
            client.start,
            lambda: keep_a_frame(live, kept / "wide.frame"),
            lambda: client.load(kept / "kalman.model"),
            lambda: client.start_block("morning"),
            lambda: task.send_behavior(cursor=(1, 2), target=(8, 0), trial=3, event="go"),
            lambda: client.load(kept / "ndf.model", shadow=True),
            lambda: client.set(gain=1.5, low=(-20, -15), high=(20, 15)),
            client.promote,
            lambda: client.mask([3, 17]),
            client.end_block,
            lambda: client.recenter((1, -1)),
            lambda: keep_a_frame(live, kept / "command.frame"),
        ):
            change()
            next_commands(client, 6)
    shutil.copy(live.session, kept / "daemon.mcap")
    keep_state(kept, scratch, "rig", CONFIG)


def keep_a_raw_day(kept, scratch):
    """Parts with power, thresholds and adjustments, and the model that was adapted."""
    with running(scratch, "raw", RAW_CONFIG) as (live, client):
        client.load(kept / "click.model")
        client.set_thresholds()
        client.set(adapt="auto")
        client.start()
        eventually(lambda: client.status()["adapt"]["updates"] and client.status()["bins"] > 450)
        keep_a_frame(live, kept / "click.frame")
        client.adapt("freeze")
        (kept / "adapted.model").write_bytes(client.model_file())
        next_commands(client, 30)
    keep_parts(kept, live, "daemon-raw")
    keep_state(kept, scratch, "raw", RAW_CONFIG)


def keep_a_day_of_networks(kept, scratch):
    """Three parts, whose stored states hold the networks' memories, both live and in the shadow.

    The gru is live across the first boundary, and the mrnn across the second.
    """
    config = f"bin_ms = 20\n{CONFIG}[record]\nrotate_s = 6\n"
    with running(scratch, "networks", config) as (live, client):
        client.load(kept / "gru.model")
        client.load(kept / "mrnn.model", shadow=True)
        client.start()
        assert client.status()["bins"] < 200, "the networks compiled too slowly; run it again"
        eventually(lambda: client.status()["bins"] > 400)
        client.promote()
        eventually(lambda: client.status()["bins"] > 660)
    keep_parts(kept, live, "networks")


def keep_outputs(kept, sessions):
    outputs = {}
    for name, session in sessions.items():
        model = load_model(kept / f"{name}.model")
        data = bin_for_model(model, Session(kept / f"{session}.mcap"))
        outputs[f"{name} {session}"] = decode(model, data).kinematics()
    np.savez_compressed(kept / "outputs.npz", **outputs)


def keep_results(kept):
    compare = ("compare", "kalman.model", "ndf.model", "--blocks", 2, "--trials", 3)
    result_of(*compare, "-o", "comparison.json", cwd=kept)
    days = ("--simulate", "0,30", "--channels", CHANNELS, "--trials", 30)
    result_of("sweep", "stale", *days, "--decoder", "kalman", "-o", "stale.json", cwd=kept)
    result_of("sweep", "angles", *days, "-o", "angles.json", cwd=kept)


def check_coverage(kept):
    """Fail unless every decoder, and every version of the model file, now has a kept model."""
    decoders = {load_model(path).meta.decoder for path in kept.glob("*.model")}
    assert decoders == {*DECODERS, NETWORK}, "add the missing decoder to `fitted_models`"
    versions = {load_model(path).meta.version for path in KEPT.glob("*/*.model")}
    assert versions == set(range(1, MODEL_VERSION + 1)), "keep a model of the new version"


def main(scratch):
    kept, sessions = KEPT / version("spikeloop"), {"adapted": "daemon-raw"}
    kept.mkdir(parents=True)
    api.Recording(SimulatedReaching(CHANNELS, 2, seed=1)).save(kept / "reaching.mcap")
    api.Recording(SimulatedCycling(CHANNELS, 3, seed=1)).save(kept / "cycling.mcap")
    for name, model, session in fitted_models(scratch):
        sessions[name] = session
        model.save(kept / f"{name}.model")
    keep_results(kept)
    keep_a_day(kept, scratch)
    keep_a_raw_day(kept, scratch)
    keep_a_day_of_networks(kept, scratch)
    check_coverage(kept)
    keep_outputs(kept, sessions)
    described = {path.name: describe_recording(Session(path)) for path in kept.glob("*.mcap")}
    (kept / "sessions.txt").write_text(json.dumps(described, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
