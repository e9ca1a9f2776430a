"""The named blocks in the day's sessions. They are read from the disk, so no restart loses one."""

import asyncio
import itertools
import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.protocol.recording import BLOCK_MARK, RecordingInfo
from spikeloop.protocol.session.payloads import Outline
from spikeloop.protocol.session.reader import SessionFile
from spikeloop.protocol.status import Status

_PAST_MIDNIGHT_S = 3 * 3600  # work that goes on over midnight keeps its blocks
_BLOCKS_AT_ONCE = 400  # a long file is read in steps, so that the console can stop at any time


@dataclass
class _Part:
    """One session file, as far as it has been read."""

    path: Path
    info: RecordingInfo
    outline: Outline
    position: int = 0
    size: int = 0  # when it was last read to its end

    def read_more(self) -> bool:
        """Read the next step of the file, and return whether its end was reached."""
        if self.path.stat().st_size == self.size:
            return True
        file = SessionFile(self.path)
        if stored := file.trusted_outline(check=False):
            self.outline = stored
        else:
            read = 0
            blocks = file.blocks(self.outline.end_ns, self.position)
            for position, block in itertools.islice(blocks, _BLOCKS_AT_ONCE):
                self.outline.add(block, position)
                self.position = position
                read += 1
            if read == _BLOCKS_AT_ONCE:
                return False
        self.size = file.size
        return True

    def stretches(self) -> list[tuple[str, bool, int]]:
        """List each stretch of a block: its name, whether it began here, its length here in ns."""
        held = self.info.part.held if self.info.part else {}
        running = {
            name.removeprefix(BLOCK_MARK): (False, 0)
            for name in held
            if name.startswith(BLOCK_MARK)
        }
        found = []
        for t_ns, name, starts in sorted(self.outline.marks):
            if starts:
                running.setdefault(name, (True, t_ns))
            elif name in running:
                began, start_ns = running.pop(name)
                found.append((name, began, t_ns - start_ns))
        for name, (began, start_ns) in running.items():
            found.append((name, began, max(self.outline.end_ns - start_ns, 0)))
        return found


@dataclass
class RecordedBlock:
    """All that the day's sessions hold under one name."""

    parts: list[Path] = field(default_factory=list)  # oldest first
    stretches: int = 0
    seconds: float = 0.0


class Blocks:
    """Follows the day's session files, and keeps their blocks by name in `found`."""

    def __init__(self) -> None:
        self.found: dict[str, RecordedBlock] = {}
        self._parts: dict[Path, _Part] = {}
        self._reading = asyncio.Lock()

    async def scan(self, status: Status) -> None:
        """Catch up with the folder that the daemon records in."""
        async with self._reading:
            while not await asyncio.to_thread(self._read_more, status):
                pass

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "stretches": max(block.stretches, 1), "seconds": block.seconds}
            for name, block in self.found.items()
        ]

    def _read_more(self, status: Status) -> bool:
        """Read the next step of the day's sessions, and return whether all are now read."""
        recorder = status["recorder"]
        paths = _written_today(Path(recorder["path"]).parent) if recorder else []
        self._parts = {path: part for path, part in self._parts.items() if path in paths}
        found: dict[str, RecordedBlock] = {}
        for path in paths:
            with suppress(InputError, OSError):  # it is no session, is only just made, or has gone
                part = self._part_at(path)
                if not _is_of_this_rig(part.info, status):
                    continue
                if not part.read_more():
                    return False
                for name, began, length_ns in part.stretches():
                    block = found.setdefault(name, RecordedBlock())
                    if path not in block.parts:
                        block.parts.append(path)
                    if began:
                        block.stretches += 1
                    block.seconds += length_ns / SECOND
        self.found = found
        return True

    def _part_at(self, path: Path) -> _Part:
        if path not in self._parts:
            info = SessionFile(path).info
            self._parts[path] = _Part(path, info, Outline(events=[0] * info.channels))
        return self._parts[path]


def _written_today(folder: Path) -> list[Path]:
    """List the day's session files, oldest first."""
    midnight = datetime.now().replace(hour=0, minute=0, second=0, microsecond=0)
    since_s = min(midnight.timestamp(), time.time() - _PAST_MIDNIGHT_S)
    written_s = {}
    with suppress(OSError):  # it is on another machine, or closed to us
        for path in folder.glob("*.mcap"):
            with suppress(OSError):
                written_s[path] = path.stat().st_mtime
    return sorted((path for path in written_s if written_s[path] >= since_s), key=lambda p: p.name)


def _is_of_this_rig(info: RecordingInfo, status: Status) -> bool:
    """Whether a session is this rig's: a rehearsal or another subject's may share the folder."""
    simulated = any(source["simulated"] for source in status["sources"])
    rig = status["channels"], status["features"], simulated, status["subject"]
    own = info.channels, info.features, info.simulated, info.subject_id
    return info.part is not None and own == rig
