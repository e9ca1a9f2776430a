"""A whole experiment in one process, as fast as it will go."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...decoders.base import Progress, no_progress
from ...decoders.model import Model
from ...decoders.offline import Decoding
from ...decoders.output import OutputSettings
from ...drivers.cortex import STEP_NS, Cortex
from ...drivers.subject import VISUAL_STEPS, Subject
from ...protocol.errors import InputError
from ...protocol.limits import MS, SECOND
from ...protocol.native import Floats
from ...protocol.recording import Block, Crossings, RecordingInfo, Samples
from ..tasks import find_task
from .screen import TASK_OUTPUT, UNITS, Frame, check_fits_tasks, show_frame

_FRAME_NS = 15 * MS  # when no model sets the pace
_BLOCK_NS = 2 * SECOND


@dataclass(frozen=True)
class Setup:
    task: str
    trials: int = 100
    channels: int = 96
    array: int = 0  # seeds the tuning: a model fits one array only
    seed: int = 0  # seeds the targets and all noise
    gain: float = 1.0
    assist: float = 0.0


class Simulation:
    """A recording that is made as it is read. With no model and no assist, the hand steers.

    `task` holds the trials once `blocks()` has been consumed.
    """

    name = "the simulation"

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        if model:
            check_fits_tasks(model.meta.dims, model.meta.units)
            model.check_channels(setup.channels, "the simulated array")
        elif 0 < setup.assist < 1:
            raise InputError("partial assist needs a decoder; give --model, or use --assist 1")
        self.setup, self._model, self._progress = setup, model, progress
        self.task = find_task(setup.task)(setup.seed, by_hand=not (model or setup.assist))
        origin = {**asdict(setup), "model": model and model.id}
        self.info = RecordingInfo(
            channels=setup.channels, units=UNITS, simulated=True, origin=origin
        )

    def blocks(self) -> Iterator[Block]:
        setup = self.setup
        self.task = task = type(self.task)(setup.seed, self.task.by_hand)
        subject, array, log = Subject(setup.seed), _Array(setup), _Log()
        decoding = None if task.by_hand else self._start_decoding()
        bin_ns = self._model.meta.bin_ns if self._model else _FRAME_NS
        start_ns = t_ns = 0
        cursor = 0j
        while len(task.trials) < setup.trials:
            frame = show_frame(task, subject, t_ns, bin_ns, cursor)
            assert frame.intent is not None
            array.expect(frame.intent.rows)
            log.add(t_ns, frame)
            t_ns += bin_ns
            if decoding:
                counts = array.counts(t_ns - bin_ns, t_ns)
                cursor = complex(*decoding.step(counts, frame.signals["target"]))
            if t_ns - start_ns >= _BLOCK_NS or len(task.trials) == setup.trials:
                crossings, intent = array.take(t_ns)
                yield Block(start_ns, t_ns, crossings, [*log.take(), intent])
                self._progress("simulating", len(task.trials), setup.trials)
                start_ns = t_ns

    def run(self) -> dict[str, Any]:
        for _ in self.blocks():
            pass
        return self.result()

    def result(self) -> dict[str, Any]:
        control = "hand" if self.task.by_hand else "assist"
        control = self._model.meta.decoder if self._model else control
        return {"task": self.task.name, "control": control, **self.task.scores(), "simulated": True}

    def _start_decoding(self) -> Decoding:
        settings = OutputSettings(gain=self.setup.gain, assist=self.setup.assist, **TASK_OUTPUT)
        return Decoding(self._model or _FRAME_NS, settings, start=(0.0, 0.0))


class _Array:
    """The cortex, fired for many steps at once: intent is known a visual delay ahead."""

    def __init__(self, setup: Setup) -> None:
        self._cortex = Cortex(setup.channels, setup.array, setup.seed)
        self._expected: list[Floats] = [np.zeros((VISUAL_STEPS, 4))]
        self._fired: list[Floats] = []
        self._fired_ns = self._logged_ns = 0
        self._past: list[Crossings] = []
        self._recent = Crossings.of()

    def expect(self, intent: Floats) -> None:
        self._expected.append(intent)

    def counts(self, start_ns: int, end_ns: int) -> Floats:
        if end_ns > self._fired_ns:
            self._fire(keep_from_ns=start_ns)
        first, stop = self._recent.t_ns.searchsorted((start_ns, end_ns))
        counts = np.bincount(self._recent.channel[first:stop], minlength=self._cortex.channels)
        return counts.astype(np.float64)

    def take(self, end_ns: int) -> tuple[Crossings, Samples]:
        """The crossings before `end_ns`, and the intended velocity, since the last call."""
        self._fire(keep_from_ns=end_ns)
        self._retire(end_ns)
        crossings, intent = Crossings.join(self._past), np.vstack(self._fired)
        t_ns = np.arange(self._logged_ns, self._fired_ns, STEP_NS)
        self._past, self._fired, self._logged_ns = [], [], self._fired_ns
        return crossings, Samples("intent", t_ns, intent[:, 2:])

    def _fire(self, keep_from_ns: int) -> None:
        self._retire(keep_from_ns)
        intent, self._expected = np.vstack(self._expected), [np.zeros((0, 4))]
        fired = self._cortex.fire(intent[:, :2], intent[:, 2:])
        self._recent = Crossings.join([self._recent, fired])
        self._fired.append(intent)
        self._fired_ns += len(intent) * STEP_NS

    def _retire(self, before_ns: int) -> None:
        stop = self._recent.t_ns.searchsorted(before_ns)
        self._past.append(self._recent.take(slice(stop)))
        self._recent = self._recent.take(slice(stop, None))


class _Log:
    """Frames as the daemon would record them."""

    def __init__(self) -> None:
        self._rows: dict[str, list[tuple[int, tuple[float, ...]]]] = defaultdict(list)

    def add(self, t_ns: int, frame: Frame) -> None:
        for name, values in frame.signals.items():
            self._rows[name].append((t_ns, values))
        for event in frame.events:
            self._rows[f"event/{event}"].append((t_ns, (1.0,)))

    def take(self) -> list[Samples]:
        taken = []
        for name, rows in self._rows.items():
            t_ns, values = zip(*rows, strict=True)
            taken.append(Samples(name, np.array(t_ns, np.int64), np.array(values, np.float64)))
        self._rows.clear()
        return taken
