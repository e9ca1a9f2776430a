"""Opening the files that labs have as recordings."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.recording import Block, Recording, report_progress
from spikeloop.protocol.session.reader import Session, is_session, join_parts
from spikeloop.protocol.session.writer import SessionWriter
from ...options import ImportOptions
from . import nsx
from .guards import about
from .notes import WARNINGS, warn
from .nsx_layout import read_layout
from .reading import NO_SPIKES_REMEDY, read_file
from .sense import doubts
from .timeline import ImportedRecording

__all__ = [
    "RecordingFile",
    "checked_for_sense",
    "describe_without_spikes",
    "open_days",
    "open_recording",
    "write_session",
]


def open_recording(
    paths: Path | Sequence[Path],
    hints: ImportOptions | None = None,
    progress: Progress = no_progress,
) -> Recording:
    """A session or some parts of one run, or any other file that can be read with these hints."""
    listed = [paths] if isinstance(paths, Path) else paths
    if listed and all(map(is_session, listed)):
        if hints and hints != ImportOptions():
            raise InputError(f"{listed[0]} is already a session; drop the import options")
        return Session(*listed)
    if len(listed) != 1:
        raise InputError("only the parts of one run can be read together; give one recording")
    (path,) = listed
    return checked_for_sense(
        read_file(path, hints or ImportOptions(), progress), hints or ImportOptions()
    )


def checked_for_sense(recording: ImportedRecording, hints: ImportOptions) -> ImportedRecording:
    """With every doubt about it in `read_as`, and in the log."""
    read_as = recording.info.origin["read_as"]
    with np.errstate(all="ignore"):
        for doubt in doubts(recording, hints):
            warn(read_as, doubt)
    for text in read_as.get(WARNINGS, ()):
        log.warning(text, file=Path(recording.name).name)
    return recording


def describe_without_spikes(paths: Sequence[Path]) -> dict[str, Any]:
    """What an NSx file of slow or analogue channels holds. Empty for any other file."""
    if len(paths) != 1 or paths[0].suffix.lower() not in nsx.SUFFIXES:
        return {}
    from .nsx_voltage import holds_spikes  # it loads the front end

    with about(paths[0]):
        return {} if holds_spikes(read_layout(paths[0])) else nsx.describe_nsx(paths[0])


class RecordingFile:
    """A recording that takes memory only while it is being read."""

    def __init__(self, path: Path) -> None:
        opened = open_recording(path)
        self.name, self.info, self._path = opened.name, opened.info, path.absolute()

    def blocks(self) -> Iterator[Block]:
        if is_session(self._path):
            return Session(self._path).blocks()
        return read_file(self._path, ImportOptions(), no_progress).blocks()


def open_days(days: Sequence[Path | Recording], blocks: Iterable[str] = ()) -> list[Recording]:
    """Consecutive parts of a run are one day. A lone file is spared being opened twice."""
    opened: list[Recording] = []
    for are_sessions, some in itertools.groupby(days, lambda day: bool(_session_paths(day))):
        if are_sessions:
            opened += join_parts([path for day in some for path in _session_paths(day)], blocks)
        else:
            opener = RecordingFile if len(days) > 1 else open_recording
            opened += [opener(day) if isinstance(day, Path) else day for day in some]
    return opened


def _session_paths(day: Path | Recording) -> list[Path]:
    if isinstance(day, Session):
        return [file.path for file in day.files]
    return [day] if isinstance(day, Path) and is_session(day) else []


def write_session(
    recording: Recording, path: Path, overwrite: bool = False, progress: Progress = no_progress
) -> None:
    """Store a recording's crossings, power and behaviour as a session."""
    if isinstance(recording, Session):
        raise InputError(f"{recording.name} is already a session; use it as it is")
    if isinstance(recording, ImportedRecording) and not recording.spikes.end_ns:
        raise InputError(
            f"{recording.name}: {recording.spikes.read_as['note']}; {NO_SPIKES_REMEDY}"
        )
    with atomic_write(path, overwrite) as stream:
        writer, end_ns = SessionWriter(stream.fileno(), recording.info), 0
        for block in recording.blocks():
            writer.add_block(block)
            end_ns = block.end_ns
            report_progress(progress, "import", recording, end_ns)
        writer.finish(end_ns, {})
