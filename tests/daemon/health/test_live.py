"""Channels failing under the real daemon."""

from spikeloop.lab.analysis.electrodes import rank_simulated
from spikeloop.simulation.subjects.intent import IntentSender
from support import eventually, next_commands, result_of, simulated_model, simulator_config

PATIENT = "[realtime]\npriority = 0\nstale_ms = 1000\ncatch_up_ms = 2000\n"


def test_killed_channels_are_taken_out_and_let_back_and_replay_is_exact(daemon, tmp_path):
    subject, best = f"ipc://{tmp_path}/s", sorted(rank_simulated(96)[:10].tolist())
    rest = f'subject = "{subject}"\n{PATIENT}[channels]\nbaseline_s = 20\n'
    live, array = daemon(simulator_config(tmp_path, rest=rest)), IntentSender(subject)
    with live.client(every=True) as client:
        client.load(simulated_model("wiener").file, shadow=True)
        array.silence(best)
        eventually(lambda: client.status()["channel_health"]["removed"] == best)
        assert client.status()["channel_health"]["dead"] == best
        next_commands(client, 10, client.promote())
        array.silence([])
        eventually(lambda: not client.status()["channel_health"]["removed"])
        assert client.missed == 0
    array.close()
    final = live.stop()
    assert (final["skipped_bins"], final["fault_bins"]) == (0, 0)
    assert any(entry.get("dead") for entry in live.logs())
    assert result_of("replay", live.session, "--verify")["verified"]


def test_bad_channels_are_taken_out_unless_removal_is_turned_off(daemon, tmp_path):
    rest = f"conditions = {{ dead = [3], noisy = [8] }}\n{PATIENT}"
    live = daemon(simulator_config(tmp_path, rest=rest))
    ctl = ("ctl", "--endpoint", live.ready["control"])
    with live.client() as client:
        health = eventually(lambda: (h := client.status()["channel_health"])["dead"] and h)
        assert (health["dead"], health["noisy"], health["removed"]) == ([3], [8], [3, 8])
        result_of(*ctl, "set", "remove_bad", "false")
        health = client.status()["channel_health"]
        assert (health["dead"], health["removed"]) == ([3], [])
        # The guard goes on estimating the noisy one.
        eventually(lambda: client.status()["unused_channels"] == [8])
        assert client.status()["channel_status"] == {"dead": [3], "noisy": [8]}
        client.mask([3])
        status = client.status()
        assert status["channel_status"] == {"masked": [3], "noisy": [8]}
        assert (status["unused_channels"], status["channel_health"]["dead"]) == ([3, 8], [3])
