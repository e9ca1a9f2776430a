"""The report of the tasks in a recording. Each kind of task gets its own plots of the movements."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.intention import target_intervals, target_offset
from spikeloop.protocol.names import SUCCESS, is_outcome, names_for
from spikeloop.protocol.recording import Recording, Samples
from spikeloop.simulation.tasks.metrics import times_to_target_s
from spikeloop.simulation.tasks.track import WINDOW_CYCLES
from ..analysis.trials import TaskRun
from ..formats.binning import Movement, bin_recording
from . import page
from .page import BLUE, GREY, RED, Plot, Section, Table

_MIN_TARGET_S = 0.1  # a target that changes sooner counts as moving

_COLUMNS = ("task", "from (s)", "on task (s)", "trials", "outcomes", "success rate", "score")
_TRACK_PLOT_S = 60  # how much of a pedalling run is plotted


def on_track(t_ns: Ints, runs: Sequence[TaskRun]) -> NDArray[np.bool_]:
    """Flag the times that lie in a run of a pedalling task."""
    inside = np.zeros(len(t_ns), bool)
    for run in runs:
        if run.is_on_track:
            inside |= (run.start_ns <= t_ns) & (t_ns < run.stop_ns)
    return inside


def cursor_parts(
    recording: Recording, data: Binned, behavior: Sequence[Samples], runs: Sequence[TaskRun]
) -> list[Binned]:
    """Split `data` by the cursor's number of dimensions, most used first, without pedalling."""
    uses: dict[int, int] = {}
    for name, t_ns, values in behavior:
        if name == "cursor" and (count := int((~on_track(t_ns, runs)).sum())):
            uses[values.shape[1]] = uses.get(values.shape[1], 0) + count
    if len(uses) <= 1 and not any(run.is_on_track for run in runs):
        return [data]
    ranked = sorted(uses, key=uses.__getitem__, reverse=True)
    movements = [Movement(on_track=False, dims=dims) for dims in ranked]
    return [bin_recording(recording, data.bin_ns, movement=movement) for movement in movements]


def trajectories(data: Binned, units: str, names: list[str]) -> list[Plot]:
    """Plot the paths and, with fixed targets, the distance to target."""
    what = "cursor" if "cursor" in data.signals else "position"
    position = data.signals.get(what)
    if position is None or position.shape[1] < 2 or not finite_rows(position).any():
        return []
    names = names_for(position.shape[1], names if len(names) == position.shape[1] else [])
    starts, stops = _fixed_target_intervals(data, position.shape[1])
    if not len(starts):
        paths = np.split(position, data.segment_starts()[1:])
        return [page.trajectories(what, paths, np.full((len(paths), 2), np.nan), units, names)]
    target = data.signals["target"]
    offset = 0.0 if what == "cursor" else target_offset((target - position)[stops - 1])
    targets = target[starts] - offset
    paths = [position[start:stop] for start, stop in zip(starts, stops, strict=True)]
    gaps = (np.linalg.norm(path - goal, axis=1) for path, goal in zip(paths, targets, strict=True))
    distances = [gap for gap in gaps if np.isfinite(gap).all()]
    shown = [page.trajectories(what, paths, targets, units, names)]
    return [*shown, page.approach(distances, data.bin_s, units)] if distances else shown


def _fixed_target_intervals(data: Binned, dims: int) -> tuple[Ints, Ints]:
    target = data.signals.get("target")
    if target is None or target.shape[1] != dims:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    starts, stops = target_intervals(data)
    fixed = (stops - starts) * data.bin_s >= _MIN_TARGET_S
    return starts[fixed], stops[fixed]


def task_section(
    runs: Sequence[TaskRun], behavior: Sequence[Samples], assist: float, simulated: bool
) -> Section:
    """Tabulate and plot every run. `assist` is that of a whole simulated recording."""
    tables: list[Table] = [[(*_COLUMNS, "assist"), *(_row(run, assist) for run in runs)]]
    typed = [
        (run.start_ns / SECOND, run.per_minute(typing[1]), typing[0])
        for run in runs
        if (typing := run.typing())
    ]
    if typed:
        tables.append([("typing from (s)", "characters per minute", "text"), *typed])
    times_s: dict[str, list[float]] = defaultdict(list)
    for run in runs:
        if not run.is_on_track and (own_s := times_to_target_s(run.trials)):
            times_s[run.title] += own_s
    shown = [page.acquire_times(times_s)] if times_s else []
    last_rides = {run.task: run for run in runs if run.is_on_track and run.trials}
    for run in last_rides.values():
        shown += _track_plots(run, behavior)
    notes = []
    if not all(run.trials for run in runs):
        notes.append(
            "A run with no trials ended before its first outcome, or its task sends none. The "
            "outcomes are the events success, wrong, timeout, and any that starts with abort."
        )
    return Section("Tasks", {}, shown, tables, simulated, notes)


def _row(run: TaskRun, assist: float) -> tuple[object, ...]:
    counts = Counter(trial.outcome for trial in run.trials if trial.outcome)
    outcomes = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    measure, score = run.headline()
    overall = run.overall()
    return (
        run.title,
        run.start_ns / SECOND,
        overall["duration_s"],
        len(run.trials),
        outcomes or None,
        overall["success_rate"],
        None if score is None else f"{score:.3g} {page.MEASURES[measure]}",
        max(run.assist, assist),
    )


def _track_plots(run: TaskRun, behavior: Sequence[Samples]) -> list[Plot]:
    """Plot the place on the track and, on a road, the heading."""
    stop_ns = min(run.last_ns, run.start_ns + _TRACK_PLOT_S * SECOND)
    t_s, place = _during(behavior, "cursor", run.start_ns, stop_ns)
    target_s, target = _during(behavior, "target", run.start_ns, stop_ns)
    if not len(t_s) or not len(target_s) or place.shape[1] != target.shape[1]:
        return []
    steers = place.shape[1] > 1
    failures_s = [
        t_ns / SECOND
        for t_ns, name in run.events
        if is_outcome(name) and name != SUCCESS and t_ns <= stop_ns
    ]

    def draw(figure: Figure) -> None:
        panels = figure.subplots(2 if steers else 1, sharex=True, squeeze=False)[:, 0]
        window = (target[:, :1] + [-WINDOW_CYCLES, WINDOW_CYCLES]).T
        panels[0].fill_between(target_s, *window, color=GREY, alpha=0.25, linewidth=0, step="post")
        panels[0].plot(t_s, place[:, 0], color=BLUE, linewidth=1.2)
        panels[0].plot(failures_s, np.interp(failures_s, t_s, place[:, 0]), "x", color=RED)
        panels[0].set_ylabel("place (cycles)")
        if steers:
            panels[1].plot(target_s, target[:, 1], color=GREY, linewidth=1.2)
            panels[1].plot(t_s, place[:, 1], color=BLUE, linewidth=1.2)
            panels[1].set_ylabel("heading (rad)")
        panels[-1].set(xlabel="time (s)", xlim=(t_s[0], t_s[-1] + 0.5))

    grey = "the target's window, and the road's direction" if steers else "the target's window"
    caption = (
        f"The last run of {run.task}, for up to {_TRACK_PLOT_S} s. Grey is {grey}. "
        "A cross marks a failed trial."
    )
    return [Plot("Track", caption, draw, wide=True)]


def _during(
    behavior: Sequence[Samples], name: str, start_ns: int, stop_ns: int
) -> tuple[Floats, Floats]:
    """Return a signal's times in seconds, and its samples × dims, between two times."""
    parts = [
        each.take(inside)
        for each in behavior
        if each.name == name and (inside := (start_ns <= each.t_ns) & (each.t_ns <= stop_ns)).any()
    ]
    if not parts:
        return np.zeros(0), np.zeros((0, 1))
    parts = [each for each in parts if each.values.shape[1] == parts[-1].values.shape[1]]
    t_ns = np.concatenate([each.t_ns for each in parts])
    return t_ns / SECOND, np.concatenate([each.values for each in parts])
