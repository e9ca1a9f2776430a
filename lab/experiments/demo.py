"""The demo: its daemon and console, what it calibrates and plays for each task, and its figures.

The daemon and console are child processes in a temporary directory, and cannot outlive the demo.
From the console's page, a visitor can steer the simulated subject, and break its array.
"""

import ctypes
import json
import math
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.log import log
from spikeloop.core.progress import Progress
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.client import Client
from spikeloop.protocol.names import CONTROL, GATED, SUCCESS
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.subjects.cyclist import Rider, Scene
from spikeloop.simulation.subjects.intent import Intent, IntentSender
from spikeloop.simulation.subjects.reacher import Cue, Subject
from spikeloop.simulation.tasks import AnyTask, results_of
from spikeloop.simulation.tasks.keyboard import Keyboard
from ..analysis.electrodes import top_electrodes
from ..analysis.fitting import fit
from ..analysis.training_set import FitSpec
from ..formats.binning import bin_recording
from ..options import CalibrateOptions
from . import calibration
from .blocks import SimulatedRunner
from .simulation import Setup, Simulation

_PR_SET_PDEATHSIG = 1  # the prctl option that signals a process when its parent dies
_STOP_TIMEOUT_S = 10.0  # from SIGTERM to SIGKILL
_RIG_VARIABLES = ("SPIKELOOP_KEY", "SPIKELOOP_TOKEN", "STATE_DIRECTORY")  # hidden from children
_prctl = ctypes.CDLL(None).prctl

_CONFIG = """\
bin_ms = {bin_ms}

[[source]]
driver = "simulator"
movement = "{movement}"
cortex = "{cortex}"
channels = {channels}
seed = 1  # other noise than in calibration
subject = "{subject}"

[sockets]
commands = "tcp://127.0.0.1:*"
control = "tcp://127.0.0.1:*"
behavior = "tcp://127.0.0.1:*"
telemetry = "tcp://127.0.0.1:*"
"""

_POINTER_LASTS_S = 1.0  # the page repeats it, so a closed page lets go
_PEDAL_RANGE_HZ = (0.6, 3.0)  # that a visitor can ask for; slower is a stop

SEED = 2  # its first target is a real reach away

_KILLED_ELECTRODES = 10  # the most informative, which a visitor can silence
_RANKING_BIN_NS = 15 * MS  # in which the electrodes are ranked
_OPTIONS = {"ndf": {"iterations": 30}}  # the usual number would double the wait

_REDRAW_S = 0.5
_LOG_EVERY_S = 5.0  # between summaries, when stderr is not a terminal
_SHOWN_LETTERS = 60  # of the typed text, in the summary
_STATUS_KEYS = ("channels", "bin_ms", "bins", "missed_deadlines", "latency_us", "realtime")


class Child:
    """A `spikeloop` command that logs to a file."""

    def __init__(self, name: str, directory: Path, *arguments: object) -> None:
        self._name = name
        self._log = directory / f"{name}.log"
        command = [sys.executable, "-m", "spikeloop.cli", "--log", "json", *map(str, arguments)]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, "--json"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                env={key: value for key, value in os.environ.items() if key not in _RIG_VARIABLES},
                start_new_session=True,  # Ctrl-C goes to the demo, which ends things in order
                preexec_fn=_end_with_parent,
            )

    def logged(self, event: str) -> dict[str, Any]:
        """Wait for this entry in its log."""
        while self._process.poll() is None:
            for line in self._lines():
                if line.startswith("{") and (entry := json.loads(line))["event"] == event:
                    return dict(entry)
            time.sleep(0.02)
        raise self.failure()

    def printed(self) -> Iterator[dict[str, Any]]:
        """Iterate over the results that the child prints, until it ends."""
        assert self._process.stdout
        return map(json.loads, self._process.stdout)

    def failure(self) -> InputError:
        self._process.wait()
        cause = (self._lines() or ["it was killed"])[-1].removeprefix("error: ")
        return InputError(f"the {self._name} did not start: {cause}")

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _lines(self) -> list[str]:
        return self._log.read_text(errors="replace").split("\n")[:-1]


def _end_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))


class DemoRig:
    """The demo's daemon and console. The daemon starts with no model, to compile during the fit."""

    def __init__(
        self, cleanup: ExitStack, movement: str, bin_ms: int, channels: int, cortex: str
    ) -> None:
        self._cleanup = cleanup
        temporary = tempfile.TemporaryDirectory(prefix="spikeloop-demo-")
        self._directory = Path(cleanup.enter_context(temporary))
        self.models = self._directory / "models"
        self.models.mkdir()
        self.subject = f"ipc://@spikeloop-demo-{secrets.token_hex(8)}"  # needs no port or file
        config = self._directory / "demo.toml"
        text = _CONFIG.format(
            bin_ms=bin_ms, movement=movement, channels=channels, cortex=cortex, subject=self.subject
        )
        config.write_text(text)
        self._daemon = self._start("daemon", "run", config)

    def wait_for_control(self) -> str:
        return str(self._daemon.logged("ready")["control"])

    def start_console(self, control: str, port: int) -> Child:
        options = ("--endpoint", control, "--port", port, "--models", self.models, "--demo")
        return self._start("console", "console", *options)

    def _start(self, name: str, *arguments: object) -> Child:
        child = Child(name, self._directory, *arguments)
        self._cleanup.callback(child.stop)
        return child


class Visitor:
    """Follows a visitor's requests, which the console prints, also while the task is paused."""

    def __init__(
        self, requests: Iterator[dict[str, Any]], subject: str, best: Sequence[int]
    ) -> None:
        self._pointed: tuple[complex | None, float] = (None, 0.0)
        arguments = requests, IntentSender(subject), best
        threading.Thread(target=self._follow, args=arguments, name="visitor", daemon=True).start()

    @property
    def pointer(self) -> complex | None:
        pointer, at_s = self._pointed
        return pointer if time.monotonic() - at_s < _POINTER_LASTS_S else None

    def _follow(
        self, requests: Iterator[dict[str, Any]], array: IntentSender, best: Sequence[int]
    ) -> None:
        with closing(array):
            for request in requests:
                if "killed" in request:
                    array.silence(best if request["killed"] else ())
                if "day" in request:
                    array.set_day(request["day"])
                if "pointer" in request:
                    point = request["pointer"]
                    self._pointed = complex(*point) if point else None, time.monotonic()


class SteeredSubject(Subject):
    """Heads for the visitor's pointer, while there is one, instead of the target."""

    def __init__(self, visitor: Visitor, seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns, cortex)
        self._visitor = visitor

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Cue | None = None
    ) -> Intent:
        if (pointer := self._visitor.pointer) is not None:
            # Taken for a new target at each move, it would never outlast the reaction time.
            target = self._shown = pointer
            asked = self._asked = None
        return super().watch(cursor, target, until_ns, asked)


class SteeredCyclist(Rider):
    """Pedals toward the visitor's pointer, which is given in cycles ahead of the subject."""

    def __init__(self, visitor: Visitor, seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns)
        self._visitor = visitor

    def wanted_hz(self, scene: Scene) -> float:
        if (pointer := self._visitor.pointer) is None:
            return super().wanted_hz(scene)
        super().wanted_hz(scene._replace(target=math.nan))  # drop the bout under way
        slowest_hz, fastest_hz = _PEDAL_RANGE_HZ
        speed_hz = min(abs(pointer.real) / 2, fastest_hz)
        return math.copysign(speed_hz, pointer.real) if speed_hz >= slowest_hz else 0.0


class Scenario(NamedTuple):
    movement: str  # of the simulator source
    by_hand: tuple[str, int] | None  # the task and the trials to fit on; None runs `calibrate`
    subject: type[SteeredSubject | SteeredCyclist] | None  # that a visitor can steer
    bin_ms: int
    decoders: tuple[str, ...]  # the first is live at the start
    click: bool = False


_CURSOR = Scenario("reaching", None, SteeredSubject, 5, (GATED, "ndf", "refit-kf", "ole"))
SCENARIOS = {
    "grid": _CURSOR,
    "keyboard": _CURSOR._replace(click=True),
    "arm": Scenario("reaching", ("arm", 200), None, 15, (GATED, "fit-kf", "kalman")),
    "cycling": Scenario(
        "cycling", ("cycling", 54), SteeredCyclist, 1, ("cycling", "cycling-speed")
    ),
    "steering": Scenario("cycling", ("steering", 36), None, 1, ("steering",)),
}


class Calibration(NamedTuple):
    models: list[Model]
    best_electrodes: list[int]


def calibrate(scenario: Scenario, channels: int, cortex: str, progress: Progress) -> Calibration:
    """Fit the scenario's decoders on a simulated calibration, and rank the electrodes."""
    progress("simulating a calibration block", 0, 0)
    blocks: Sequence[Recording]
    models: list[Model] = []
    if scenario.by_hand:
        blocks = [Simulation(Setup(*scenario.by_hand, channels, cortex=cortex)).recorded()]
    else:
        runner = SimulatedRunner.on(channels, cortex=cortex)
        options = CalibrateOptions(scenario.decoders[0], click=scenario.click)
        calibrated = calibration.calibrate(runner, options)
        models.append(calibrated.model)
        blocks = calibrated.recordings
    progress("simulating a calibration block", 1, 1)
    for name in scenario.decoders[len(models) :]:
        progress("fitting decoders", len(models), len(scenario.decoders))
        spec = FitSpec(
            name,
            _OPTIONS.get(name, {}),
            purpose=CONTROL,
            bin_ms=scenario.bin_ms,
            click=scenario.click,
        )
        models.append(fit(spec, blocks))
    progress("fitting decoders", len(models), len(models))
    data = labelled(bin_recording(blocks[0], _RANKING_BIN_NS))
    return Calibration(models, top_electrodes(data, _KILLED_ELECTRODES))


def figures(status: dict[str, Any], task: AnyTask) -> dict[str, Any]:
    """Collect the task's scores and the daemon's timing, for the demo's result."""
    return {
        "simulated": True,
        "cortex": status["sources"][0]["cortex"],
        "task": task.name,
        "decoder": status["model"] and status["model"]["decoder"],
        **results_of(task),
        **{key: status[key] for key in _STATUS_KEYS},
    }


@contextmanager
def live_summary(control: str, addresses: dict[str, str], task: AnyTask) -> Iterator[None]:
    """Show a running summary from its own thread, since the task's stops while output is paused."""
    console = Console(stderr=True)
    done = threading.Event()

    def run() -> None:
        live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)
        with Client(None, control=control, timeout_s=1) as client, live:
            while not done.wait(_REDRAW_S if console.is_terminal else _LOG_EVERY_S):
                rows = {"daemon": "not answering"}
                with suppress(TimeoutError):
                    rows = _rows(client.status(), task)
                if console.is_terminal:
                    live.update(_panel(addresses, rows), refresh=True)
                else:
                    log.info("; ".join(text for name, text in rows.items() if name != "typed"))

    thread = threading.Thread(target=run, name="summary", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _rows(status: dict[str, Any], task: AnyTask) -> dict[str, str]:
    outcomes = [trial.outcome for trial in task.trials]
    score = f"{task.name}: {outcomes.count(SUCCESS)} of {len(outcomes)} targets acquired"
    if bits_per_s := task.scores().get("bits_per_s"):
        score += f", {bits_per_s:.1f} bits/s"
    unused = status["unused_channels"]
    latency = status["latency_us"]
    decoder = status["model"]["decoder"]
    return {
        "output": f"{status['state']}, {decoder} in {status['bin_ms']:g} ms bins",
        "array": f"{status['channels'] - len(unused)} of {status['channels']} channels in use",
        "task": score,
        **({"typed": task.text()[-_SHOWN_LETTERS:]} if isinstance(task, Keyboard) else {}),
        "latency": f"median {latency['p50']:,.0f} µs, p99 {latency['p99']:,.0f} µs, "
        f"{status['missed_deadlines']:,} of {status['bins']:,} commands late",
    }


def _panel(addresses: dict[str, str], rows: dict[str, str]) -> Panel:
    table = Table.grid(padding=(0, 2))
    for name, address in addresses.items():
        table.add_row(Text(name, "dim"), Text(address, "bold"))
    for name, text in rows.items():
        table.add_row(Text(name, "dim"), Text(text))
    return Panel.fit(table, title="spikeloop demo, simulated", subtitle="Ctrl-C ends it")
