"""Opening users' files with clear errors, and writing them whole or not at all."""

import os
import secrets
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import InputError


def open_input(path: Path) -> BinaryIO:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; give the path of a file")
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def check_output(path: Path, overwrite: bool, *inputs: Path | None) -> None:
    """Refuse an output path before any long work is spent on it. --force spares the `inputs`."""
    if path.is_dir():
        raise InputError(f"{path} is a directory; give the output a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another name or pass --force")
    if path.exists() and any(read and read.exists() and path.samefile(read) for read in inputs):
        raise InputError(f"{path} is the file being read; choose another name")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; choose another name")
    if not path.parent.is_dir():
        raise InputError(f"the directory {path.parent} does not exist; create it first")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write in {path.parent}; choose another directory")


@contextmanager
def whole_file(path: Path, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once it is complete and on disk."""
    check_output(path, overwrite)
    partial = path.with_name(f".spikeloop-{secrets.token_hex(6)}.partial")
    try:
        with _removed_if_ended(partial), partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        check_output(path, overwrite)
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; free some space or choose another place"
        ) from None
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _removed_if_ended(partial: Path) -> Iterator[None]:
    """SIGTERM and SIGHUP skip every `finally`, unless the program has handlers of its own."""

    def end(number: int, _: object) -> None:
        partial.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    may_handle = threading.current_thread() is threading.main_thread()
    endings = (signal.SIGTERM, signal.SIGHUP) if may_handle else ()
    unhandled = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
