"""Opening the files that labs have as recordings."""

from pathlib import Path

from ...protocol.errors import InputError
from ...protocol.files import whole_file
from ...protocol.recording import Recording
from ...protocol.session import Session, is_session
from ...protocol.session_writer import SessionWriter
from .containers import LOADERS
from .hints import Hints
from .variables import read_variables

__all__ = ["Hints", "open_recording", "write_session"]


def open_recording(path: Path, hints: Hints | None = None) -> Recording:
    """A session, or any other file that can be read with these hints."""
    if is_session(path):
        if hints and hints != Hints():
            raise InputError(f"{path} is already a session; drop the import options")
        return Session(path)
    load = LOADERS.get(path.suffix.lower())
    if load is None:
        raise InputError(
            f"{path} is not a recording of a known kind; give a session or one of "
            f"{', '.join(LOADERS)}"
        )
    return read_variables(path, load(path), hints or Hints())


def write_session(recording: Recording, path: Path, overwrite: bool = False) -> None:
    """Store a recording's crossings and behaviour as a session."""
    if isinstance(recording, Session):
        raise InputError(f"{recording.name} is already a session; use it as it is")
    with whole_file(path, overwrite) as stream:
        writer, end_ns = SessionWriter(stream.fileno(), recording.info), 0
        for block in recording.blocks():
            writer.add_block(block)
            end_ns = block.end_ns
        writer.finish(end_ns, {})
