"""The main job on published monkey data (Stevenson et al. 2011; Degenhart et al. 2020)."""

import json
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

from spikeloop.protocol.client import Client
from support import SPIKELOOP, result_of


@pytest.fixture(scope="module")
def stevenson(shared, tmp_path_factory):
    path = tmp_path_factory.mktemp("stevenson") / "session.mcap"
    info = result_of("import", shared / "data/stevenson2011.mat", "-o", path)
    assert (info["channels"], info["events"], info["duration_s"]) == (196, 2_353_564, 776.8)
    return path


def subscribe_to_replay(session, model):
    command = ["replay", session, "--model", model, "--speed", "max", "--wait-s", "100"]
    with subprocess.Popen(
        [*SPIKELOOP, "--log", "json", *command, "--publish", "tcp://127.0.0.1:*", "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as replay:
        endpoint = json.loads(replay.stderr.readline())["commands"]
        with Client(endpoint, every=True, quiet_after_s=1e9) as client:
            received = []
            while (command := client.wait(0.5)) or replay.poll() is None:
                received += [command] if command else []
        assert [command.seq for command in received] == list(
            range(json.load(replay.stdout)["bins"])
        )
    return np.array([command.vel for command in received])


@pytest.mark.parametrize(
    ("decoder", "options", "least"),
    [
        ("kalman", [], 0.54),
        ("wiener", [], 0.75),
        ("ndf", [], 0.65),
        ("ndf", ["--history-ms", 250], 0.76),
    ],
)
@pytest.mark.slow
def test_what_a_subscriber_receives_tracks_the_hand(
    shared, stevenson, tmp_path, decoder, options, least
):
    model = tmp_path / "model"
    result_of("fit", decoder, stevenson, "-o", model, "--split", 0.8, *options)
    hand = loadmat(shared / "data/stevenson2011.mat")["handVel"].T[:, :2]
    test = slice(int(0.8 * len(hand)), None)
    error = subscribe_to_replay(stevenson, model)[test, :2] - hand[test]
    score = np.mean(1 - (error**2).mean(axis=0) / hand[test].var(axis=0))
    assert score >= least
    assert result_of("evaluate", model, stevenson, "--split", 0.8)["velocity_r2"] == pytest.approx(
        score
    )


@pytest.mark.parametrize("decoder", ["kalman", "wiener", "ndf"])
@pytest.mark.slow
def test_silent_channels_and_nan_bins_fit_and_replay(shared, tmp_path, decoder):
    recording, model, output = shared / "data/degenhart2020.npz", tmp_path / "m", tmp_path / "o.npz"
    result_of("fit", decoder, recording, "-o", model, "--split", 0.8)
    result_of("replay", recording, "--model", model, "-o", output)
    with np.load(output) as decoded, np.load(recording) as source:
        assert decoded["position"].shape == decoded["velocity"].shape == (6662, 2)
        assert np.isfinite([decoded["position"], decoded["velocity"]]).all()
        steps, velocity = np.diff(source["position"], axis=0), decoded["velocity"][1:]
    known = np.isfinite(steps[:, 0]) & (np.arange(len(steps)) > 0.8 * len(steps))
    assert np.corrcoef(steps[known].ravel(), velocity[known].ravel())[0, 1] > 0.7
