"""Fitting and running the recurrent decoders as users do."""

import signal
import subprocess

import pytest

from spikeloop.lab.importers import write_session
from spikeloop.lab.reports import write_report
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    SPIKELOOP,
    eventually,
    first_command,
    importing_from,
    refusal_of,
    result_of,
    spikeloop,
)


@pytest.fixture
def without_jax(tmp_path):
    """An environment in which importing JAX fails, as on a rig."""
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['jax'] = None\n")
    return importing_from(tmp_path)


def test_a_fit_over_days_survives_ctrl_c_and_runs_live_without_jax(tmp_path, daemon, without_jax):
    days = [tmp_path / f"{seed}.mcap" for seed in range(2)]
    for seed, path in enumerate(days):
        write_session(SimulatedReaching(32, 30, seed=seed), path)
    model, checkpoint = tmp_path / "a.model", tmp_path / "a.model.checkpoint"
    command = ["fit", "mrnn", *days, "-o", model, "--hidden", 16, "--batch", 8, "--steps", 600]
    assert "pip install '.[rnn]'" in refusal_of(*command, env=without_jax)

    with subprocess.Popen([*SPIKELOOP, *map(str, command)]) as fit:
        eventually(checkpoint.exists, pause_s=0.005)
        fit.send_signal(signal.SIGINT)
    assert (fit.returncode, model.exists()) == (130, False)
    resumed = spikeloop(*command)
    assert resumed.returncode == 0 and "resuming" in resumed.stderr
    assert not checkpoint.exists()
    assert "Held-out error" in write_report([model], tmp_path / "model.html")

    config = (
        'model = "a.model"\nautostart = true\n[[source]]\ndriver = "simulator"\nchannels = 32\n'
    )
    running = daemon(config, env=without_jax)
    with running.client() as client:
        first_command(client, lambda command: command.seq > 50 and abs(command.vel[0]) > 1)
    running.stop()
    assert spikeloop("replay", running.session, "--verify", env=without_jax).returncode == 0


@pytest.mark.slow
def test_a_short_fit_on_a_real_array_withstands_losing_its_best_electrodes(shared, tmp_path):
    """Stevenson et al. (2011). A tenth of the usual steps."""
    recording, model = shared / "data/stevenson2011.mat", tmp_path / "model"
    result_of("fit", "gru", recording, "-o", model, "--split", 0.8, "--steps", 200)
    dropped = result_of("evaluate", model, recording, "--split", 0.8, "--drop-top", 10)
    assert dropped["velocity_r2"] > 0.75
