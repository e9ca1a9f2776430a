"""Tasks against the real daemon. Nothing here depends on how promptly the machine runs."""

import subprocess
import threading
from contextlib import ExitStack, contextmanager

import msgpack
import numpy as np
import pytest
import zmq
from rich.console import Console
from rich.live import Live

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.analysis.trials import scored_runs
from spikeloop.lab.experiments.blocks import LiveRunner
from spikeloop.lab.experiments.calibration import calibrate
from spikeloop.lab.experiments.comparison import compare
from spikeloop.lab.experiments.guidance import (
    Guidance,
    Phase,
    TerminalDisplay,
    draw,
    instruction_for,
)
from spikeloop.lab.experiments.live import Interrupted, connect
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.options import CalibrateOptions, ComparisonDesign
from spikeloop.lab.reports import write_report
from spikeloop.protocol.client import Command
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.subjects.intent import Intent, IntentReceiver, IntentSender
from spikeloop.simulation.tasks import Output, screen_of
from spikeloop.simulation.tasks.cursor import Grid, Radial8
from support import SPIKELOOP, eventually, refusal_of, result_of, simulated_model


@pytest.fixture
def subject(tmp_path_factory):
    return f"ipc://{tmp_path_factory.mktemp('live')}/subject"


@pytest.fixture
def running(daemon, subject):
    return daemon(
        f'[[source]]\ndriver = "simulator"\nchannels = 192\nsubject = "{subject}"\nwait_ms = 200\n'
        "[realtime]\npriority = 0\nstale_ms = 1000\n"
    )


def test_calibration_goes_from_watching_to_control(running, subject, tmp_path):
    with connect(running.ready["control"], subject, timeout_s=60) as rig:
        before = rig.client.status()["output"]
        model, stages, _ = calibrate(LiveRunner(rig), CalibrateOptions(seconds=20, trials=6))
        status = rig.client.status()
    assert [stage.assist for stage in stages] == [1, 0.4, 0, 0]
    assert stages[0].task.scores()["success_rate"] == 1
    assert status["model"]["id"] == model.id
    assert (status["paused"], status["output"], status["block"]) == (True, before, None)
    running.stop()
    model.save(tmp_path / "model")
    assert len(load_model(tmp_path / "model").meta.training[0]["blocks"]) == 4
    assert result_of("replay", running.session, "--verify")["verified"]
    plots = write_report([running.session], tmp_path / "live.html")
    assert {"Latency", "Acquire times", "Trajectories"} <= set(plots)


@pytest.mark.parametrize("had_one", [False, True])
def test_a_calibration_that_fails_leaves_the_model_that_was_there(running, subject, had_one):
    old = simulated_model("kalman", 192)
    with connect(running.ready["control"], subject, timeout_s=60) as rig:
        if had_one:
            rig.client.load(old.file)
        runner = LiveRunner(rig)
        with pytest.raises(KeyboardInterrupt), runner.rollback_on_failure():
            runner.load(simulated_model("gated", 192))
            raise KeyboardInterrupt
        status = rig.client.status()
    assert (status["model"] and status["model"]["id"]) == (old.id if had_one else None)
    assert status["paused"]
    running.stop()
    assert result_of("replay", running.session, "--verify")["verified"]


def test_the_subjects_intent_reaches_the_cortex(running, subject):
    live = ("--endpoint", running.ready["control"], "--subject", subject)
    assert "has no model" in refusal_of("task", "grid", *live)
    result = result_of("task", "radial8", "--hand", "--trials", 5, "--block", "hand", *live)
    assert (result["trials"], result["simulated"]) == (5, True)
    running.stop()
    data = bin_recording(Session(running.session), 20_000_000, ["hand"])
    intent, hand = data.signals["intent"][:-4], data.signals["velocity"][4:]  # 80 ms apart
    known = np.isfinite(intent + hand)
    assert np.corrcoef(intent[known], hand[known])[0, 1] > 0.5


def test_the_subject_goes_on_after_the_device_restarts(loopback_only, daemon, subject):
    @contextmanager
    def device():
        command = [*SPIKELOOP, "emulate", "cerebus", "--channels", "8", "--subject", subject]
        command += ["--cortex", "ideal"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert any("ready" in line for line in process.stderr)
                yield
            finally:
                process.kill()

    def restart_once(task, *_):
        if len(task.trials) == 2 and not restarts:
            restarts.append(devices.close())
            devices.enter_context(device())

    source = 'driver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\nchannels = 8\n'
    source += 'cortex = "ideal"\n'
    live, restarts = daemon(f"[[source]]\n{source}[realtime]\nstale_ms = 1000\n"), []
    with ExitStack() as devices:
        devices.enter_context(device())
        with connect(live.ready["control"], subject, timeout_s=60) as rig:
            task = rig.run(Radial8(by_hand=True), 7, display=restart_once)
    assert restarts
    assert task.scores()["success_rate"] > 0.5


def test_a_cued_run_records_its_requests_to_click(running, subject):
    live = ("--endpoint", running.ready["control"], "--subject", subject)
    result = result_of("task", "radial8", "--assist", 1, "--select", "cued", "--trials", 3, *live)
    assert (result["trials"], result["select"]) == (3, "cued")
    running.stop()
    click = bin_recording(Session(running.session), 20_000_000).signals["click"]
    assert set(click[np.isfinite(click)]) == {0, 1}


def test_a_session_holds_the_size_of_the_keys_and_gives_the_tasks_own_score(running, tmp_path):
    live = ("--endpoint", running.ready["control"], "--assist", 1, "--trials", 3)
    fine, usual = (result_of("task", "grid", *keys, *live) for keys in (("--keys", 15), ()))
    running.stop()
    runs = scored_runs(Session(running.session).outline().task_log)
    assert (fine["keys"], [run.keys for run in runs]) == (15, [225, 36])
    for run, result in zip(runs, (fine, usual), strict=True):
        bits = run.headline()[1] * run.overall()["duration_s"]
        assert bits == pytest.approx(result["bits_per_s"] * result["duration_s"], rel=1e-3)
    result_of("export", running.session, "-o", tmp_path / "binned.npz", "--bin-ms", 20)
    with np.load(tmp_path / "binned.npz") as exported:
        for name, values in (("target_radius", {0.8, 2}), ("choices", {225, 36})):
            assert set(exported[name][np.isfinite(exported[name])]) == values


def test_models_take_turns_in_a_live_comparison(running, subject, tmp_path):
    models = {name: simulated_model(name, 192) for name in ("kalman", "fit-kf")}
    with connect(running.ready["control"], subject, timeout_s=60) as rig:
        comparison = compare(LiveRunner(rig), models, ComparisonDesign("grid", 2, 1, 0, keys=3))
    running.stop()
    changes = [change for block in Session(running.session).blocks() for change in block.changes]
    runs = {change["model"]["run"]: change["model"]["id"] for change in changes if change["model"]}
    assert list(runs.values()) == [model.id for model in models.values()] * 2
    assert comparison.title == "grid, 3 × 3"
    assert [len(model.blocks) for model in comparison.models] == [2, 2]
    assert "Decoded against true velocity" in write_report([running.session], tmp_path / "a.html")


def test_a_pause_does_not_run_down_the_trial(running):
    def pause_past_the_limit(*scene):
        if not resume.ident:
            operator.pause(operator=True)
            resume.start()

    with running.client() as operator, connect(running.ready["control"], timeout_s=60) as rig:
        resume = threading.Timer(5.5, operator.start, kwargs={"operator": True})
        task = rig.run(Radial8(), 2, assist=1, display=pause_past_the_limit)
        resume.join()
    assert rig.assist["assisted_share"] > 0.8
    assert task.scores()["success_rate"] == 1


def test_a_task_waits_for_the_operator_and_if_killed_leaves_nothing(running):
    command = [*SPIKELOOP, "task", "radial8", "--assist", "1", "--block", "b"]
    command += ["--endpoint", running.ready["control"]]
    with running.client() as operator:
        operator.pause(operator=True)
        before = operator.status()["output"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as task:
            try:
                assert any("the output is paused" in line for line in task.stderr)
                waiting = operator.status()
                operator.start(operator=True)
                eventually(lambda: operator.status()["behavior"]["events"].get("success"))
            finally:
                task.kill()
        assert (waiting["block"], waiting["assisted_bins"]) == (None, 0)
        assert waiting["output"]["low"]
        eventually(lambda: (s := operator.status())["paused"] and s["output"] == before)


def test_a_dead_daemon_interrupts_the_task(running, monkeypatch):
    monkeypatch.setattr("spikeloop.lab.experiments.live._SILENCE_S", 1.0)
    control = running.ready["control"]
    with pytest.raises(Interrupted, match="stopped sending"), connect(control, timeout_s=1) as rig:
        rig.run(Radial8(), 100, assist=1, display=lambda *scene: running.kill())


def test_malformed_intent_is_counted_and_skipped(subject):
    receiver, received = IntentReceiver(subject), []
    sender, rows = IntentSender(subject), np.arange(8.0).reshape(2, 4)
    bad = [b"\xc1", msgpack.packb([0, b"abc"]), msgpack.packb([0, np.full(4, np.nan).tobytes()])]
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(subject)
        for message in bad:
            socket.send(message)
        sender.send(Intent(7, rows))
        eventually(lambda: received.extend(receiver.receive(10)) or receiver.malformed == 3)
        eventually(lambda: received.extend(receiver.receive(10)) or received)
    sender.close()
    receiver.close()
    assert [(step, got.tolist()) for step, got in received] == [(7, rows.tolist())]


def test_the_intent_socket_must_be_local():
    with pytest.raises(InputError, match="runs on the daemon's machine"):
        IntentReceiver("inproc://elsewhere")


def test_the_terminal_shows_the_cursor_above_and_right_of_a_central_target():
    rows = draw(Radial8(), 10 + 9j).renderable.plain.split("\n")
    (cursor_row,) = [number for number, row in enumerate(rows) if "O" in row]
    target_rows = [number for number, row in enumerate(rows) if "." in row]
    assert cursor_row < min(target_rows)
    assert rows[cursor_row].index("O") > rows[target_rows[0]].rindex(".")


@pytest.mark.parametrize("keys", [24, 48])
def test_the_terminal_shows_a_small_key_under_the_cursor(keys):
    task = Grid(keys=keys)
    task.update(0, task.target)
    assert {"[", "@", "]"} <= set(draw(task, task.target).renderable.plain)


def test_the_terminal_gives_the_instruction_the_progress_and_the_cue_in_24_lines():
    def lines():
        with console.capture() as captured:
            console.print(live.get_renderable())
        return [line.strip() for line in captured.get().splitlines()]

    console = Console(width=80)
    live, screen = Live(console=console), screen_of(task := Radial8(select="cued"))
    display = TerminalDisplay(live)
    guidance = Guidance(Phase.RUNNING, instruction_for(task, 1), 1, (0.25, 0.5))
    display.tell(guidance)
    display(task, screen.show(0, 0, Output([0, 0], None)), Command())
    words, bar, cue, *scene = lines()
    assert ("Try to move" in words, bar[-3:], cue, len(scene) <= 21) == (True, "25%", "Click", True)
    display(task, screen.show(10**9, 0, Output([0, 0], None)), Command())
    display.tell(guidance.then(Phase.FITTING))
    _, bar, status, *scene = lines()
    assert (bar[-3:], status, "." in "".join(scene)) == ("50%", "One moment…", False)
