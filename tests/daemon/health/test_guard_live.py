"""A rig's faults played to the real daemon, with the default guard."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.protocol.messages import HELD
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    eventually,
    first_command,
    first_free_command,
    result_of,
    simulated_model,
    spikeloop,
)

SECOND = 50  # bins


def play(daemon, directory, counts, rest=""):
    simulated_model("kalman", 96, 20).save(directory / "m.model")
    np.savez(directory / "day.npz", counts=counts, bin_s=0.02, valid=np.ones(len(counts)))
    source = '[[source]]\ndriver = "replay"\npath = "day.npz"\n'
    return daemon(f'model = "m.model"\nautostart = true\n{source}{rest}')


def reaching(seconds, **seeds):
    return api.bin(api.Recording(SimulatedReaching(96, seconds, **seeds)), 20).counts.astype(int)


def said(live, words):
    return [entry for entry in live.logs() if words in f"{entry['event']} {entry.get('cause')}"]


def test_silence_holds_says_why_resumes_and_replays(daemon, tmp_path):
    counts = reaching(30, seed=4)
    counts[4 * SECOND : 8 * SECOND] = 0
    live = play(daemon, tmp_path, counts, "[record]\nrotate_s = 1")
    with live.client() as client:
        first_free_command(client)
        checking = client.status()["held_bins"]
        command = first_command(client, lambda command: command.held)
        assert (command.stale, command.vel) == (True, (0, 0))
        status = client.status()
        assert (status["state"], status["sources"][0]["stale"]) == ("stale", False)
        assert "the array is silent" in status["guard"]["held"]
        view = spikeloop("ctl", "--endpoint", live.ready["control"], "status").stdout
        first_command(client, lambda command: any(command.vel))
        eventually(lambda: len(said(live, "no longer held")) == 2)
        assert client.status()["channel_health"]["dead"] == []
    assert "held bins" in view
    assert len(said(live, "the array is silent")) == 1
    assert not said(live, "input is stale")
    final, parts = live.stop(), sorted(live.session.parent.iterdir())
    sent = np.concatenate([block.commands for block in Session(*parts).blocks()])
    assert (sent["flags"] & HELD != 0).sum() == final["held_bins"]
    assert final["held_bins"] - checking == pytest.approx(4 * SECOND, abs=5)
    for some in (parts, parts[5:6], parts[7:]):
        assert result_of("replay", *some, "--verify")["verified"]


def test_bursts_cost_no_channel_and_a_lost_bank_is_reported(daemon, tmp_path):
    counts = reaching(40, seed=4)
    counts[4 * SECOND : 6 * SECOND : 10] += 5
    counts[7 * SECOND :, 32:64] = 0
    live = play(daemon, tmp_path, counts)
    with live.client() as client:
        first_free_command(client)
        checking = client.status()["held_bins"]
        status = eventually(lambda: (s := client.status())["guard"]["lost"] and s)
    assert set(range(32, 64)) <= set(status["guard"]["lost"]) <= set(range(29, 67))
    assert status["channel_health"]["blanked_bins"] == 10
    assert set(status["channel_health"]["removed"]) <= set(range(32, 64))
    assert not any(entry.get("bursting") for entry in live.logs())
    assert status["held_bins"] == checking
    assert any(entry.get("lost") for entry in live.logs())
    failed = status["channel_status"]
    assert set(range(32, 64)) <= {*failed["lost"], *failed.get("dead", ())}


def test_rates_that_have_all_halved_are_reported_and_not_held(daemon, tmp_path):
    live = play(daemon, tmp_path, np.random.default_rng(0).binomial(reaching(40), 0.5))
    with live.client() as client:
        status = eventually(lambda: (s := client.status())["guard"]["changed"] and s, 30)
        first_free_command(client)
    assert "far lower" in status["guard"]["changed"]
    assert said(live, "far lower")


@pytest.mark.parametrize(
    "spoil",
    [lambda: reaching(40, seed=4) + reaching(40, seed=5), lambda: reaching(40, array=7)],
    ids=["doubled", "another array"],
)
def test_a_fixed_model_never_moves_the_cursor_by_other_rates(daemon, tmp_path, spoil):
    live = play(daemon, tmp_path, spoil())
    with live.client() as client:
        eventually(lambda: "--touch-up" in (client.status()["guard"]["held"] or ""), 30)
    live.stop()
    assert not any(block.commands["vel"].any() for block in Session(live.session).blocks())


def test_with_no_channel_left_it_holds_and_the_guard_can_be_switched_off(daemon, tmp_path):
    live = play(daemon, tmp_path, reaching(60))
    with live.client() as client:
        first_free_command(client)
        client.mask(range(96))
        first_command(client, lambda command: command.held)
        assert "too few" in client.status()["guard"]["held"]
        seq = client.set(guard=False)
        assert not first_command(client, lambda command: command.seq >= seq).held


def test_channels_that_were_all_taken_out_do_not_keep_the_cursor_held(daemon, tmp_path):
    counts = reaching(60)
    counts[SECOND : 7 * SECOND] = 0
    live = play(daemon, tmp_path, counts, "[channels]\nguard = false")
    with live.client() as client:
        eventually(lambda: len(client.status()["channel_health"]["removed"]) > 48)
        client.mask(set(range(96)) - set(client.status()["channel_health"]["removed"]))
        seq = client.set(guard=True)
        moving = first_command(client, lambda command: command.seq >= seq and any(command.vel))
    assert moving.seq < len(counts)
