"""Noticing that someone has moved or deleted a file that is being written."""

import os
from pathlib import Path
from typing import Final, Literal, TypeAlias

Displacement: TypeAlias = Literal["renamed", "deleted"]
RENAMED: Final = "renamed"  # it still gets what is written, under another name
DELETED: Final = "deleted"  # or emptied, or moved to another disk: what is written now is lost

# A move to another disk is a copy and then a deletion, and the copy lacks what came between.
COPY_LAG_S = 1.0


def displacement_of(descriptor: int, path: Path, size: int) -> Displacement | None:
    """What has become of the file that was opened at `path`, and has been given `size` bytes."""
    opened = os.fstat(descriptor)
    if not opened.st_nlink or opened.st_size < size:
        return DELETED
    try:
        return None if os.path.samestat(opened, path.stat()) else RENAMED
    except (FileNotFoundError, NotADirectoryError):
        return RENAMED
    except PermissionError:  # the folder has been closed, but the file still takes writes
        return None
