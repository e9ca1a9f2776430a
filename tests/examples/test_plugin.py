"""The example package, installed as its users would, and found through its entry points."""

import shutil
import socket
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedReaching
from support import ROOT, eventually, first_command, importing_from, refusal_of, result_of

pytestmark = pytest.mark.slow  # each package is installed and compiled afresh
EXAMPLE = ROOT / "examples/plugin"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("plugin")
    source = shutil.copytree(EXAMPLE, home / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", home / "site"]
    subprocess.run([*install, source], check=True)
    write_session(SimulatedReaching(96, 60), home / "reaches.mcap")
    return home


@pytest.fixture(scope="module")
def env(home):
    return importing_from(home / "site")


@pytest.fixture(scope="module")
def model(home, env):
    fit = ("fit", "mylab.popvec", home / "reaches.mcap", "--split", 0.8, "--smooth-ms", 80)
    result_of(*fit, "-o", home / "model", env=env)
    return home / "model"


def test_the_decoder_is_fitted_and_scored_like_any_other(home, env, model):
    evaluate = ("evaluate", model, home / "reaches.mcap", "--split", 0.8)
    assert result_of(*evaluate, env=env)["velocity_r2"] > 0.5
    assert "install the package that provides it" in refusal_of(*evaluate)
    assert "did you mean 'mylab.popvec'" in refusal_of("fit", "mylab.popvek", env=env)


def test_the_decoder_takes_power_without_knowing_of_it(home, env):
    bins = api.bin(api.read(home / "reaches.mcap"), 20)
    power = 50 + 3.3 * bins.counts + np.random.default_rng(0).normal(size=bins.counts.shape)
    np.savez(home / "power.npz", power=power, velocity=bins.velocity, bin_s=0.02)
    data = (home / "power.npz", "--split", 0.8)
    fit = ("fit", "mylab.popvec", *data, "--features", "power", "--smooth-ms", 80)
    result_of(*fit, "-o", home / "on-power", env=env)
    assert result_of("evaluate", home / "on-power", *data, env=env)["velocity_r2"] > 0.4


def test_the_driver_feeds_the_decoder_in_the_daemon(daemon, env, model):
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        address = spare.getsockname()
    source = f'[[source]]\ndriver = "mylab.udp"\nchannels = 96\nport = {address[1]}\n'
    config = f'model = "{model}"\nautostart = true\n{source}[realtime]\nstale_ms = 1000\n'
    live = daemon(f"{config}[channels]\nguard = false\n", env=env)  # a few spikes are silence
    with live.client() as client, socket.socket(type=socket.SOCK_DGRAM) as device:
        sent = 0

        def send_until_it_moves():
            nonlocal sent
            device.sendto(struct.pack("<q3H", time.monotonic_ns(), 1, 5, 95), address)
            sent += 3
            return any(client.latest().vel)

        device.sendto(b"odd", address)
        eventually(send_until_it_moves, pause_s=0.05)
        first_command(client, lambda command: command.stale)
    final = live.stop()
    assert sum(final["events"].values()) == sent
    assert final["sources"][0]["counters"] == {"malformed": 1}
    assert result_of("replay", live.session, "--verify", env=env)["verified"]


FAULTY = """
import numpy as np
from spikeloop.decoders.api import *

def decoder(step, wanted="weights"):
    def build(arrays, channels, dims):
        return Program(step, [arrays[wanted]], [])
    return Decoder("", 20, Options, lambda *_: {"weights": np.ones(2)}, build)

def allocating(params, memory, counts, cursor, out):
    out[VELOCITY] = np.zeros(2)[0]

def forgetful(params, memory, counts, cursor, out):
    vector(memory, 0)[0] = 1.0

def positionless(params, memory, counts, cursor, out):
    out[VELOCITY] = counts[0]

ALLOCATING, FORGETFUL, POSITIONLESS = map(decoder, (allocating, forgetful, positionless))
MISMATCHED = decoder(positionless, "gains")
"""


@pytest.mark.parametrize(
    ("name", "target", "cause"),
    [
        ("my.own", "no_such_module:DECODER", "failed to load"),
        ("my.own", "os:sep", "not a Decoder"),
        ("own", "faulty:POSITIONLESS", "names without a dot are reserved"),
        ("my.own", "faulty:ALLOCATING", "does not compile at line 11"),
        ("my.own", "faulty:MISMATCHED", "wants an array 'gains'"),
        ("my.own", "faulty:FORGETFUL", "crashed (Segmentation fault)"),
        ("my.own", "faulty:POSITIONLESS", "gives no position"),
    ],
)
def test_a_faulty_decoder_is_named_and_leaves_no_model(home, tmp_path, name, target, cause):
    info = tmp_path / "faulty-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[spikeloop.decoders]\n{name} = {target}\n")
    (tmp_path / "faulty.py").write_text(FAULTY)
    fit = ("fit", name, home / "reaches.mcap", "-o", "model")
    assert cause in refusal_of(*fit, cwd=tmp_path, env=importing_from(tmp_path))
    assert not (tmp_path / "model").exists()
