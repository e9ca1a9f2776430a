"""What the demo calibrates and plays for each task.

From the page, a visitor can steer the simulated subject, and break its array.
"""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import CONTROL, GATED
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.subjects.cyclist import Rider, Scene
from spikeloop.simulation.subjects.intent import Intent, IntentSender
from spikeloop.simulation.subjects.reacher import Asked, Subject
from ...analysis.electrodes import top_electrodes
from ...analysis.fit_spec import FitSpec
from ...analysis.fitting import fit
from ...formats.binning import bin_recording
from .. import calibration
from ..blocks import SimulatedRunner
from ..options import CalibrateOptions
from ..simulation import Setup, Simulation

_POINTER_LASTS_S = 1.0  # the page repeats it, so a closed page lets go
_PEDAL_RANGE_HZ = (0.6, 3.0)

SEED = 2  # its first target is a real reach away

_KILLED = 10
_RANKING_BIN_NS = 15 * MS
_OPTIONS = {"ndf": {"iterations": 30}}  # the usual number would double the wait


class Visitor:
    """Follows the wishes that the console prints, also while the task is paused."""

    def __init__(self, wishes: Iterator[dict[str, Any]], subject: str, best: Sequence[int]) -> None:
        self._pointed: tuple[complex | None, float] = (None, 0.0)
        arguments = wishes, IntentSender(subject), best
        threading.Thread(target=self._follow, args=arguments, name="visitor", daemon=True).start()

    @property
    def pointer(self) -> complex | None:
        pointer, at_s = self._pointed
        return pointer if time.monotonic() - at_s < _POINTER_LASTS_S else None

    def _follow(
        self, wishes: Iterator[dict[str, Any]], array: IntentSender, best: Sequence[int]
    ) -> None:
        with closing(array):
            for wish in wishes:
                if "killed" in wish:
                    array.silence(best if wish["killed"] else ())
                if "day" in wish:
                    array.turn_to(wish["day"])
                if "pointer" in wish:
                    point = wish["pointer"]
                    self._pointed = complex(*point) if point else None, time.monotonic()


class SteeredSubject(Subject):
    """Heads for the visitor's pointer, while there is one, instead of the target."""

    def __init__(self, visitor: Visitor, seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns, cortex)
        self._visitor = visitor

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Asked | None = None
    ) -> Intent:
        if (pointer := self._visitor.pointer) is not None:
            # Taken for a new target at each move, it would never outlast the reaction time.
            target, asked = self._shown, self._asked = pointer, None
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
    progress("simulating a calibration block", 0, 0)
    blocks: Sequence[Recording]
    models: list[Model] = []
    if scenario.by_hand:
        blocks = [Simulation(Setup(*scenario.by_hand, channels, cortex=cortex)).recorded()]
    else:
        runner = SimulatedRunner.on(channels, cortex=cortex)
        schedule = CalibrateOptions(scenario.decoders[0], click=scenario.click)
        calibrated = calibration.calibrate(runner, schedule)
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
    return Calibration(models, top_electrodes(data, _KILLED))
