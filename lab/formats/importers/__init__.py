"""Opening the files that labs have as recordings."""

from pathlib import Path

from spikeloop.core.errors import InputError
from spikeloop.core.files import whole_file
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.recording import Recording, report_progress
from spikeloop.protocol.session.reader import Session, is_session
from spikeloop.protocol.session.writer import SessionWriter
from .guards import about
from .hints import Hints
from .reading import read_file

__all__ = ["Hints", "open_recording", "write_session"]


def open_recording(
    path: Path, hints: Hints | None = None, progress: Progress = no_progress
) -> Recording:
    """A session, or any other file that can be read with these hints."""
    if is_session(path):
        if hints and hints != Hints():
            raise InputError(f"{path} is already a session; drop the import options")
        return Session(path)
    with about(path):
        return read_file(path, hints or Hints(), progress)


def write_session(
    recording: Recording, path: Path, overwrite: bool = False, progress: Progress = no_progress
) -> None:
    """Store a recording's crossings and behaviour as a session."""
    if isinstance(recording, Session):
        raise InputError(f"{recording.name} is already a session; use it as it is")
    with whole_file(path, overwrite) as stream:
        writer, end_ns = SessionWriter(stream.fileno(), recording.info), 0
        for block in recording.blocks():
            writer.add_block(block)
            end_ns = block.end_ns
            report_progress(progress, "import", recording, end_ns)
        writer.finish(end_ns, {})
