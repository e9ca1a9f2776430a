"""The page of a study: each subject's performance, drift and channels, session by session."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spikeloop.core.native import Floats
from ..analysis.study import Study, StudySession
from . import page
from .page import BLUE, GREY, Plot, Section, Table

_MAX_TASKS = 6  # whose scores are plotted, the most used first
_MIN_SECONDS = 5.0  # of a session whose rates are shown
_SILENT_HZ = 0.1
_MAX_RATIO = 4.0  # the ends of the colour scale


def study_sections(study: Study) -> list[Section]:
    """One for each subject. Simulated sessions are never mixed with real ones."""
    groups: dict[tuple[str, bool], list[StudySession]] = defaultdict(list)
    for session in study.sessions:
        groups[session.subject or "", session.simulated].append(session)
    sections = [_subject_section(*key, groups[key]) for key in sorted(groups)]
    if study.unreadable:
        table: Table = [("file", "cause"), *study.unreadable.items()]
        sections.append(Section("Files that could not be read", {}, tables=[table]))
    return sections


def _subject_section(subject: str, simulated: bool, sessions: Sequence[StudySession]) -> Section:
    facts: dict[str, object] = {
        "sessions": len(sessions),
        "days": len({session.started.date() for session in sessions}),
        "hours": sum(session.duration_s for session in sessions) / 3600,
        "trials": sum(len(run.trials) for session in sessions for run in session.runs),
    }
    plots = [*_performance(sessions), *_array_plots(sessions)]
    tables = [session_rows(sessions)]
    return Section(subject or "No subject", facts, plots, tables, simulated, plots_first=True)


def session_rows(sessions: Sequence[StudySession]) -> Table:
    rows: list[Sequence[object]] = [
        ("started", "subject", "minutes", "tasks", "models", "notes", "file")
    ]
    for session in sessions:
        tasks = "; ".join(map(_in_words, session.describe()["tasks"]))
        more = f" and {len(session.paths) - 1} more" if len(session.paths) > 1 else ""
        rows.append(
            (
                f"{session.started:%Y-%m-%d %H:%M}",
                session.subject,
                f"{session.duration_s / 60:.1f}",
                tasks or None,
                " ".join(model[:8] for model in session.models) or None,
                "; ".join(text for _, text in session.notes) or None,
                f"{session.paths[0]}{more}{'' if session.finished else ', unfinished'}",
            )
        )
    return rows


def _in_words(run: dict[str, Any]) -> str:
    parts = [f"{run['trials']} trials"]
    if run["success_rate"] is not None:
        parts.append(f"{run['success_rate']:.0%} success")
    if run["score"] is not None:
        parts.append(f"{run['score']:.3g} {page.MEASURES[run['measure']]}")
    if run["assist"]:
        parts.append("assisted")
    return f"{run['task']}: {', '.join(parts)}"


def _performance(sessions: Sequence[StudySession]) -> list[Plot]:
    points = defaultdict(list)
    for session in sessions:
        for run in session.describe()["tasks"]:
            if run["score"] is not None:
                point = session.started.replace(tzinfo=None), run["score"], run["assist"] > 0
                points[run["task"], run["measure"]].append(point)
    most_used = sorted(points, key=lambda key: -len(points[key]))[:_MAX_TASKS]
    return [_scores(*key, points[key]) for key in most_used]


def _scores(task: str, measure: str, points: list[Any]) -> Plot:
    times, scores, assisted = map(np.array, zip(*points, strict=True))

    def draw(figure: Figure) -> None:
        axes = _by_date(figure, times)
        marks = {"markersize": 4, "clip_on": False}
        axes.plot(times[~assisted], scores[~assisted], "o", color=BLUE, **marks)
        axes.plot(times[assisted], scores[assisted], "o", color=GREY, fillstyle="none", **marks)
        axes.set(ylabel=page.MEASURES[measure], ylim=(0, 1.1 * scores.max() or 1))

    return Plot(f"Performance in {task}", "A point for each run. A hollow one had assist.", draw)


def _by_date(figure: Figure, times: Any) -> Any:
    axes = figure.subplots()
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    margin = max((max(times) - min(times)) / 25, timedelta(minutes=1))
    axes.set_xlim(min(times) - margin, max(times) + margin)
    return axes


def _array_plots(sessions: Sequence[StudySession]) -> list[Plot]:
    """Of the sessions that have as many channels as the latest."""
    rated = [(s, s.rates_hz) for s in sessions if s.rates_hz is not None]
    rated = [(session, rates) for session, rates in rated if session.duration_s >= _MIN_SECONDS]
    rated = [(session, rates) for session, rates in rated if len(rates) == len(rated[-1][1])]
    if not rated:
        return []
    alike = [session for session, _ in rated]
    rates_hz = np.array([rates for _, rates in rated])
    return [_drift(alike, rates_hz), _channels(alike, rates_hz)]


def _drift(sessions: Sequence[StudySession], rates_hz: Floats) -> Plot:
    times = np.array([session.started.replace(tzinfo=None) for session in sessions])
    levels = np.log(rates_hz + _SILENT_HZ)

    def change(since: Floats) -> Floats:
        return np.asarray(100 * np.expm1(np.median(np.abs(levels - since), axis=1)))

    def draw(figure: Figure) -> None:
        axes = _by_date(figure, times)
        before = np.vstack([levels[:1], levels[:-1]])
        axes.plot(times, change(levels[0]), ".-", color=BLUE, label="since the first session")
        axes.plot(times, change(before), ".", color=GREY, label="since the one before")
        axes.set(ylabel="change in rate (%)", ylim=(0, None))
        figure.legend(loc="outside upper right", ncols=2)

    return Plot("Drift", "How much the typical channel's mean rate has changed.", draw)


def _channels(sessions: Sequence[StudySession], rates_hz: Floats) -> Plot:
    ratios = np.log2((rates_hz + _SILENT_HZ) / (np.median(rates_hz, axis=0) + _SILENT_HZ))
    is_bad = rates_hz < _SILENT_HZ
    for row, session in zip(is_bad, sessions, strict=True):
        for channels in session.bad_channels.values():
            row[channels] = True

    def date_of(index: float, _: object) -> str:
        return f"{sessions[int(index)].started:%Y-%m-%d}" if 0 <= index < len(sessions) else ""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        limit = np.log2(_MAX_RATIO)
        shown = np.ma.masked_array(ratios, is_bad).T
        options: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "origin": "lower"}
        image = axes.imshow(shown, "RdBu_r", vmin=-limit, vmax=limit, **options)
        axes.set(xlabel="session", ylabel="channel", facecolor="black")
        axes.grid(False)
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(date_of)
        bar = figure.colorbar(image, label="rate, over the channel's median")
        bar.set_ticks([-limit, 0, limit], labels=[f"1/{_MAX_RATIO:g}", "1", f"{_MAX_RATIO:g}"])

    caption = "Black is a channel that was silent, or was left out when the session ended."
    return Plot("Each channel's health", caption, draw, wide=True)
