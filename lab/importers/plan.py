"""The plan of an import: every decision about a file, and where each came from."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Ints
from spikeloop.protocol.thresholds import ThresholdMethod
from ..options import ImportOptions, flag
from .clocks import SECONDS, ClockRepair, TimeUnit
from .contents import (
    WARNINGS,
    Array,
    Piece,
    SignalSource,
    SortedSpikes,
    StatedTimes,
    VoltageStream,
    computed,
)

KINEMATICS = ("position", "velocity", "target")
MOVEMENTS = ("position", "velocity")

Origin: TypeAlias = Literal["option", "file", "name", "content"]


class Question(NamedTuple):
    """Something that a file leaves open."""

    text: str  # the cause, and then the remedy
    answers: dict[str, Any]  # options that settle it; a word in capitals is the user's to fill in
    is_optional: bool  # the file can be read without it


@dataclass
class Report:
    """The plan in words, which becomes `read_as`."""

    notes: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)

    def decide(self, part: str, value: Any, origin: Origin) -> None:
        self.notes[part] = value
        self.origins[part] = origin

    def retract(self, part: str) -> None:
        del self.notes[part], self.origins[part]

    def note(self, notes: Mapping[str, Any], prefix: str = "") -> None:
        """Add the notes that are not empty or zero."""
        for name, value in notes.items():
            if name == WARNINGS:
                self.warnings += value
            elif name == "left_out":
                self.leave_out(**value)
            elif value:
                self.notes[prefix + name] = value.item() if isinstance(value, np.generic) else value

    def leave_out(self, **spikes_by_reason: int) -> None:
        if left_out := Counter(self.notes.get("left_out", {})) + Counter(spikes_by_reason):
            self.notes["left_out"] = dict(left_out)

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def ask(self, text: str, **answers: Any) -> None:
        self.questions.append(Question(text, answers, is_optional=False))

    def ask_or_warn(self, text: str, **answers: Any) -> None:
        """Ask along with any other question. With none, the file is read, and this is a warning."""
        self.questions.append(Question(text, answers, is_optional=True))

    def asks(self, *options: str) -> bool:
        return any(question.answers.keys() & {*options} for question in self.questions)

    @property
    def is_open(self) -> bool:
        return not all(question.is_optional for question in self.questions)

    def read_as(self) -> dict[str, Any]:
        unanswered = [question.text for question in self.questions]
        more = {"found_by": self.origins, WARNINGS: [*dict.fromkeys(self.warnings + unanswered)]}
        return self.notes | {name: value for name, value in more.items() if value}


class Incomplete(InputError):
    """One refusal for all that a file leaves open, with a command that would settle it."""

    def __init__(self, path: Path, options: ImportOptions, questions: list[Question]) -> None:
        self._path = path
        self._causes = ". Also, ".join(dict.fromkeys(question.text for question in questions))
        answers = {name: value for each in questions for name, value in each.answers.items()}
        self._flags = _as_flags(vars(options) | answers)
        super().__init__(self.with_output(Path(f"{path.stem}.mcap")))

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)  # as it comes back from a worker process

    def with_output(self, output: Path, *more: str) -> str:
        words = ["spikeloop", "import", str(self._path), *self._flags, "-o", str(output), *more]
        advice = "Fill in any words in capitals, and check the rest of this command"
        return f"{self._path}: {self._causes}. {advice}: {shlex.join(words)}"


def _as_flags(options: dict[str, Any]) -> list[str]:
    words = []
    for each in fields(ImportOptions):
        name = flag(each.name)
        value = options[each.name]
        if value == each.default:
            continue
        if value is True:
            words.append(name)
        elif each.name == "array_channels" and isinstance(value, list):
            words += [word for size in value for word in (name, str(size))]
        elif each.name == "band_hz":
            words += [name, *map(str, value)]
        elif isinstance(value, list):
            words += [name, ",".join(value)]
        else:
            words += [name, f"{value:.10g}" if isinstance(value, float) else str(value)]
    return words


@dataclass(frozen=True)
class Bins:
    """Neural data that came binned. Each array has a row for each bin."""

    role: str  # counts, rates or power
    name: str
    values: Array
    bin_ns: int  # 0 while it is an open question
    clock: Array | None = None  # each bin's start, in ns
    unit: TimeUnit = SECONDS  # in which the file had that clock
    jitter_ns: int = 0  # a step of the clock that is off by more is a gap
    is_whole: bool = True  # False for rates that give no whole counts
    valid: Array | None = None
    segment: Array | None = None  # changes at each break
    runs_on: bool = False  # the file shows where bins follow each other, so a trial is no break
    silence_is_missing: bool = False

    @property
    def channels(self) -> int:
        return self.values.shape[1]


@dataclass(frozen=True)
class SpikeTimes:
    """Neural data with a time for each spike. Each array is spikes × 1."""

    name: str
    times: Array  # NaN is padding; it has `lengths` if each trial has times of its own
    numbers: Array  # of each spike's channel
    channels: int = 0
    first_channel: int = 0
    unit: TimeUnit = SECONDS  # of the times
    span_ns: float = 0  # from the first spike to the last; 0 while the unit is an open question
    sorted_units: Array | None = None
    counts: Array | None = None  # then each row is a bin
    bin_ns: int = 0
    repair: ClockRepair | None = None  # if the clock was reset
    trial_numbers: Piece | None = None

    def columns(self) -> Iterator[tuple[Piece, ...]]:
        """Yield vectors of times, channel numbers, sorted units and counts, piece by piece."""
        ones = computed(len(self.times), np.ones_like)
        arrays = self.times, self.numbers, self.sorted_units or ones, self.counts or ones
        for pieces in zip(*(array.pieces() for array in arrays), strict=True):
            yield tuple(piece[:, 0] for piece in pieces)


class RawVoltage(NamedTuple):
    stream: VoltageStream
    method: ThresholdMethod
    thresholds: Path | None  # of a model or session; without it they are measured


Neural: TypeAlias = Bins | SpikeTimes | SortedSpikes | RawVoltage


class PowerRows(NamedTuple):
    name: str
    values: Array  # rows × channels
    width_ns: int
    clock: Array | None = None  # each row's start, in ns; None for a row in each bin


class Signal(NamedTuple):
    """Samples × dims of behaviour."""

    name: str
    values: Array
    clock: Array | None = None  # in ns on the file's clock; None for a row in each bin or trial


class TrialStarts(NamedTuple):
    starts: Ints
    are_bins: bool  # or else times in ns on the file's clock


@dataclass
class Behavior:
    signals: dict[str, Signal] = field(default_factory=dict)  # by role
    offset_ns: int = 0  # added to their times
    units: str = ""
    dim_names: list[str] = field(default_factory=list)
    trial_starts: TrialStarts | None = None
    jumps: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # rows of the position
    jump_labels: str = ""  # an array that seems to number the trials between those


@dataclass(frozen=True)
class Plan:
    neural: Neural
    behavior: Behavior
    power: PowerRows | None = None  # beside the spikes
    continuous: bool = False  # the trials have no gaps
    times: StatedTimes = field(default_factory=StatedTimes)
    simulated: bool = False
    map: Path | None = None
    report: Report = field(default_factory=Report)
    inputs: dict[str, SignalSource] = field(default_factory=dict)  # on the file's clock
