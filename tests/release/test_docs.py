"""The manual's commands and examples, run as they are written, on small simulated inputs."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
from scipy.io import savemat

from spikeloop.core.limits import MS
from spikeloop.daemon.config import load_config
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.recordings import SimulatedReaching
from support import (
    ROOT,
    SPIKELOOP,
    calibrate_simulated,
    eventually,
    first_command,
    simulated_model,
    simulator_config,
    spikeloop,
)
from support.manual import PAGES, blocks, examples, first_words
from support.writers import nev_bytes, nsx_bytes

# Options that are added to make a command quick. The last of two wins.
SHORTER = {
    "calibrate -o": "--trials 6 --seconds 20",
    "compare": "--blocks 2 --trials 4",
    "demo": "--seconds 1 --channels 48",
    "doctor": "--seconds 0.2",
    "fit gru": "--steps 2 --hidden 8 --batch 2",
    "fit ndf": "--iterations 3",
    "run": "--seconds 2",
    "simulate --task center-out": "--trials 40",
    "simulate --task cycling --channels": "--trials 18",
    "simulate --task cycling --model": "--trials 4",
    "simulate --task grid": "--trials 10",
    "simulate --task steering --channels": "--trials 18",
    "simulate --task steering --model": "--trials 2",
    "sweep electrodes": "--decoder kalman --drop 0 --drop 3 --workers 1",
    "sweep stale": "--decoder kalman --simulate 0,3,180,200 --trials 12 --channels 32 --workers 1",
    "task center-out": "--trials 4",
    "task grid": "--trials 2",
    "task cycling --hand": "--trials 18",
    "task cycling --subject": "--trials 1",
}
# What would change this machine or take minutes, and what runs it in place of this file.
ELSEWHERE = {
    r"make (demo|test)": ".ci/run and console/test_demo.py",
    r"\.venv/bin/": "those who work on it",
    r".*/(opt|etc)/spikeloop|systemctl": ".ci/wheel, test_systemd.py and test_access.py",
    r".*net\.(onnx|model)": "with_pytorch/test_networks.py",
    r"pip install|dandi |.*000953/": "with_pytorch/test_falcon.py, on simulated files",
    r"python3 -m venv|\. \.venv/bin/activate": "make test",
}


def commands(block):
    return [line for line in block.splitlines() if not re.match("|".join(ELSEWHERE), line)]


class Shell:
    """Runs a page's lines in one directory."""

    def __init__(self, page, directory, cleanup):
        self.page = page
        self.directory, self._cleanup, self._env = directory, cleanup, dict(os.environ)
        self._background = {}

    def run(self, line):
        """Returns what it printed, unless it goes on in the background."""
        if line.startswith("export "):
            printed = subprocess.check_output(["sh", "-ec", f"{line}; env -0"], text=True)
            self._env |= dict(entry.split("=", 1) for entry in printed.split("\0")[:-1])
            return ""
        program, *words = shlex.split(line, comments=True)
        assert program == "spikeloop", f"say in ELSEWHERE what runs {line!r}"
        if words[-1] == "&" or words[0] == "console":
            self._start([word for word in words if word != "&"])
            return ""
        arguments = [argument for word in words for argument in self._expand(word)]
        for start, options in SHORTER.items():
            arguments += options.split() if " ".join(words).startswith(start) else []
        exported = {} if self._env == os.environ else {"env": self._env}
        done = spikeloop(*arguments, cwd=self.directory, **exported)
        allowed = (0, 1) if words[0] == "doctor" else (0,)  # this need not be a real-time machine
        assert done.returncode in allowed and done.stdout, f"{line}\n{done.stderr}"
        if words[:3] == ["ctl", "record", "start"]:
            time.sleep(3)  # the task runs
        return done.stdout

    def _expand(self, word):
        if word == "SESSION":
            return [max(self.directory.rglob("sessions/*.mcap"))]
        return sorted(self.directory.glob(word)) if "*" in word else [word]

    def _start(self, words):
        self._stop(words[0])
        log = self.directory / f"{words[0]}.log"
        with log.open("w") as output:
            options = {"cwd": self.directory, "env": self._env, "stdout": output, "stderr": output}
            process = subprocess.Popen([*SPIKELOOP, *words], **options)
        self._background[words[0]] = process, log
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)

        def ready():
            assert process.poll() is None, log.read_text()
            return re.search(r"\bready\b|http://", log.read_text())

        eventually(ready, timeout_s=200)

    def _stop(self, name):
        if name in self._background:
            process, log = self._background.pop(name)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) in (0, 130), log.read_text()

    def finish(self):
        for name in list(self._background):
            self._stop(name)


def save_reaches(path):
    data = bin_recording(SimulatedReaching(32, 20), 20 * MS)
    savemat(path, {"counts": data.counts, "bin_s": data.bin_s, **data.signals})


def a_rig(shell):
    shutil.copy(ROOT / "deploy/examples/simulator.toml", shell.directory / "rig.toml")


def a_recorded_day(shell):
    (shell.directory / "rig.toml").write_text(simulator_config(shell.directory))
    simulated_model("wiener").save(shell.directory / "other.model")
    shell.run("spikeloop run rig.toml")


def the_pages_rig(shell):
    (config,) = blocks(shell.page, "toml")
    (shell.directory / "rig.toml").write_text(config)


def a_rig_with_a_subject(shell):
    (subject,) = blocks(shell.page, "toml")
    (shell.directory / "rig.toml").write_text(simulator_config(shell.directory, rest=subject))
    shell.run("spikeloop run rig.toml &")
    a_day(shell)


def some_days(shell):
    (shell.directory / "sessions").mkdir()
    for day in range(2):
        reaches = Simulation(Setup("center-out", 30, 32, seed=day))
        write_session(reaches, shell.directory / f"sessions/{day}.mcap")


def foreign_files(shell):
    random, directory = np.random.default_rng(0), shell.directory
    ticks, channels = np.sort(random.integers(0, 150_000, 2000)), random.integers(1, 17, 2000)
    hand = random.integers(-100, 100, (5000, 2))
    (directory / "day3.nev").write_bytes(nev_bytes(ticks, channels))
    (directory / "day3.ns2").write_bytes(nsx_bytes([(0, hand)], ["ainp1", "ainp2"]))
    tables = {
        "spikes.csv": ("time_s,channel", [ticks / 30_000, channels]),
        "hand.csv": ("time_s,pos_x,pos_y", [np.arange(5000) / 1000, *hand.T]),
    }
    for name, (header, columns) in tables.items():
        np.savetxt(directory / name, np.transpose(columns), "%g", ",", header=header, comments="")


def a_day(shell):
    write_session(SimulatedReaching(96, 60, seed=1), shell.directory / "day1.mcap")


def a_day_and_its_model(shell):
    (shell.directory / "rig.toml").write_text(simulator_config(shell.directory))
    simulated_model().save(shell.directory / "day1.model")
    a_day(shell)


def after_the_first_day(shell):
    (config,) = blocks("docs/tutorials/first-day.md", "toml")
    (shell.directory / "rig.toml").write_text(config)
    calibrate_simulated().model.save(shell.directory / "today.model")
    shell.run("spikeloop run rig.toml &")
    shell.run("spikeloop ctl load today.model")


GIVEN = {
    "adaptation": a_day_and_its_model,
    "console": a_rig,
    "cycling": the_pages_rig,
    "first-day": the_pages_rig,
    "second-day": after_the_first_day,
    "fitting": a_day,
    "importing": foreign_files,
    "many-days": some_days,
    "operating": a_rig,
    "study": a_rig_with_a_subject,
    "replay": a_recorded_day,
    "results": lambda shell: save_reaches(shell.directory / "stevenson2011.mat"),  # a stand-in
}


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in PAGES if any(map(commands, blocks(page, "sh")))])
def test_the_commands_succeed(page, loopback_only, tmp_path):
    for folder in ("examples", "deploy/examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    with ExitStack() as cleanup:
        shell = Shell(page, tmp_path, cleanup)
        GIVEN.get(PAGES[page].stem, lambda _: None)(shell)
        for block, shown in examples(page, "sh"):
            printed = "".join(map(shell.run, commands(block)))
            assert first_words(shown) <= first_words(printed), block
        shell.finish()


@pytest.mark.docs
def test_the_python_tutorial_prints_what_it_shows(tmp_path):
    code, shown = map("".join, zip(*examples("docs/tutorials/python.md", "python"), strict=True))
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": False}
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert (done.returncode, done.stderr) == (0, "")
    assert first_words(done.stdout) == first_words(shown)
    for printed, stated in zip(
        *(re.findall(r"0\.\d+", t) for t in (done.stdout, shown)), strict=True
    ):
        assert float(printed) == pytest.approx(float(stated), abs=0.02)
    assert {"day1.png", "velocity.png", "day1.model"} <= {path.name for path in tmp_path.iterdir()}


def test_the_client_examples_run(loopback_only, daemon, tmp_path):
    live = daemon(simulator_config(tmp_path, rest="[sockets]"))
    with live.client() as client:
        first_command(client, lambda command: any(command.vel))
    task = "task_is_running = iter([True, True, False]).__next__\ndraw = print\n"
    for example in blocks("docs/guides/task.md", "python"):
        subprocess.run([sys.executable, "-c", task + example], check=True)


@pytest.mark.parametrize("share", [1, 0.6])
def test_the_mcap_example_reads_a_session_whole_or_cut(tmp_path, share):
    write_session(SimulatedReaching(8, 20), path := tmp_path / "day1.mcap")
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size)])
    (example,) = blocks("docs/reference/files.md", "python")
    printed = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    sizes = [len(block.crossings.t_ns) for block in Session(path).blocks()]
    assert list(map(int, printed.split())) == sizes != []


def test_the_configs_are_valid(tmp_path):
    configs = [text for page in PAGES for text in blocks(page, "toml") if "[[source]]" in text]
    assert configs
    for text in configs:
        (tmp_path / "rig.toml").write_text(text)
        assert load_config(tmp_path / "rig.toml").source
