"""The files of one run: their names, and finding those that belong together."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from ..recording import BLOCK_MARK
from .file import SessionFile
from .reader import Session


def part_name(started: datetime, run: int, number: int) -> str:
    return f"{started:%Y-%m-%d_%H-%M-%S}{_ending(run, number)}"


def _ending(run: int, number: int) -> str:
    return f"_{run:08x}.mcap" if number == 1 else f"_{run:08x}_part{number:04}.mcap"


def join_parts(paths: Sequence[Path], blocks: Iterable[str] = ()) -> list[Session]:
    """Each stretch of consecutive parts as one session, in the order of the paths.

    Where one of the named `blocks` runs over a part's edge, the part beyond it is taken in.
    """
    files, marks = [SessionFile(path) for path in paths], {BLOCK_MARK + name for name in blocks}
    for file in files if marks else ():  # the list grows
        found = [
            n for n in _neighbors(file, marks) if not any(n.path.samefile(f.path) for f in files)
        ]
        files += found
    stretches: list[list[SessionFile]] = []
    for file in sorted(files, key=lambda file: file.part.number):
        before = next((stretch for stretch in stretches if _follows(file, stretch[-1])), None)
        if before:
            before.append(file)
        else:
            stretches.append([file])
    stretches.sort(key=lambda stretch: min(map(files.index, stretch)))
    return [Session(*(Path(file.name) for file in stretch)) for stretch in stretches]


def session_with(blocks: Iterable[str], paths: Iterable[Path]) -> Session:
    """These parts of one run as one session, with all that the named blocks run into."""
    stretches = join_parts(list(dict.fromkeys(paths)), blocks)
    return Session(*(file.path for stretch in stretches for file in stretch.files))


def _follows(file: SessionFile, before: SessionFile) -> bool:
    return file.is_later_than(before) and file.part.number == before.part.number + 1


def _neighbors(file: SessionFile, marks: set[str]) -> Iterable[SessionFile]:
    run, folder = file.info.origin.get("run"), Path(file.name).parent
    if file.part.previous and marks & file.part.held.keys():
        previous = folder / Path(file.part.previous).name
        if previous.is_file() and _follows(file, before := SessionFile(previous)):
            yield before
        else:
            log.warning("the block began in a part that is not here", part=str(previous))
    if file.info.part and isinstance(run, int):
        for path in folder.glob(f"*{_ending(run, file.part.number + 1)}"):
            with suppress(InputError):  # it has only just been made
                if _follows(after := SessionFile(path), file) and marks & after.part.held.keys():
                    yield after
