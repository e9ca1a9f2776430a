"""The words that the daemon and its clients go by: of the status, of events and of dimensions."""

import math
from collections.abc import Sequence
from typing import Annotated, Final, Literal, TypeAlias, get_args

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS

CHANNEL_FAULTS = ("dead", "noisy", "bursting")  # that the monitor finds, and `remove_bad` takes out
LOST_FATES = ("expired", "wild", "invalid", "overflow")  # of an event that was never decoded

# A signal whose name begins with one of these is a list of moments, and is never interpolated.
EVENT = "event/"  # from a task
VALUE = "value/"  # a task's named value, which belongs to the trial in progress
INPUT = "input/"  # from a device: a digital word, a serial byte, a marker or an analogue edge
NOTE = "note/"  # and then what an operator wrote
MOMENTS = (EVENT, VALUE, INPUT, NOTE)

TASK_EVENT = "task "  # and then its name, at the start of each run
KEY_EVENT = "key "  # and then what was typed, which only the session may hold
ENTER = "enter"
SUCCESS = "success"
WRONG = "wrong"
TIMEOUT = "timeout"
OUTCOMES = (SUCCESS, WRONG, TIMEOUT)
GATED = "gated"  # the decoder that is used where none is named
SHOWN = "shown"  # a target, after a rest
TRACK_TASKS = ("cycling", "speed-tracking", "steering")  # in which the subject pedals
GRID_SIDE = 6  # keys in a row of the tasks named "grid" and "keyboard", by default
TARGET_RADIUS = "target_radius"  # a signal: half the width of the target's square window
CHOICES = "choices"  # a signal: how many keys can be selected, the target among them
ABOUT_TARGET = (TARGET_RADIUS, CHOICES)  # each is sent with a target, and lasts as long

Select: TypeAlias = Literal["dwell", "click", "cued"]  # how a task's targets are selected
DWELL: Final = "dwell"
CLICK: Final = "click"
CUED: Final = "cued"  # by dwelling, while the subject is asked to click

CortexKind: TypeAlias = Literal["typical", "poor", "stable", "ideal"]  # of the simulated array
IDEAL: Final = "ideal"
TYPICAL: Final = "typical"

_MAX_NAME = 64  # characters in a dimension's name

DimNames: TypeAlias = Annotated[
    list[Annotated[str, Field(min_length=1, max_length=_MAX_NAME)]], Field(max_length=MAX_DIMS)
]


def cortex_metadata(kind: object) -> dict[str, object]:
    """Name the cortex for a recording's origin or a model's training. No entry means ideal."""
    return {"cortex": kind} if kind != IDEAL and kind in get_args(CortexKind) else {}


def as_signal(name: str, value: float | str) -> tuple[str, float]:
    """The signal and the number that record a value or an input. Text goes into the name."""
    return (f"{name}={value}", 1.0) if isinstance(value, str) else (name, float(value))


def from_signal(signal: str, number: float) -> tuple[str, float | str]:
    """The inverse of `as_signal`, for a name with no `=` of its own."""
    name, is_text, text = signal.partition("=")
    return name, text if is_text else number


def is_outcome(event: str) -> bool:
    """Whether this event ends a trial, in any task."""
    return event in OUTCOMES or event.startswith("abort")


def key_count(task: str | None, choices: float | None) -> int | None:
    """Count a run's keys, given the CHOICES that it sent. None if it has no bit rate."""
    if choices is not None and 1 < choices < math.inf:
        return round(choices)
    return GRID_SIDE**2 if task in ("grid", "keyboard") else None


def bits_typed(outcomes: Sequence[str], keys: int) -> float:
    """Compute the bits typed. A wrong selection undoes a correct one; a timeout only costs time."""
    return max(outcomes.count(SUCCESS) - outcomes.count(WRONG), 0) * math.log2(keys)


SELECT = "select"  # from a task that does not know what its user meant to select
NWB_SIMULATED = "simulated"  # a keyword of an exported file
NWB_SEGMENTS = "segments"  # its intervals table with a row for each stretch
NWB_TRIAL_NUMBER = "number"  # a column of its trials
EVAL_MASK = "eval_mask"  # a signal that is 0 where the movement is not to be fitted or scored
SELECTIONS = (SELECT, SUCCESS, WRONG)

OFF: Final = "off"
AUTO: Final = "auto"
METHODS = ("normalize", "stabilize", "retrospective", "supervised", "bias")  # of adaptation

Features: TypeAlias = Literal["crossings", "power", "both"]  # that a source gives or a model takes
CROSSINGS: Final = "crossings"
POWER: Final = "power"
BOTH: Final = "both"

Signal: TypeAlias = Literal["spikes", "raw"]  # that an array sends
SPIKES: Final = "spikes"
RAW: Final = "raw"

Purpose: TypeAlias = Literal["offline", "control"]  # of a decoder: to follow a hand, or to steer
OFFLINE: Final = "offline"
CONTROL: Final = "control"


def names_for(dims: int, given: Sequence[str] = ()) -> list[str]:
    """Name the dimensions: as given if that fits, else x, y and z, or by number if more."""
    if len(given) == dims:
        return list(given)
    return list("xyz"[:dims]) if dims <= FIRST_DIMS else [f"dim {d}" for d in range(dims)]


def parse_names(names: str | Sequence[str], dims: int) -> list[str]:
    """Read and check the dimensions' names, from a list or from text with commas."""
    listed = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
    if len(listed) != dims:
        raise InputError(
            f"{len(listed)} names were given for {dims} dimensions; "
            "pass --dim-names with one for each, as in x,y,grip"
        )
    valid = all(0 < len(name) <= _MAX_NAME and name.isprintable() for name in listed)
    if len(set(listed)) < dims or not valid:
        raise InputError(
            f"the dimensions' names must differ, and have 1 to {_MAX_NAME} printable characters; "
            "pass others with --dim-names"
        )
    return listed
