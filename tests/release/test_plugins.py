"""The example package, installed as its users would, and found through its entry points."""

import os
import shutil
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import pytest

from spikeloop.drivers.simulator import SimulatedReaching
from spikeloop.lab.importers import write_session
from support import eventually, first_command, refusal_of, result_of

EXAMPLE = Path(__file__).parents[2] / "examples/plugin"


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
    return {**os.environ, "PYTHONPATH": str(home / "site")}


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


def test_the_driver_feeds_the_decoder_in_the_daemon(daemon, env, model):
    with socket.socket(type=socket.SOCK_DGRAM) as spare:
        spare.bind(("127.0.0.1", 0))
        address = spare.getsockname()
    source = f'[[source]]\ndriver = "mylab.udp"\nchannels = 96\nport = {address[1]}\n'
    config = f'model = "{model}"\nautostart = true\n{source}[realtime]\nstale_ms = 1000\n'
    live = daemon(config, env=env)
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


@pytest.mark.parametrize(
    ("target", "cause"), [("no_such_module:DECODER", "failed to load"), ("os:sep", "not a Decoder")]
)
def test_a_broken_entry_point_is_named(tmp_path, target, cause):
    info = tmp_path / "broken-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[spikeloop.decoders]\nbroken.one = {target}\n")
    assert cause in refusal_of("fit", "broken.one", env={**os.environ, "PYTHONPATH": str(tmp_path)})
