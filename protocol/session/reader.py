"""Reading a session: one file or several parts, even if unfinished, cut short or damaged."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_BIN_MS, MIN_BIN_MS, MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from ..recording import BLOCK_MARK, Block, Part, Recording, RecordingInfo, Samples, report_progress
from ..signals import Crossings
from .payloads import SESSION_VERSION, Outline, unpack_block
from .writer import BLOCK, INFO, MAGIC, MODEL, SUMMARY, last_chunk, messages

_MALFORMED = (ValueError, KeyError, TypeError, OverflowError, msgpack.UnpackException)
_MAX_GAP_NS = 30 * 24 * 3600 * SECOND  # a reader cuts a gap into bins, so it must be finite
_QUICK_BYTES = 2 << 20  # a file this small is read whole in less time than a command's start


def is_session(path: Path) -> bool:
    with open_input(path) as stream:
        return stream.read(len(MAGIC)) == MAGIC or path.suffix == ".mcap"


class SessionFile:
    """One part of a session. `models`, `summary` and `bytes_read` fill in as `blocks` is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = str(path)
        self.models: dict[str, bytes] = {}
        self.summary: dict[str, Any] | None = None  # None unless the writer finished the file
        self.bytes_read = 0
        self.info = self._read_info()
        self.part = self.info.part or Part()
        self.path = path.absolute()
        self.size = path.stat().st_size
        self._model_offsets: dict[str, int] = {}

    def is_later_than(self, other: "SessionFile") -> bool:
        """Whether this file is a later part of the same run as `other`."""
        runs = [(f.info.origin.get("run"), f.info.channels) for f in (self, other) if f.info.part]
        later_ns = self.part.start_ns - other.part.start_ns
        max_ns = (self.part.number - other.part.number) * _MAX_GAP_NS  # no part lasts longer
        in_order = max_ns > 0 and 0 <= later_ns <= max_ns
        return len(runs) == 2 and runs[0] == runs[1] and in_order

    def blocks(self, from_ns: int = 0, position: int = 0) -> Iterator[tuple[int, Block]]:
        """Yield each valid block from this time and file offset on, with its own offset."""
        end_ns = from_ns
        for at, topic, payload in self._messages(position):
            try:
                block = self._absorb(at, topic, payload)
                if block and block.end_ns > end_ns + _MAX_GAP_NS:
                    raise ValueError("impossible times")
            except _MALFORMED as error:
                log.warning("a message is unreadable", session=self.name, cause=repr(error)[:200])
                continue
            if topic == SUMMARY:
                return
            if block and block.start_ns >= end_ns:
                end_ns = block.end_ns
                yield at, block

    def outline(
        self, check: bool = False, on_block: Callable[[], None] = lambda: None, tasks: bool = False
    ) -> Outline:
        """Return the stored outline if it may be trusted, or else build one from the blocks.

        With `tasks`, it is the quickest to get that has a task log.
        """
        stored = self._stored_outline() if tasks else self.trusted_outline(check)
        if stored and (not tasks or "task_log" in stored.model_fields_set):
            return stored
        outline = Outline(events=[0] * self.info.channels)
        for at, block in self.blocks():
            outline.add(block, at)
            on_block()
        outline.models = dict(self._model_offsets)
        outline.miss_until(self.summary["end_ns"] if self.summary else 0)
        return outline

    def model(self, model_id: str) -> bytes | None:
        """Return a model's file, even one that lies before the offset where `blocks` began."""
        if model_id not in self.models and (at := self.outline().models.get(model_id)):
            self._absorb_one(at)
        return self.models.get(model_id)

    def trusted_outline(self, check: bool) -> Outline | None:
        return None if check or self.size <= _QUICK_BYTES else self._stored_outline()

    def _stored_outline(self) -> Outline | None:
        with open_input(self.path) as stream:
            at = None if self.summary else last_chunk(stream)
        if at:
            self._absorb_one(at)
        with suppress(*_MALFORMED):
            outline = Outline.model_validate((self.summary or {})["outline"])
            return outline if outline.fits(self.info.channels, self.size) else None
        return None

    def _absorb_one(self, position: int) -> None:
        with suppress(StopIteration, *_MALFORMED):
            self._absorb(*next(self._messages(position)))

    def _absorb(self, at: int, topic: int, payload: bytes) -> Block | None:
        if topic == BLOCK:
            return unpack_block(payload, self.info.channels)
        if topic == MODEL:
            model = msgpack.unpackb(payload)
            self.models[str(model["id"])] = bytes(memoryview(model["file"]))
            self._model_offsets[str(model["id"])] = at
        elif topic == SUMMARY:
            summary = dict(msgpack.unpackb(payload))
            self.summary = {**summary, "end_ns": int(summary["end_ns"])}
        return None

    def _read_info(self) -> RecordingInfo:
        for _, topic, payload in self._messages():
            if topic != INFO:
                break
            try:
                header = msgpack.unpackb(payload)
                if header["version"] > SESSION_VERSION:
                    raise InputError(
                        f"{self.name} is a version {header['version']} session, newer than this "
                        "release reads; upgrade spikeloop"
                    )
                info = RecordingInfo.model_validate(header)
                if info.resolution_ns < MIN_BIN_MS * MS:  # finer than any bin, as good as stamps
                    return info.model_copy(update={"resolution_ns": 0})
                if info.resolution_ns <= MAX_BIN_MS * MS:
                    return info
            except _MALFORMED:
                continue
        raise InputError(
            f"{self.name} has no readable session header; "
            "give a file written by `spikeloop run` or `spikeloop import`"
        )

    def _messages(self, position: int = 0) -> Iterator[tuple[int, int, bytes]]:
        with open_input(self.path) as stream:
            for message in messages(stream, position):
                self.bytes_read = stream.tell()
                yield message


class Session:
    """The parts of one run. `models`, `summary` and `missing` fill in as `blocks` is read."""

    def __init__(self, *paths: Path) -> None:
        self.files = sorted(map(SessionFile, paths), key=lambda file: file.part.number)
        for before, after in itertools.pairwise(self.files):
            if not after.is_later_than(before):
                raise InputError(
                    f"{before.name} and {after.name} are not two parts of one run; "
                    "give one recording at a time"
                )
        first = self.files[0]
        more = len(self.files) - 1
        self.name = first.name + (f" and {more} more" if more else "")
        self.info = first.info
        self.missing: list[tuple[int, int]] = []
        self._starts_ns = [file.part.start_ns - first.part.start_ns for file in self.files]
        self._excused_ns = 0

    @property
    def models(self) -> dict[str, bytes]:
        return {name: model for file in self.files for name, model in file.models.items()}

    @property
    def summary(self) -> dict[str, Any] | None:
        """The last part's summary, or None unless the writer finished every part."""
        return self.files[-1].summary if all(file.summary for file in self.files) else None

    def model(self, model_id: str) -> bytes | None:
        found = (file.model(model_id) for file in self.files)
        return self.models.get(model_id) or next(filter(None, found), None)

    def blocks(self, from_ns: int = 0) -> Iterator[Block]:
        """Yield the blocks; with `from_ns`, from the last stored state not after it, if any."""
        first, start_ns, position = self._last_state(from_ns) if from_ns else (0, 0, 0)
        self.missing = []
        end_ns = self._starts_ns[first] + start_ns
        fresh = not position
        # Time that an imported file never observed is missing too, but it is no damage.
        unobserved_ns = self.info.origin.get("unobserved_ns")
        self._excused_ns = unobserved_ns if isinstance(unobserved_ns, int) else 0
        for file, shift_ns in zip(self.files[first:], self._starts_ns[first:], strict=True):
            for _, own in file.blocks(start_ns, position):
                block = self._with_held(own.shifted(shift_ns)) if fresh else own.shifted(shift_ns)
                if block.start_ns >= end_ns:
                    self._note_missing(end_ns, block.start_ns)
                    end_ns = block.end_ns
                    fresh = False
                    yield block
            start_ns = position = 0
        if last := self.files[-1].summary:
            self._note_missing(end_ns, self._starts_ns[-1] + last["end_ns"])

    def progress(self, done_ns: int) -> tuple[int, int]:
        return sum(file.bytes_read for file in self.files), sum(file.size for file in self.files)

    def outline(
        self, check: bool = False, progress: Progress = no_progress, tasks: bool = False
    ) -> Outline:
        """Join the parts' outlines. With `check`, every chunk is read, so that damage shows."""
        whole = Outline(events=[0] * self.info.channels)
        whole.add(self._with_held(Block(0, 0, Crossings.of())))
        for file, start_ns in zip(self.files, self._starts_ns, strict=True):
            seen = file.outline(check, lambda: progress("count", *self.progress(0)), tasks)
            if start_ns >= whole.end_ns:
                whole.extend(seen, start_ns)
                continue
            # It repeats the end of a part that was moved away while it was written.
            whole.models |= seen.models
            for _, block in file.blocks(whole.end_ns - start_ns):
                whole.add(block.shifted(start_ns))
        return whole

    def _last_state(self, until_ns: int) -> tuple[int, int, int]:
        """Find the last state up to a time: its file's index, and its time and offset there."""
        for index, start_ns in reversed(list(enumerate(self._starts_ns))):
            own_ns = until_ns - start_ns
            if own_ns >= 0 and (state := self.files[index].outline().last_state(own_ns)):
                return index, *state
        return 0, 0, 0

    def _with_held(self, block: Block) -> Block:
        """Put what earlier parts left in force ahead of the first block's own behaviour."""
        held = []
        for name, values in self.files[0].part.held.items():
            own_ns = [each.t_ns.min(initial=0) for each in block.behavior if each.name == name]
            held.append(Samples(name, np.array([min(own_ns, default=0)]), np.array([values])))
        return replace(block, behavior=[*held, *block.behavior])

    def _note_missing(self, start_ns: int, end_ns: int) -> None:
        if end_ns <= start_ns:
            return
        continues = self.missing and self.missing[-1][1] == start_ns
        self.missing.append((self.missing.pop()[0] if continues else start_ns, end_ns))
        self._excused_ns -= end_ns - start_ns
        if self._excused_ns < 0:
            self._excused_ns = 0
            times = {"from_s": start_ns / SECOND, "to_s": end_ns / SECOND}
            log.warning("part of the session is missing", session=self.name, **times)


def outline_of(
    recording: Recording, check: bool = False, progress: Progress = no_progress, tasks: bool = False
) -> Outline:
    if isinstance(recording, Session):
        return recording.outline(check, progress, tasks)
    outline = Outline(events=[0] * recording.info.channels)
    for block in recording.blocks():
        outline.add(block)
        report_progress(progress, "count", recording, block.end_ns)
    return outline


class PowerGrid(NamedTuple):
    """The bins in which a session last stored power. After a change of width they are offset."""

    width_ns: int = 0
    offset_ns: int = 0


def power_grid(recording: Recording, wanted: bool = True) -> PowerGrid:
    stored = wanted and isinstance(recording, Session) and recording.info.has_power
    last = outline_of(recording).last_power_ns if stored else None
    return PowerGrid(last[1], last[0] % last[1]) if last else PowerGrid()


def part_name(started: datetime, run: int, number: int, subject: str | None = None) -> str:
    owner = f"_{subject}" if subject else ""
    return f"{started:%Y-%m-%d_%H-%M-%S}{owner}{_ending(run, number)}"


def _ending(run: int, number: int) -> str:
    return f"_{run:08x}.mcap" if number == 1 else f"_{run:08x}_part{number:04}.mcap"


def join_parts(paths: Sequence[Path], blocks: Iterable[str] = ()) -> list[Session]:
    """Join each stretch of consecutive parts into one session, in the order of the paths.

    Where one of the named `blocks` runs over a part's edge, the part beyond it is taken in.
    """
    files = [SessionFile(path) for path in paths]
    marks = {BLOCK_MARK + name for name in blocks}
    for file in files if marks else ():  # the list grows
        neighbors = _neighbors(file, marks)
        files += [n for n in neighbors if not any(n.path.samefile(f.path) for f in files)]
    return [Session(*(Path(file.name) for file in parts)) for parts in consecutive_parts(files)]


def consecutive_parts(files: list[SessionFile]) -> list[list[SessionFile]]:
    """Group the files into stretches that follow on from each other, in the order of the files."""
    stretches: list[list[SessionFile]] = []
    for file in sorted(files, key=lambda file: file.part.number):
        before = next((stretch for stretch in stretches if _follows(file, stretch[-1])), None)
        if before:
            before.append(file)
        else:
            stretches.append([file])
    return sorted(stretches, key=lambda stretch: min(map(files.index, stretch)))


def session_with(blocks: Iterable[str], paths: Iterable[Path]) -> Session:
    """Open these parts of one run as one session, with all that the named blocks run into."""
    stretches = join_parts(list(dict.fromkeys(paths)), blocks)
    return Session(*(file.path for stretch in stretches for file in stretch.files))


def _follows(file: SessionFile, before: SessionFile) -> bool:
    return file.is_later_than(before) and file.part.number == before.part.number + 1


def _neighbors(file: SessionFile, marks: set[str]) -> Iterable[SessionFile]:
    run = file.info.origin.get("run")
    folder = Path(file.name).parent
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
