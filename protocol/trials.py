"""The one definition of a trial, for the console, the reports, Python, NWB and a study.

A run begins with the event `task NAME`. A trial ends with an outcome, and the next begins then, or
at a later `shown`. In a run that has no outcomes, a trial is a stretch with one `trial` number.
"""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from .names import (
    CHOICES,
    ENTER,
    EVENT,
    SELECT,
    SHOWN,
    SUCCESS,
    TASK_EVENT,
    VALUE,
    from_signal,
    is_outcome,
    key_count,
)
from .task_log import ASSIST, HOLDS, MODEL, TaskLog

UNNAMED = "unnamed"  # the run of a task that did not give its name


@dataclass
class RecordedTrial:
    """Its times are the recording's, but for `own_ns`."""

    start_ns: int
    stop_ns: int
    outcome: str | None
    entries_ns: tuple[int, ...] = ()  # each time the cursor came into the target
    # The start, the stop and the entries on the task's clock, which skips pauses.
    own_ns: tuple[int, ...] = ()
    number: float | None = None
    target: tuple[float, ...] | None = None  # None if there was none, or it moved
    model: str | None = None  # its id
    assist: float = 0.0  # the most
    values: dict[str, float | str] = field(default_factory=dict)

    @property
    def on_task_ns(self) -> int:
        return self.own_ns[1] - self.own_ns[0]


@dataclass
class Run:
    """One run of a task, until the next one begins."""

    task: str
    start_ns: int
    stop_ns: float = math.inf
    events: list[tuple[int, str]] = field(default_factory=list)
    trials: list[RecordedTrial] = field(default_factory=list)
    keys: int | None = None  # how many could be selected, if it has a bit rate


def runs_in(log: TaskLog, resolution_ns: int = 0) -> list[Run]:
    """`resolution_ns` is the width of the recording's bins, if it came binned."""
    runs = _split_into_runs(log)
    for run in runs:
        run.trials = list(_ended_trials(run)) or _numbered_trials(run, log, resolution_ns or 1)
    _describe(runs, log)
    _skip_pauses([trial for run in runs for trial in run.trials], log)
    return [run for run in runs if run.trials or run.task != UNNAMED]


def _split_into_runs(log: TaskLog) -> list[Run]:
    events = log.moments(EVENT)
    # At one moment, a run begins first, and an entry follows the end of the trial before.
    events.sort(key=lambda each: (each[0], not each[1].startswith(TASK_EVENT), each[1] == ENTER))
    runs = [Run(UNNAMED, log.first_ns or 0)]
    for t_ns, name, _ in events:
        if name.startswith(TASK_EVENT):
            runs[-1].stop_ns = t_ns
            runs.append(Run(name.removeprefix(TASK_EVENT), t_ns))
        else:
            runs[-1].events.append((t_ns, name))
    return runs


def _ended_trials(run: Run) -> Iterator[RecordedTrial]:
    endings = set(filter(is_outcome, {name for _, name in run.events})) or {SELECT}
    entered_ns = {t_ns for t_ns, name in run.events if name == ENTER}
    start_ns = run.start_ns
    entries_ns: list[int] = []
    for t_ns, name in run.events:
        if name == SHOWN:
            start_ns = t_ns
        elif name == ENTER and t_ns in entered_ns:
            entries_ns.append(t_ns)
        elif name in endings:
            if name == SUCCESS and not entries_ns and t_ns in entered_ns:  # a click on arrival
                entries_ns.append(t_ns)
                entered_ns.remove(t_ns)
            yield RecordedTrial(start_ns, t_ns, name, tuple(entries_ns))
            start_ns = t_ns
            entries_ns = []


def _numbered_trials(run: Run, log: TaskLog, step_ns: int) -> list[RecordedTrial]:
    times_ns, numbers = log.changes("trial")
    first = bisect_left(times_ns, run.start_ns)
    starts_ns = times_ns[first : bisect_left(times_ns, run.stop_ns)]
    if len(starts_ns) < (1 if run.task == UNNAMED else 2):  # it was cut off in its first trial
        return []
    end_ns = int(min(run.stop_ns, log.end_ns))
    target_ns, targets = log.changes("target")
    last = bisect_left(target_ns, end_ns)
    if HOLDS.keys() & log.entries.keys() and last and math.isnan(targets[last][0]):
        end_ns = target_ns[last - 1]  # a live task has ended, and taken its target away
    # A label at a bin's middle covers the bin.
    edges_ns = [(max(t_ns, 0) + (step_ns - 1) // 2) // step_ns * step_ns for t_ns in starts_ns]
    spans_ns = itertools.pairwise([*edges_ns, end_ns])
    return [
        RecordedTrial(start_ns, stop_ns, None)
        for (start_ns, stop_ns), number in zip(spans_ns, numbers[first + 1 :], strict=False)
        if stop_ns > start_ns and math.isfinite(number[0])
    ]


def _describe(runs: Sequence[Run], log: TaskLog) -> None:
    """Give each trial what was in force at its middle, and the values sent up to its end."""
    target_ns, targets = log.changes("target")
    number_ns, numbers = log.changes("trial")
    choices_ns, choices = log.changes(CHOICES)
    assist_ns, assists = log.changes(ASSIST)
    models = log.moments(f"{MODEL}=")
    model_ns = [t_ns for t_ns, _, _ in models]
    values = log.moments(VALUE)
    value_ns = [t_ns for t_ns, _, _ in values]
    for run in runs:
        taken = bisect_left(value_ns, run.start_ns)
        for trial in run.trials:
            middle_ns = (trial.start_ns + trial.stop_ns) // 2
            target = targets[bisect_right(target_ns, middle_ns)]
            trial.target = tuple(target) if all(map(math.isfinite, target)) else None
            number = numbers[bisect_right(number_ns, middle_ns)][0]
            trial.number = number if math.isfinite(number) else None
            if loaded := bisect_right(model_ns, middle_ns):
                trial.model = models[loaded - 1][1] or None
            first = max(bisect_right(assist_ns, trial.start_ns), 1)
            levels = assists[first : bisect_left(assist_ns, trial.stop_ns) + 1]
            trial.assist = max((level[0] for level in levels), default=0.0)
            # One that comes with an outcome is that trial's, and with a new number the next one's.
            end = (bisect_right if trial.outcome else bisect_left)(value_ns, trial.stop_ns)
            trial.values = dict(from_signal(name, value) for _, name, value in values[taken:end])
            taken = end
            run.keys = key_count(run.task, choices[bisect_right(choices_ns, middle_ns)][0])


def _skip_pauses(trials: Sequence[RecordedTrial], log: TaskLog) -> None:
    """Give each trial its times on the task's clock.

    A hold in which a whole trial ran is no wait: that task does not depend on the output, as when
    the hand does it.
    """
    starts_ns = [trial.start_ns for trial in trials]
    waits = []
    for name in HOLDS:
        times_ns, held = log.changes(name)
        for (from_ns, until_ns), state in zip(
            itertools.pairwise([*times_ns, log.end_ns]), held[1:], strict=True
        ):
            following = bisect_left(starts_ns, from_ns)
            if state[0] and not (following < len(trials) and trials[following].stop_ns <= until_ns):
                waits.append((from_ns, until_ns))
    edges_ns = [0]
    waited_ns = [0]
    for from_ns, until_ns in sorted(waits):
        from_ns = max(from_ns, edges_ns[-1])
        if until_ns > from_ns:
            edges_ns += [from_ns, until_ns]
            waited_ns += [waited_ns[-1], waited_ns[-1] + until_ns - from_ns]
    moments_ns = [(trial.start_ns, trial.stop_ns, *trial.entries_ns) for trial in trials]
    t_ns = np.array([each for own in moments_ns for each in own], np.int64)
    own_ns = iter((t_ns - np.rint(np.interp(t_ns, edges_ns, waited_ns)).astype(np.int64)).tolist())
    for trial, own in zip(trials, moments_ns, strict=True):
        trial.own_ns = tuple(itertools.islice(own_ns, len(own)))
