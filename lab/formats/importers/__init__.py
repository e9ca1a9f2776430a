"""Opening the files that labs have as recordings."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from spikeloop.core.errors import InputError
from spikeloop.core.files import whole_file
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.recording import Block, Recording, report_progress
from spikeloop.protocol.session.file import is_session
from spikeloop.protocol.session.parts import join_parts
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import SessionWriter
from .guards import about
from .hints import Hints
from .reading import read_file

__all__ = ["Hints", "RecordingFile", "open_days", "open_recording", "write_session"]


def open_recording(
    paths: Path | Sequence[Path], hints: Hints | None = None, progress: Progress = no_progress
) -> Recording:
    """A session or some parts of one run, or any other file that can be read with these hints."""
    listed = [paths] if isinstance(paths, Path) else paths
    if listed and all(map(is_session, listed)):
        if hints and hints != Hints():
            raise InputError(f"{listed[0]} is already a session; drop the import options")
        return Session(*listed)
    if len(listed) != 1:
        raise InputError("only the parts of one run can be read together; give one recording")
    (path,) = listed
    with about(path):
        return read_file(path, hints or Hints(), progress)


class RecordingFile:
    """A recording that takes memory only while it is being read."""

    def __init__(self, path: Path) -> None:
        opened = open_recording(path)
        self.name, self.info, self._path = opened.name, opened.info, path.absolute()

    def blocks(self) -> Iterator[Block]:
        return open_recording(self._path).blocks()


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
    with whole_file(path, overwrite) as stream:
        writer, end_ns = SessionWriter(stream.fileno(), recording.info), 0
        for block in recording.blocks():
            writer.add_block(block)
            end_ns = block.end_ns
            report_progress(progress, "import", recording, end_ns)
        writer.finish(end_ns, {})
