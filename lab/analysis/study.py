"""Every session in a folder, with its subject, tasks, scores, models and notes.

It reads each finished session's outline, and none of its data.
"""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.names import NOTE, POWER
from spikeloop.protocol.session.reader import Session, SessionFile, consecutive_parts
from spikeloop.protocol.task_log import MODEL
from .trials import TaskRun, scored_runs


@dataclass(frozen=True)
class StudySession:
    paths: list[Path]  # within the folder
    subject: str | None
    started: datetime
    duration_s: float
    simulated: bool
    finished: bool
    runs: list[TaskRun]
    assist: float  # of a whole simulated recording
    models: list[str]  # the ids of the live ones, in turn
    notes: list[tuple[float, str]]
    rates_hz: Floats | None  # of each channel, unless it has power alone
    # From the daemon's last status.
    drift: float | None
    bad_channels: dict[str, list[int]]

    def describe(self) -> dict[str, Any]:
        return {
            "paths": list(map(str, self.paths)),
            "subject": self.subject,
            "started": self.started.isoformat(timespec="seconds"),
            "duration_s": self.duration_s,
            "simulated": self.simulated,
            "finished": self.finished,
            "tasks": [self._describe_run(run) for run in self.runs],
            "models": self.models,
            "notes": [{"time_s": t_s, "text": text} for t_s, text in self.notes],
            "drift": self.drift,
            "bad_channels": self.bad_channels,
        }

    def _describe_run(self, run: TaskRun) -> dict[str, Any]:
        measure, score = run.headline()
        described = {"task": run.title, "start_s": run.start_ns / SECOND, **run.overall()}
        return described | {
            "measure": measure,
            "score": score,
            "assist": max(run.assist, self.assist),
        }


@dataclass(frozen=True)
class Study:
    sessions: list[StudySession]  # oldest first
    unreadable: dict[str, str]  # the cause, by file

    def describe(self) -> dict[str, Any]:
        return {
            "sessions": [each.describe() for each in self.sessions],
            "unreadable": self.unreadable,
        }


def read_study(folder: Path, progress: Progress = no_progress) -> Study:
    """Subfolders count too. The consecutive parts of a run are one session."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one that holds the sessions")
    files = []
    unreadable = {}
    for path in sorted(folder.rglob("*.mcap")):
        try:
            files.append(SessionFile(path))
        except (InputError, OSError) as error:
            unreadable[str(path.relative_to(folder))] = str(error)
    if not (files or unreadable):
        raise InputError(f"{folder} holds no session; give the folder that the daemon records in")
    sessions = []
    stretches = consecutive_parts(files)
    for done, parts in enumerate(stretches):
        progress("read", done, len(stretches))
        paths = [Path(part.name) for part in parts]
        try:
            sessions.append(_summary(Session(*paths), [path.relative_to(folder) for path in paths]))
        except (InputError, OSError) as error:  # it was moved away just now
            unreadable[str(paths[0].relative_to(folder))] = str(error)
    return Study(sorted(sessions, key=lambda session: session.started), unreadable)


def _summary(session: Session, paths: list[Path]) -> StudySession:
    info = session.info
    outline = session.outline(tasks=True)
    log = outline.task_log
    status = session.files[-1].summary or {}
    drift = status.get("drift")
    assist = info.origin.get("assist")
    loaded = [model for _, model, _ in log.moments(f"{MODEL}=")]
    models = [*loaded, info.origin.get("model")]  # `simulate` names its own there
    has_rates = info.features != POWER and outline.observed_ns
    return StudySession(
        paths,
        info.subject_id,
        info.started() or _written(session),
        outline.end_ns / SECOND,
        info.simulated,
        session.summary is not None,
        [run for run in scored_runs(log) if run.trials],
        assist if isinstance(assist, float) else 0.0,
        [*dict.fromkeys(model for model in models if model and isinstance(model, str))],
        [(t_ns / SECOND, text) for t_ns, text, _ in log.moments(NOTE)],
        np.array(outline.events) * SECOND / outline.observed_ns if has_rates else None,
        drift if isinstance(drift, float) else None,
        _bad_channels(status.get("channel_status"), info.channels),
    )


def _written(session: Session) -> datetime:
    return datetime.fromtimestamp(session.files[0].path.stat().st_mtime, UTC).astimezone()


def _bad_channels(stored: Any, channels: int) -> dict[str, list[int]]:
    with suppress(AttributeError, TypeError):  # the session has no daemon's status
        listed = {
            str(name): [c for c in range(channels) if c in each] for name, each in stored.items()
        }
        return {name: each for name, each in listed.items() if each}
    return {}
