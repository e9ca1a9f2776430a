"""The runs, trials and frame delays of a recording, recovered from what its tasks sent."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Ints, Records
from spikeloop.protocol.messages import FAULT, PAUSED, STALE
from spikeloop.protocol.names import (
    CHOICES,
    ENTER,
    GRID_SIDE,
    KEY_EVENT,
    SELECT,
    SELECTIONS,
    SHOWN,
    SUCCESS,
    TASK_EVENT,
    TRACK_TASKS,
    WRONG,
    is_outcome,
    key_count,
)
from spikeloop.protocol.recording import Samples
from spikeloop.simulation.tasks import TASKS, metrics
from spikeloop.simulation.tasks.cursor import Arm
from spikeloop.simulation.tasks.keyboard import DELETE, KEY_NAMES
from spikeloop.simulation.tasks.metrics import Scores, Trial

UNNAMED = "unnamed"  # the run of a task that did not give its name

_EVENT = "event/"
_LETTERS = {name: letter for letter, name in KEY_NAMES.items()}


@dataclass
class TaskRun:
    """One run of a task, until the next one begins.

    Its own times are the recording's. Its trials' are on the task's clock, which skips pauses.
    """

    task: str
    start_ns: int
    stop_ns: float = math.inf
    last_ns: int = 0  # when its last trial ended
    events: list[tuple[int, str]] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    keys: int | None = None  # how many could be selected, if it has a bit rate

    @property
    def title(self) -> str:
        return self.task if self.keys in (None, GRID_SIDE**2) else f"{self.task}, {self.keys} keys"

    @property
    def is_on_track(self) -> bool:
        return self.task in TRACK_TASKS

    @property
    def is_judged(self) -> bool:
        """Whether trials can succeed or fail. In free typing, the task cannot know the intent."""
        return any(trial.outcome != SELECT for trial in self.trials)

    def headline(self) -> tuple[str, float | None]:
        """Return the measure by which such runs are compared, and its value."""
        if not self.is_judged:
            return "selections_per_minute", self.per_minute(len(self.trials))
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


def recorded_runs(behavior: Sequence[Samples], commands: NDArray[Any]) -> list[TaskRun]:
    """Recover every run from the recording's events and targets, and any COMMAND records."""
    runs = _split_into_runs(behavior)
    target_ns, targets = _held_signal(behavior, "target", 2)
    choices_ns, choices = _held_signal(behavior, CHOICES, 1)
    for run in runs:
        for shown_ns, ended_ns, outcome, entries_ns in _trial_times(run):
            middle_ns = (shown_ns + ended_ns) // 2
            target = complex(*targets[np.searchsorted(target_ns, middle_ns, side="right")])
            row = np.searchsorted(choices_ns, middle_ns, side="right")
            is_own = row > np.searchsorted(choices_ns, run.start_ns)
            run.keys = key_count(run.task, choices[row, 0] if is_own else None)
            run.trials.append(Trial(target, shown_ns, ended_ns, outcome, entries_ns))
        run.last_ns = run.trials[-1].ended_ns if run.trials else run.start_ns
    if len(commands):
        _skip_pauses(runs, commands)
    return [run for run in runs if run.trials or run.task != UNNAMED]


def _split_into_runs(behavior: Sequence[Samples]) -> list[TaskRun]:
    events = [
        (t_ns, name.removeprefix(_EVENT))
        for name, times_ns, _ in behavior
        if name.startswith(_EVENT)
        for t_ns in times_ns.tolist()
    ]
    # At one moment, a run begins first, and an entry follows the end of the trial before.
    events.sort(
        key=lambda event: (event[0], not event[1].startswith(TASK_EVENT), event[1] == ENTER)
    )
    first_ns = min((int(each.t_ns.min()) for each in behavior if len(each.t_ns)), default=0)
    runs = [TaskRun(UNNAMED, first_ns)]
    for t_ns, name in events:
        if name.startswith(TASK_EVENT):
            runs[-1].stop_ns = t_ns
            runs.append(TaskRun(name.removeprefix(TASK_EVENT), t_ns))
        else:
            runs[-1].events.append((t_ns, name))
    return runs


def _trial_times(run: TaskRun) -> Iterable[tuple[int, int, str, tuple[int, ...]]]:
    """Yield each trial's start, end and outcome, and when the cursor entered its target."""
    names = {name for _, name in run.events}
    endings = set(filter(is_outcome, names)) or {SELECT}
    entered_ns = {t_ns for t_ns, name in run.events if name == ENTER}
    shown_ns = run.start_ns
    entries_ns: list[int] = []
    for t_ns, name in run.events:
        if name == SHOWN:
            shown_ns = t_ns
        elif name == ENTER and t_ns in entered_ns:
            entries_ns.append(t_ns)
        elif name in endings:
            if name == SUCCESS and not entries_ns and t_ns in entered_ns:  # a click on arrival
                entries_ns.append(t_ns)
                entered_ns.remove(t_ns)
            yield shown_ns, t_ns, name, tuple(entries_ns)
            shown_ns = t_ns
            entries_ns = []


def _held_signal(behavior: Sequence[Samples], name: str, dims: int) -> tuple[Ints, Floats]:
    """Return the times at which a signal was sent, and its value before each and after the last.

    A value has the signal's first `dims` dimensions, and is NaN before the first time.
    """
    sent = [each for each in behavior if each.name == name and each.values.shape[1] >= dims]
    t_ns = np.concatenate([np.zeros(0, np.int64), *(each.t_ns for each in sent)])
    values = np.concatenate([np.zeros((0, dims)), *(each.values[:, :dims] for each in sent)])
    order = np.argsort(t_ns, kind="stable")
    return t_ns[order], np.vstack([np.full(dims, np.nan), values[order]])


def _skip_pauses(runs: Sequence[TaskRun], commands: NDArray[Any]) -> None:
    """Put the trials' times on the task's clock."""
    holds = []
    for flags in (PAUSED, STALE | FAULT):
        held = commands["flags"] & flags != 0
        holds.append(held | np.append(False, held[:-1]))  # the task goes on with the next command
    edges_ns = np.append(commands["end_ns"][0] - commands["bin_ns"][0], commands["end_ns"])
    spans_ns = [(trial.shown_ns, trial.ended_ns) for run in runs for trial in run.trials]
    waited_ns = metrics.time_waited(edges_ns, holds, spans_ns)
    edges = edges_ns.astype(np.float64)
    for run in runs:
        for index, (target, shown_ns, ended_ns, outcome, entries_ns) in enumerate(run.trials):
            t_ns = np.array([shown_ns, ended_ns, *entries_ns])
            own_ns = (t_ns - np.interp(t_ns, edges, waited_ns).astype(np.int64)).tolist()
            run.trials[index] = Trial(target, own_ns[0], own_ns[1], outcome, tuple(own_ns[2:]))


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
