"""A day on the rig, over real sockets."""

import signal
import socket
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from spikeloop.core.limits import MS, SECOND
from spikeloop.decoders.pipeline.model import Model
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.protocol.client import Refused
from spikeloop.protocol.recording import Block
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    eventually,
    first_command,
    first_free_command,
    next_commands,
    refusal_of,
    result_of,
    simulated_model,
    simulator_config,
    spikeloop,
)

SIMULATOR = '[[source]]\ndriver = "simulator"\n'


class SpikesOnly(SimulatedReaching):
    """So that a fit can have its kinematics from nowhere but the behaviour socket."""

    def blocks(self):
        return (Block(b.start_ns, b.end_ns, b.crossings) for b in super().blocks())


def report_the_hand(live, client, hand, seconds):
    """Play the task, on a machine whose clock is three days off."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as task:
        task.connect(live.ready["behavior"])
        end_ns = first_command(client, lambda c: c.t_ns > 0).t_ns + seconds * SECOND
        while (command := client.wait(60)).t_ns < end_ns:
            row, skew_ns = command.t_ns // hand.bin_ns, 3 * 86_400 * SECOND
            message = {name: hand.signals[name][row].tolist() for name in ("position", "velocity")}
            times = {"t_ns": command.sent_ns + skew_ns, "sent_ns": time.monotonic_ns() + skew_ns}
            task.send(msgpack.packb(message | times))


def test_record_fit_swap_decode_and_replay(daemon, tmp_path):
    write_session(SpikesOnly(96, 240), tmp_path / "spikes.mcap")
    hand = bin_recording(SimulatedReaching(96, 240), 5 * MS)
    simulated_model("wiener", 96, 10).save(tmp_path / "wiener.model")
    simulated_model("ndf", 96, 10).save(tmp_path / "ndf.model")
    live = daemon('bin_ms = 15\n[[source]]\ndriver = "replay"\npath = "spikes.mcap"\n')

    def ctl(*words):
        return result_of("ctl", "--endpoint", live.ready["control"], "--timeout-s", 60, *words)

    with live.client() as client, live.client(every=True) as task:
        assert next_commands(task, 1)[0].paused
        with pytest.raises(Refused, match="no model"):
            client.start()
        ctl("record", "start", "../calibration one")
        client.send_behavior(trial=1, event="go", target=[1, 2])
        report_the_hand(live, client, hand, seconds=10)
        ctl("record", "end")
        fitted = result_of(
            "fit", "kalman", live.session, "--block", "../calibration one", "-o", tmp_path / "m"
        )
        assert fitted["training"][0]["bins"] < client.status()["bins"]

        ctl("load", tmp_path / "m")
        started = ctl("start")["seq"]
        next_commands(client, 200, started)
        swapped = client.load(tmp_path / "wiener.model")
        shadowed = ctl("load", tmp_path / "ndf.model", "--shadow")["seq"]
        next_commands(client, 60, shadowed)
        promoted = client.promote()
        ctl("mask", "3,4", "90")
        ctl("set", "low", "-30", "-30")
        client.set(gain=1.1)
        paused = client.pause()
        moved = ctl("recenter", "-3", "4")["seq"]
        next_commands(client, 5, client.start())
        status = ctl("status")
        assert (status["model"]["decoder"], status["shadow"]["decoder"]) == ("ndf", "wiener")
        assert (status["masked"], status["output"]["low"]) == ([3, 4, 90], [-30, -30])
        final = live.stop()
        sent = {command.seq: command for command in iter(lambda: task.wait(0.5), None)}

    assert task.missed == 0
    assert (sent[swapped - 1].bin_ns, sent[swapped].bin_ns) == (15 * MS, 10 * MS)
    assert sent[swapped].t_ns - sent[swapped - 1].t_ns == 10 * MS
    for seq in (swapped, promoted):
        assert np.hypot(*np.subtract(sent[seq].pos, sent[seq - 1].pos)) < 1.5  # cm, in one bin
    assert [sent[seq].paused for seq in (started - 1, started, paused - 1, paused)] == [1, 0, 0, 1]
    assert (sent[moved].pos, sent[moved].vel) == ((-3, 4), (0, 0))
    decoded = [sent[seq] for seq in range(started, swapped)]
    true = hand.signals["velocity"][[command.t_ns // hand.bin_ns for command in decoded]]
    assert np.corrcoef(true.ravel(), np.ravel([command.vel for command in decoded]))[0, 1] > 0.4

    blocks = list(Session(live.session).blocks())
    commands = np.concatenate([block.commands for block in blocks])
    assert (
        max(block.end_ns - block.start_ns for block in blocks) <= 250 * MS or final["skipped_bins"]
    )
    assert commands["shadow_vel"][shadowed:promoted].any()
    assert "event/go" in {samples.name for block in blocks for samples in block.behavior}
    verdict = result_of("replay", live.session, "--verify")
    assert (verdict["verified"], verdict["bins"]) == (True, final["bins"])


def test_a_promoted_shadow_carries_on_with_its_state(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    with live.client() as client:
        first_free_command(client)
        next_commands(client, 300, client.load(simulated_model().file, shadow=True))
        promoted = client.promote()
        next_commands(client, 3, promoted)
    live.stop()
    commands = np.concatenate([block.commands for block in Session(live.session).blocks()])
    # The same model on the same counts: had either restarted, they would differ.
    np.testing.assert_allclose(
        commands["vel"][promoted:], commands["shadow_vel"][promoted:], atol=0.05
    )
    assert commands["vel"][promoted:].any()


def test_assist_moves_the_cursor_with_no_model_and_replays(daemon):
    live = daemon(SIMULATOR)
    with live.client() as client:
        client.set(assist=1)
        client.start()
        client.send_behavior(target=[3, -4])
        first_command(client, lambda c: c.pos == pytest.approx((3, -4), abs=0.1))
        next_commands(client, 1, client.load(simulated_model().file))
        assert client.latest().pos == pytest.approx((3, -4), abs=0.1)
    live.stop()
    assert result_of("replay", live.session, "--verify")["verified"]


def altered(model, **arrays):
    return Model(model.meta, {**model.arrays, **arrays}).file


def test_bad_requests_are_refused_and_the_old_model_runs_on(daemon, tmp_path):
    live, good = daemon(simulator_config(tmp_path)), simulated_model()
    in_mm = Model(good.meta.model_copy(update={"units": "mm"}), good.arrays)
    with live.client() as client:
        for request, cause in [
            (lambda: client.load(b"\x80\x04 a pickle"), "not a usable model"),
            (lambda: client.load(simulated_model("kalman", 12).file), "12 channels"),
            (lambda: client.load(altered(good, gain=good.arrays["gain"][:, :5])), "shape"),
            (lambda: client.load(altered(good, drive=np.full(4, np.nan))), "NaN"),
            (lambda: client.load(altered(good, transition=1.5 * np.eye(4))), "runs away"),
            (lambda: client.load(simulated_model("kalman", 96, 1).file, shadow=True), "15 ms"),
            (client.promote, "no shadow"),
            (client.end_block, "no block"),
            (lambda: client.start_block(" \t"), "only spaces"),
            (lambda: client.load(in_mm.file, shadow=True), "in mm but this rig in cm"),
            (lambda: client.mask([96]), "0 to 95"),
            (lambda: client.recenter([1]), "2 dimensions"),
            (lambda: client.recenter([np.nan, 0]), "finite"),
            (lambda: client.set(gain=-1), "gain"),
            (lambda: client.set(gian=1), "did you mean 'gain'"),
            (lambda: client.set(low=[1], high=[0]), "must not exceed"),
        ]:
            with pytest.raises(Refused, match=cause):
                request()
        assert client.status()["model"]["id"] == good.id
        assert first_command(client, lambda c: any(c.vel))
    assert "numbers" in refusal_of("ctl", "--endpoint", live.ready["control"], "set", "gain", "x")


def test_a_masked_channel_has_no_say_and_a_fault_stops_the_cursor(daemon, tmp_path):
    good = simulated_model()
    gain, mean_counts = good.arrays["gain"].copy(), good.arrays["mean_counts"].copy()
    gain[:, 7], mean_counts[7] = 1e300, 0  # fine until channel 7 fires
    live = daemon(simulator_config(tmp_path))
    with live.client(every=True) as client:
        client.mask([7])
        loaded = client.load(altered(good, gain=gain, mean_counts=mean_counts))
        assert not any(command.fault for command in next_commands(client, 50, loaded))
        client.mask([])
        fault = first_command(client, lambda c: c.fault)
        assert {(c.fault, c.pos, c.vel) for c in next_commands(client, 20)} == {
            (1, fault.pos, (0, 0))
        }
        assert client.status()["state"] == "fault"
        eventually(lambda: any("non-finite" in entry["event"] for entry in live.logs()))
        client.mask([7])
        assert not next_commands(client, 1, client.start())[0].fault
    live.stop()
    assert result_of("replay", live.session, "--verify")["verified"]


def test_a_fault_belongs_to_its_run_and_not_to_the_slot(daemon, tmp_path):
    good = simulated_model(bin_ms=100)  # so long that two requests fall within one bin
    gain, mean_counts = good.arrays["gain"].copy(), good.arrays["mean_counts"].copy()
    gain[:, 7], mean_counts[7] = 1e300, 0
    wild = altered(good, gain=gain, mean_counts=mean_counts)
    live = daemon(simulator_config(tmp_path, bin_ms=100))
    with live.client(every=True) as client:
        for _ in range(3):
            next_commands(client, 5, client.load(wild, shadow=True))
            with pytest.raises(Refused, match="fault"):
                client.promote()
            client.load(good.file, shadow=True)
            assert not next_commands(client, 1, client.promote())[0].fault


def test_telemetry_has_rates_latency_and_health(daemon, tmp_path):
    live = daemon(simulator_config(tmp_path))
    with live.client() as client:
        report = eventually(lambda: (r := client.telemetry()) and r["bins"] > 150 and r)
    true_hz = simulated_model().arrays["mean_counts"] / 0.015
    assert np.corrcoef(report["rates_hz"], true_hz)[0, 1] > 0.7
    assert np.mean(report["rates_hz"]) == pytest.approx(true_hz.mean(), rel=0.3)
    assert sum(report["histogram"]["bins"]) == pytest.approx(report["bins"], abs=30)
    assert 0 < report["latency_us"]["p50"] <= report["latency_us"]["max"]
    assert (report["sources"][0]["driver"], report["recorder"]["error"]) == ("simulator", None)


def test_a_crash_keeps_what_was_set_and_an_edit_changes_only_itself(daemon, tmp_path):
    config = simulator_config(tmp_path, top='state = "kept"')
    wiener, live = simulated_model("wiener"), daemon(config)
    with live.client() as client:
        client.load(wiener.file)
        client.set(max_speed=7, gain=2)
        client.mask([2])
        client.start_block("open")
        written_s = client.status()["recorder"]["written_s"]
        eventually(lambda: client.status()["recorder"]["written_s"] > written_s + 1)
        client.pause(operator=True)
        live.kill()
    assert len(bin_recording(Session(live.session), 15 * MS, ["open"])) > 30

    live = daemon(config + "[output]\nlow = [-20, -15]\n")
    with live.client() as client:
        assert next_commands(client, 1, client.start())[0].paused
        status = client.status()
        assert (status["model"]["id"], status["paused_by"]) == (wiener.id, "operator")
        assert (status["output"]["max_speed"], status["masked"]) == (7, [2])
        view = spikeloop("ctl", "--endpoint", live.ready["control"], "status").stdout
        assert "paused by the operator" in view
        assert "low -20 -15 cm" in view

        text = live.config.read_text()
        live.config.write_text("nonsense")
        live.process.send_signal(signal.SIGHUP)
        eventually(lambda: any("reload refused" in entry["event"] for entry in live.logs()))
        newer = simulated_model("kalman", 96, 1)
        newer.save(tmp_path / "first.model", overwrite=True)
        live.config.write_text(text.replace("[output]\n", "[output]\ngain = 0.5\n"))
        live.process.send_signal(signal.SIGHUP)
        status = eventually(lambda: (s := client.status())["state_file"]["kept_as"] and s)
        assert (status["model"]["id"], status["paused_by"]) == (newer.id, "operator")
        assert (status["output"]["gain"], status["output"]["max_speed"]) == (0.5, 7)
        assert wiener.file in Path(status["state_file"]["kept_as"]).read_bytes()
        assert not next_commands(client, 1, client.start(operator=True))[0].paused
    live.stop()
    stored = msgpack.unpackb((tmp_path / "kept").read_bytes())
    assert (stored["settings"], stored["paused"], stored["model"]) == (
        {"max_speed": 7},
        False,
        None,
    )


def test_a_pause_is_never_too_frequent_and_shows_while_the_source_is_stale(daemon, tmp_path):
    np.savez(tmp_path / "short.npz", counts=np.ones((40, 6), int), bin_s=0.015)
    live = daemon('[[source]]\ndriver = "replay"\npath = "short.npz"\n')
    pause = b"\xde\x00\x02\xa8operator\xc3\xd9\x02op\xd9\x05pause"  # not the shortest encoding
    with zmq.Context() as context, context.socket(zmq.REQ) as control, live.client() as client:

        def ask(frame):
            control.send(frame)
            return msgpack.unpackb(control.recv())

        eventually(lambda: client.status()["state"] == "stale")
        control.connect(live.ready["control"])
        for _ in range(5):
            eventually(lambda: "too many" in ask(b"")["error"], pause_s=0)
            assert ask(pause)["ok"]
        status = client.status()
    assert (status["state"], status["sources"][0]["stale"]) == ("paused", True)


def test_systemd_hears_ready_and_then_the_watchdog(daemon, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        daemon(SIMULATOR)
        assert manager.recv(99) == b"READY=1"
        assert manager.recv(99).startswith(b"WATCHDOG=1\n")
