"""The scores of a recording's runs, and the delays of its frames."""

import math
from collections.abc import Sequence

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Records
from spikeloop.protocol.names import (
    GRID_SIDE,
    KEY_EVENT,
    SELECT,
    SELECTIONS,
    SHOWN,
    TRACK_TASKS,
    WRONG,
)
from spikeloop.protocol.recording import Recording, Samples
from spikeloop.protocol.session.reader import outline_of
from spikeloop.protocol.task_log import TaskLog
from spikeloop.protocol.trials import UNNAMED, RecordedTrial, Run, runs_in
from spikeloop.simulation.tasks import TASKS, metrics
from spikeloop.simulation.tasks.cursor import Arm
from spikeloop.simulation.tasks.keyboard import DELETE, KEY_NAMES
from spikeloop.simulation.tasks.metrics import Scores, Trial

_LETTERS = {name: letter for letter, name in KEY_NAMES.items()}


def runs_of(recording: Recording) -> list[Run]:
    return runs_in(outline_of(recording, tasks=True).task_log, recording.info.resolution_ns)


def trial_spans(recording: Recording) -> list[tuple[int, int]]:
    """Each trial's start and stop, in ns."""
    return [(trial.start_ns, trial.stop_ns) for run in runs_of(recording) for trial in run.trials]


def scored_runs(log: TaskLog) -> list["TaskRun"]:
    """The runs of tasks. The numbered trials of an imported file are none."""
    runs = runs_in(log)
    return [TaskRun(run) for run in runs if run.task != UNNAMED or run.trials[0].outcome]


def _as_scored(trial: RecordedTrial) -> Trial:
    target = trial.target or ()
    place = complex(*target[:2]) if len(target) > 1 else complex(math.nan, math.nan)
    start_ns, stop_ns, *entries_ns = trial.own_ns
    return Trial(place, start_ns, stop_ns, trial.outcome or "", tuple(entries_ns))


class TaskRun:
    """A run with its scores. Its trials' times are on the task's clock, which skips pauses."""

    def __init__(self, run: Run) -> None:
        self.task = run.task
        self.start_ns = run.start_ns
        self.stop_ns = run.stop_ns
        self.last_ns = run.trials[-1].stop_ns if run.trials else run.start_ns
        self.events = run.events
        self.keys = run.keys
        self.trials = [*map(_as_scored, run.trials)]
        self.assist = max((trial.assist for trial in run.trials), default=0.0)

    @property
    def title(self) -> str:
        return self.task if self.keys in (None, GRID_SIDE**2) else f"{self.task}, {self.keys} keys"

    @property
    def is_on_track(self) -> bool:
        return self.task in TRACK_TASKS

    @property
    def is_judged(self) -> bool:
        """Whether trials can succeed or fail. In free typing, the task cannot know the intent."""
        return any(trial.outcome not in (SELECT, "") for trial in self.trials)

    def headline(self) -> tuple[str, float | None]:
        """Return the measure by which such runs are compared, and its value."""
        if not self.is_judged:
            selections = sum(trial.outcome == SELECT for trial in self.trials)
            return "selections_per_minute", self.per_minute(selections) if selections else None
        if self.keys:
            return "bits_per_s", metrics.keyboard(self.trials, self.keys)["bits_per_s"]
        if kind := {**TASKS, Arm.name: Arm}.get(self.task):
            task = kind()
            task.trials = self.trials
            if (score := task.scores()[task.headline]) is not None:
                return task.headline, score
        return "successes_per_minute", self.per_minute(len(metrics.successes(self.trials)))

    def overall(self) -> Scores:
        scores = metrics.overall(self.trials)
        return scores if self.is_judged else scores | {"success_rate": None}

    def per_minute(self, count: int) -> float | None:
        seconds = metrics.overall(self.trials)["duration_s"]
        return 60 * count / seconds if seconds else None

    def typing(self) -> tuple[str, int] | None:
        """Return the text that stands at the end, and how many of its letters are right.

        None if no key was pressed. A rest ends a line, which can then no longer be deleted.
        """
        verdicts = (name for _, name in self.events if name in SELECTIONS)
        lines: list[list[tuple[str, bool]]] = [[]]
        for _, name in self.events:
            if name == SHOWN:
                lines.append([])
            elif name.startswith(KEY_EVENT):
                key = name.removeprefix(KEY_EVENT)
                letter = _LETTERS.get(key, key)
                is_right = next(verdicts, SELECT) != WRONG
                if letter == DELETE:
                    del lines[-1][-1:]
                else:
                    lines[-1].append((letter, is_right))
        if not any(name.startswith(KEY_EVENT) for _, name in self.events):
            return None
        text = " ".join("".join(letter for letter, _ in line) for line in lines if line)
        return text, sum(is_right for line in lines for _, is_right in line)


def frame_delays_ms(commands: Records, drawn: Sequence[Samples]) -> Floats:
    """Compute the delay from a command's send to its frame, for frames whose command is known.

    `commands` are COMMAND records in order of `seq`. `drawn` is the signal `drawn_seq`.
    """
    if not drawn or not len(commands):
        return np.zeros(0)
    t_ns = np.hstack([s.t_ns for s in drawn])
    seq = np.hstack([s.values[:, 0] for s in drawn])
    shown = commands[np.minimum(np.searchsorted(commands["seq"], seq), len(commands) - 1)]
    return np.asarray((t_ns - shown["end_ns"] - shown["delay_ns"])[shown["seq"] == seq] / MS)
