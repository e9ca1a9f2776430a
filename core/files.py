"""Opening users' files with clear errors, and writing them privately, whole or not at all."""

import fcntl
import os
import secrets
import signal
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import InputError
from .users import group_id, process_status

_PARTIAL = ".spikeloop-{}.partial"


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


def create_private(path: Path) -> int:
    """Create a file that other users cannot read, and return a descriptor to write it by."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    set_private_mode(descriptor, 0o666)
    return descriptor


def make_private_folder(path: Path) -> None:
    """Create a folder that other users cannot enter, and its parents. One that exists is kept."""
    for folder in (*reversed(path.parents), path):
        if not folder.is_dir():
            folder.mkdir(0o700, exist_ok=True)
            set_private_mode(folder, 0o777)


def set_private_mode(file: int | Path, widest: int) -> None:
    """Give a new file the mode `widest`, less the umask and whatever would let strangers in.

    Its group may hold every user of the machine. So it keeps its rights only where somebody
    chose so: by a umask that shuts others out, as the unit's does, or by a set-group-id folder.
    Otherwise the group `spikeloop` may read the file, if this user can give it to that group.
    """
    umask = int(process_status(Path("/proc/self"))["Umask"][0], 8)
    mode = widest & ~umask & ~stat.S_IRWXO
    with suppress(OSError):  # some file systems, such as FAT, have no modes
        path = Path(f"/proc/self/fd/{file}").readlink() if isinstance(file, int) else file
        inherited = path.parent.stat().st_mode & stat.S_ISGID
        if not (umask & stat.S_IROTH or inherited):
            mode &= ~stat.S_IWGRP if _give_to_group(file) else ~stat.S_IRWXG
        os.chmod(file, mode | os.stat(file).st_mode & stat.S_ISGID)  # noqa: PTH101, PTH116


def hide_from_others(descriptor: int) -> None:
    """Make a stream that is about to carry a secret its owner's alone, if it leads to a file."""
    with suppress(OSError):
        mode = os.fstat(descriptor).st_mode
        if stat.S_ISREG(mode):
            os.fchmod(descriptor, mode & stat.S_IRWXU)


def _give_to_group(file: int | Path) -> bool:
    with suppress(OSError):
        if (gid := group_id()) is not None:
            os.chown(file, -1, gid)
            return True
    return False


@contextmanager
def atomic_write(path: Path, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Open a private file that appears at `path` only once it is complete and on disk."""
    check_output(path, overwrite)
    partial = path.with_name(_PARTIAL.format(secrets.token_hex(6)))
    try:
        _remove_abandoned(path.parent)
        with _removed_if_ended(partial), _locked(partial) as stream:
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
def _locked(partial: Path) -> Iterator[BinaryIO]:
    """Create the file, with a lock that shows other commands that its writer lives."""
    while True:
        with open(str(partial), "xb", opener=lambda *_: create_private(partial)) as stream:
            with suppress(OSError):  # where there are no locks, nothing is taken for abandoned
                fcntl.flock(stream, fcntl.LOCK_EX)
            if partial.exists():  # or another command came between the creation and the lock
                yield stream
                return


def _remove_abandoned(folder: Path) -> None:
    """Remove the partial files of commands that were killed."""
    for partial in folder.glob(_PARTIAL.format("*")):
        with suppress(OSError):
            descriptor = os.open(partial, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
                partial.unlink()
            finally:
                os.close(descriptor)


@contextmanager
def _removed_if_ended(partial: Path) -> Iterator[None]:
    """Remove the file on a SIGTERM or SIGHUP that has no handler, since those skip `finally`."""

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
