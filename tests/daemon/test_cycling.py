"""The cycling decoders in the real daemon. Nothing depends on how promptly the machine runs."""

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.decoders.cycling.features import trace
from spikeloop.decoders.cycling.options import EARLY, INIT, STEADY, STOP
from spikeloop.lab.analysis.cycling import cross_correlation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.reports import write_report
from spikeloop.protocol.session.reader import Session
from support import eventually, first_command, next_commands, refusal_of, result_of
from support.pedalling import CHANNELS, model_of

SOURCE = (
    f'[[source]]\ndriver = "simulator"\nmovement = "cycling"\nchannels = {CHANNELS}\nseed = 1\n'
)
PATIENT = "wait_ms = 200\n[realtime]\npriority = 0\nstale_ms = 1000\n"


def await_state(client, state, from_seq):
    return first_command(client, lambda c: c.seq >= from_seq and c.state == state)


def await_shadow(client, state):
    """The bin at which both decoders were seen in this state."""

    def both():
        status = client.status()
        return status["shadow"]["state"] == status["decoder_state"] == state and status["bins"]

    return eventually(both)


def test_swap_shadow_mask_and_exact_replay(daemon):
    broken = np.argsort(model_of("cycling").arrays["moving_weights"])[-12:].tolist()
    live = daemon(f"bin_ms = 1\n{SOURCE}conditions.noisy = {broken}\n{PATIENT}")
    with live.client() as client:
        client.mask(broken)
        client.load(model_of("cycling").file)
        client.load(model_of("cycling-speed").file, shadow=True)
        started = client.start()
        await_state(client, STEADY, started)
        rested = await_shadow(client, STOP)
        resting = await_state(client, STOP, rested)
        moving = await_state(client, STEADY, await_shadow(client, STEADY))
        assert resting.vel == (0,)
        assert resting.p_move < 0.9
        assert moving.p_move >= 0.1
        stopped = await_state(client, STOP, moving.seq).seq
        promoted = client.promote()
        assert client.status()["model"]["decoder"] == "cycling-speed"
        await_state(client, STEADY, await_state(client, STOP, promoted).seq)
        swapped = client.load(model_of("cycling").file)
        next_commands(client, 300, swapped)
    final = live.stop()

    session = Session(live.session)
    commands = np.concatenate([block.commands for block in session.blocks()])
    bout = commands[rested:stopped]
    for prefix in ("", "shadow_"):
        assert {INIT, EARLY, STEADY} <= set(bout[f"{prefix}state"])
        assert bout[f"{prefix}p_move"].max() > 0.9
        assert not bout[f"{prefix}vel"][bout[f"{prefix}state"] <= INIT].any()
    assert np.abs(np.diff(commands["pos"][started:, 0])).max() < 0.004  # no jump at any swap
    data, used = bin_recording(session, MS), commands[resting.seq : swapped]
    rows = used["end_ns"] // MS - 1
    pedalling, going = data.velocity()[rows, 0] != 0, used["vel"][:, 0] != 0
    assert cross_correlation(1.0 * pedalling, 1.0 * going, 400).max() > 0.6
    unmasked = trace(model_of("cycling").program(), data)
    assert STOP not in unmasked.state[rows]  # so it was the mask that let the decoders rest
    verdict = result_of("replay", live.session, "--verify")
    assert (verdict["verified"], verdict["bins"]) == (True, final["bins"])


def test_the_subject_does_the_task_live(daemon, tmp_path, tmp_path_factory):
    subject = f"ipc://{tmp_path_factory.mktemp('live')}/subject"
    live = daemon(f'bin_ms = 1\n{SOURCE}subject = "{subject}"\n{PATIENT}')
    run = ("task", "cycling", "--endpoint", live.ready["control"], "--subject", subject)
    assert "has no model" in refusal_of(*run)
    with live.client() as client:
        client.load(model_of("cycling").file)
        client.set(high=[0.5])
        result = result_of(*run, "--trials", 2, "--block", "ride")
        status = client.status()
    assert (result["trials"], result["simulated"]) == (2, True)
    assert (status["paused"], status["output"]["high"]) == (True, [0.5])
    live.stop()
    signals = bin_recording(Session(live.session), 10 * MS, ["ride"]).signals
    assert np.nanmax(signals["position"]) > 1  # the pedal turned…
    assert np.nanmax(signals["cursor"]) > 1  # …and the decoder followed
    assert "Track" in write_report([live.session], tmp_path / "live.html")
