"""Opening the files that labs have as recordings, in three stages: load, resolve and build."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write, open_input
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.recording import Block, Recording, report_progress
from spikeloop.protocol.session.reader import Session, is_session, join_parts
from spikeloop.protocol.session.writer import SessionWriter
from ..options import ImportOptions
from .build import build
from .build.timeline import ImportedRecording
from .checks import sanity_warnings
from .contents import WARNINGS, Piece
from .limits import about
from .load import load, load_behavior, nsx
from .resolve import plan_of_arrays, resolve
from .resolve.neural import NO_SPIKES_REMEDY


def open_recording(
    paths: Path | Sequence[Path],
    options: ImportOptions | None = None,
    progress: Progress = no_progress,
) -> Recording:
    """Open a session or some parts of one run, or import any other file."""
    listed = [paths] if isinstance(paths, Path) else paths
    options = options or ImportOptions()
    if listed and all(map(is_session, listed)):
        if options != ImportOptions():
            raise InputError(f"{listed[0]} is already a session; drop the import options")
        return Session(*listed)
    if len(listed) != 1:
        raise InputError("only the parts of one run can be read together; give one recording")
    return _checked(read_file(listed[0], options, progress), options.behavior_offset_s)


@np.errstate(all="ignore")  # a file may hold any numbers at all
def read_file(path: Path, options: ImportOptions, progress: Progress) -> ImportedRecording:
    """Load a file, resolve a plan for it, and build the recording. A refusal names the file."""
    behavior = None
    with about(path):
        options.check()
        contents = load(path, options.decimal, progress)
        if options.behavior:
            open_input(options.behavior).close()
            with about(options.behavior):
                epochs = contents.times.epochs
                behavior = load_behavior(options.behavior, epochs, options.decimal, progress)
    return build(path, resolve(path, contents, behavior, options), progress)


@np.errstate(all="ignore")
def read_arrays(arrays: dict[str, Piece], options: ImportOptions) -> ImportedRecording:
    """Make a recording of arrays that are named by their roles, and have a row for each bin."""
    return _checked(build(Path("the arrays"), plan_of_arrays(arrays, options), no_progress), 0)


@np.errstate(all="ignore")
def _checked(recording: ImportedRecording, offset_s: float) -> ImportedRecording:
    """Add to its warnings whatever makes no sense, and log them all."""
    read_as = recording.info.origin["read_as"]
    if warnings := [*read_as.get(WARNINGS, ()), *sanity_warnings(recording, offset_s)]:
        read_as[WARNINGS] = warnings
    for text in warnings:
        log.warning(text, file=Path(recording.name).name)
    return recording


def describe_without_spikes(paths: Sequence[Path]) -> dict[str, Any]:
    """Say what an NSx file of slow or analogue channels holds. Empty for any other file."""
    if len(paths) != 1 or paths[0].suffix.lower() not in nsx.SUFFIXES:
        return {}
    with about(paths[0]):
        return {} if nsx.open_nsx(paths[0]).holds_spikes else nsx.describe_nsx(paths[0])


class RecordingFile:
    """A recording that takes memory only while it is being read."""

    def __init__(self, path: Path) -> None:
        opened = open_recording(path)
        self.name = opened.name
        self.info = opened.info
        self._path = path.absolute()

    def blocks(self) -> Iterator[Block]:
        if is_session(self._path):
            return Session(self._path).blocks()
        return read_file(self._path, ImportOptions(), no_progress).blocks()


def open_days(days: Sequence[Path | Recording], blocks: Iterable[str] = ()) -> list[Recording]:
    """Open recordings, with consecutive parts of a run as one. A lone file is opened only once."""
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
    if isinstance(recording, ImportedRecording) and not recording.timeline.end_ns:
        note = recording.info.origin["read_as"]["note"]
        raise InputError(f"{recording.name}: {note}; {NO_SPIKES_REMEDY}")
    with atomic_write(path, overwrite) as stream:
        writer = SessionWriter(stream.fileno(), recording.info)
        end_ns = 0
        for block in recording.blocks():
            writer.add_block(block)
            end_ns = block.end_ns
            report_progress(progress, "import", recording, end_ns)
        writer.finish(end_ns, {})
