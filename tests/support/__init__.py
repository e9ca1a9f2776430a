"""Running spikeloop as its users do."""

import fcntl
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import calibrate
from spikeloop.lab.options import CalibrateOptions
from spikeloop.protocol.client import Client
from spikeloop.protocol.names import CONTROL
from spikeloop.simulation.recordings import SimulatedReaching
from .forking import run_forked

SPIKELOOP = [sys.executable, "-m", "spikeloop.cli"]
ROOT = Path(__file__).absolute().parents[2]
KEPT = ROOT / "tests" / "release" / "kept"
SHARED_MODELS = "SPIKELOOP_TEST_MODELS"
SIMULATOR = 'driver = "simulator"\n'
IDEAL_SIMULATOR = f'{SIMULATOR}cortex = "ideal"\n'
FREE_PORTS = "\n[sockets]\n" + "".join(
    f'{name} = "tcp://127.0.0.1:*"\n' for name in ("commands", "control", "behavior", "telemetry")
)


def spikeloop(*arguments, prefix=(), **options):
    """A plain call is forked, which is quicker. A daemon always starts afresh."""
    words = list(map(str, arguments))
    if not prefix and options.keys() <= {"cwd"} and "run" not in words:
        return run_forked(words, **options)
    command = [*prefix, *SPIKELOOP, *words]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def result_of(*arguments, **options):
    """The JSON that a successful command prints."""
    done = spikeloop(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr + done.stdout
    return json.loads(done.stdout)


def refusal_of(*arguments, **options):
    """The one line with which a command turns down bad input."""
    done = spikeloop(*arguments, **options)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ")
    return line


def importing_from(directory):
    """An environment in which Python looks there first."""
    paths = [str(directory), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}


def eventually(condition, timeout_s=60, pause_s=0.02):
    """The first true value of `condition()`. The timeout only stops a broken test from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause_s)
    return value


def fitted_once(fit):
    """Caches the model that `fit` returns, for all the processes of a test run."""

    @functools.cache
    def shared(*arguments, **options):
        if SHARED_MODELS not in os.environ:
            return fit(*arguments, **options)
        path = Path(os.environ[SHARED_MODELS], f"{fit.__name__}{arguments}{options}")
        with path.open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if not path.stat().st_size:
                file.write(fit(*arguments, **options).file)
                file.flush()
        return load_model(path)

    return shared


def fit_offline(decoder, recordings, options=None, **spec):
    """Only the decoder that follows the hand, which is quick, and has no gain of its own."""
    return fit(FitSpec(decoder, options or {}, steers=False, **spec), recordings)


def fit_for_control(decoder, recordings, click=None, **options):
    return fit(FitSpec(decoder, options, purpose=CONTROL, click=click), recordings)


def calibrate_simulated(channels=192, array=0, seed=0, cortex="typical", day=0, **schedule):
    return calibrate(
        SimulatedRunner.on(channels, array, cortex, day), CalibrateOptions(**schedule), seed
    )


@fitted_once
def simulated_model(decoder="kalman", channels=96, bin_ms=15):
    """A quick model of the simulator's ideal array."""
    return fit_offline(decoder, [SimulatedReaching(channels, 30)], bin_ms=bin_ms)


def simulator_config(directory, *, channels=96, bin_ms=15, top="", rest=""):
    """A daemon that decodes the simulator from the start."""
    simulated_model("kalman", channels, bin_ms).save(directory / "first.model", overwrite=True)
    source = f"[[source]]\n{IDEAL_SIMULATOR}channels = {channels}\n"
    return f'model = "first.model"\nautostart = true\n{top}\n{source}{rest}\n'


def next_commands(client, count, after_seq=-1):
    commands = []
    while len(commands) < count:
        command = client.wait(60)
        assert command, "the daemon has gone quiet"
        commands += [command] if command.seq > after_seq else []
    return commands


def first_command(client, condition):
    return eventually(
        lambda: condition(command := next_commands(client, 1)[0]) and command, pause_s=0
    )


def first_free_command(client):
    """A daemon holds the cursor until it has checked its model against the array."""
    return first_command(client, lambda command: any(command.vel))


class Emulator:
    """`spikeloop emulate` as a process, which ends with the ExitStack `cleanup`."""

    def __init__(self, cleanup, *arguments):
        command = [*SPIKELOOP, "--log", "json", "emulate", *map(str, arguments), "--json"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = cleanup.enter_context(subprocess.Popen(command, **pipes))
        cleanup.callback(self.process.kill)
        self.ready = self.next_log()

    def next_log(self):
        lines = []
        for line in self.process.stderr:
            if line.startswith("{"):
                return json.loads(line)
            lines.append(line)
        raise AssertionError("".join(lines))

    def result(self):
        assert self.process.wait(60) == 0, self.process.stderr.read()
        return json.loads(self.process.stdout.read())


class Daemon:
    """`spikeloop run` as a process.

    A config without [sockets] gets free loopback ports. One that never says "cortex" gets the ideal
    one, on which the tests' quick models are fitted.
    One that never says "adapt" is spared the worker.
    """

    def __init__(self, directory, config, *arguments, prefix=(), **options):
        home = Path(tempfile.mkdtemp(dir=directory))
        self.config = directory / f"{home.name}.toml"
        if "cortex" not in config:
            config = config.replace(SIMULATOR, IDEAL_SIMULATOR)
        if "adapt" not in config:
            config += '\n[adapt]\nmethod = "off"\n'
        self.config.write_text(config if "[sockets]" in config else config + FREE_PORTS)
        self._stdout, self._stderr = home / "stdout", home / "stderr"
        command = [*prefix, *SPIKELOOP, "--log", "json", "run", self.config, "--json", *arguments]
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            self.process = subprocess.Popen(
                list(map(str, command)), stdout=stdout, stderr=stderr, **options
            )

    def logs(self):
        lines = self._stderr.read_text().split("\n")[:-1]
        return [json.loads(line) if line.startswith("{") else {"event": line} for line in lines]

    def wait_until_ready(self):
        def ready():
            ended = self.process.poll() is not None
            entry = next((entry for entry in self.logs() if entry["event"] == "ready"), None)
            assert entry or not ended, self._stderr.read_text()
            return entry

        self.ready = eventually(ready, timeout_s=200)  # it may have to compile
        self.session = self.ready["session"] and Path(self.ready["session"])
        return self

    def client(self, **options):
        endpoints = {name: self.ready[name] for name in ("control", "behavior", "telemetry")}
        return Client(
            self.ready["commands"], **endpoints, **{"timeout_s": 60, "quiet_after_s": 60} | options
        )

    def wait(self):
        """The final status, once it has ended by itself."""
        assert self.process.wait(60) == 0, self._stderr.read_text()
        return json.loads(self._stdout.read_text())

    def stop(self):
        self.process.terminate()
        return self.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()
