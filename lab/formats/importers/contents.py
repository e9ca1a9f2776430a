"""What a file holds by name, and finding the array for a role among it."""

import copy
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from spikeloop.core.errors import InputError
from ...options import flag
from .arrays import Array, side_by_side
from .hints import Missing

KINEMATICS = ("position", "velocity", "target")
_MOVERS = ("", "hand", "cursor", "finger", "openloopkinematics")
# Compared by `key`. An array named exactly as its role wins outright.
USUAL_NAMES = {
    "counts": (
        *("counts", "count", "spikecount", "spikecounts", "spikes", "spikeraster"),
        *("binnedspikes", "binnedcounts", "thresholdcrossings", "crossings", "tx"),
    ),
    "rates": ("rates", "rate", "firingrate", "firingrates", "spikerates", "spikingrates", "fr"),
    "power": ("power", "sbp", "spikepow", "spikepower", "bandpower", "spikebandpower"),
    "voltage": ("voltage", "voltages"),
    "spike_times": ("spiketimes", "spiketime", "spiketimestamps", "spiketrains", "spikets"),
    "channel_column": (
        *("channel", "channels", "chan", "ch", "channelid", "spikechannels", "spikechannel"),
        *("electrode", "electrodeid", "elec"),
    ),
    "unit_column": ("unit", "unitid", "neuron", "neuronid", "cluster", "spikeclusters"),
    "time": ("time", "times", "t", "timestamp", "timestamps", "ts"),
    "position": tuple(mover + word for mover in _MOVERS for word in ("pos", "position", "")),
    "velocity": tuple(mover + word for mover in _MOVERS for word in ("vel", "velocity", "v")),
    "target": ("target", "targetpos", "targetposition"),
    "trial": ("trial", "trialid", "trialindex", "trialnum", "trialnumber"),
    "click": ("click", "clicks", "clicked", "clickstate"),
    "eval_mask": ("evalmask",),
    "trial_starts": ("trialstart", "trialstarts", "trialchange", "startbinned", "startbins"),
}
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]\d]*)[)\]]\s*$")
_SUFFIXED = re.compile(r"[_ ](s|sec|secs|seconds|ms|msec|us|[µμ\ufffd]s|ns|hz|m|cm|mm|px)$", re.I)
_COLUMNS = re.compile(r"(.+)\[(\d{1,9})(?::(\d{1,9}))?\]")
_MOST_LISTED = 24


def unit_in(name: str) -> str:
    """The unit in a name like `time (ms)` or `x_cm`."""
    match = _BRACKETED.search(name) or _SUFFIXED.search(name)
    return match[1].strip() if match else ""


def key(name: str) -> str:
    """A name without its parents, unit, case and punctuation."""
    bare = _SUFFIXED.sub("", _BRACKETED.sub("", name))
    return re.sub(r"[\W_]", "", bare.rpartition(".")[2].lower())


def _is_channel_family(name: str) -> bool:
    stems = ("", "c", "n", *USUAL_NAMES["channel_column"], *USUAL_NAMES["unit_column"])
    return key(name) in stems and unit_in(name).lower() in ("", "count", "counts", "spikes")


@dataclass
class Contents:
    """What a file holds, by name, in its own shapes and units, before any of it has a role."""

    arrays: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, list[Any]] = field(default_factory=dict)  # a matrix per channel or trial
    nested: dict[str, list[list[Any]]] = field(default_factory=dict)  # a vector per both
    texts: dict[str, str] = field(default_factory=dict)
    words: dict[str, list[str]] = field(default_factory=dict)  # a list of texts, or columns' names
    unreadable: dict[str, str] = field(default_factory=dict)  # name: why
    notes: dict[str, Any] = field(default_factory=dict)  # what the user should know, by subject
    first_index: int = 0  # 1 in MATLAB
    is_searched: bool = True  # by content, for what no name gives away
    taken: set[str] = field(default_factory=set)  # as the neural data, and so nothing else

    def names(self) -> list[str]:
        return [*self.arrays, *self.lists, *self.nested]

    def copy(self) -> "Contents":
        return Contents(**{name: copy.copy(value) for name, value in vars(self).items()})

    def names_in(self, text: str) -> list[str]:
        """The arrays that a selection such as `a[0:2],b` draws on."""
        if name := self.resolve(text):
            return [name]
        parts = (part.rpartition("[")[0] if "[" in part else part for part in text.split(","))
        return [name for part in parts if (name := self.resolve(part))]

    def named_like(self, role: str) -> list[str]:
        names = [name for name in self.names() if name not in self.taken]
        if role in names:
            return [role]
        usual = [name for name in USUAL_NAMES[role] if name not in (*_MOVERS, "v")]
        if role == "position":
            usual.append("openloopkinematics")
        found = [name for name in names if key(name) in usual]
        if role.endswith("_column"):
            return [name for name in found if "*" not in name]
        if role == "counts":  # a table's numbered columns, such as ch1 to ch96
            found += [name for name in names if "*" in name and _is_channel_family(name)]
        return found + (self._axis_groups(role) if role in KINEMATICS else [])

    def _axis_groups(self, role: str) -> list[str]:
        """Vectors such as `vel_x` and `vel_y`, as one selection."""
        groups: dict[tuple[str, str], dict[str, str]] = {}
        for name in (*self.arrays, *self.lists):
            is_matrix = name in self.arrays and sorted(self.arrays[name].shape)[-2] > 1
            word = "" if is_matrix or name in self.taken else key(name)
            for axis, stem in ((word[-1:], word[:-1]), (word[:1], word[1:])):
                if axis in ("x", "y", "z") and stem in USUAL_NAMES[role]:
                    groups.setdefault((name.rpartition(".")[0], stem), {})[axis] = name
        return [
            ",".join(group[axis] for axis in sorted(group))
            for group in groups.values()
            if "x" in group and "y" in group
        ]

    def choose(self, role: str, hint: str | None) -> str | None:
        """What the user picked, or else the only candidate."""
        if hint is not None:
            return None if hint == "none" else self.resolve(hint) or hint
        found = self.named_like(role)
        if len(found) > 1:
            raise Missing(
                f"several arrays could be the {role.replace('_', ' ')}; "
                f"pass {flag(role)} with one of: {self.listing(found)}",
                **{role: found[0]},
            )
        return found[0] if found else None

    def resolve(self, text: str) -> str | None:
        """The one name that `text` spells, in any case, with or without parents and unit."""
        names, wanted = self.names(), text.strip().lower()
        if text in names:
            return text
        found = [
            name
            for name in names
            for form in {name.lower(), _BRACKETED.sub("", name).lower()}
            if form == wanted or form.endswith(f".{wanted}")
        ]
        return found[0] if len(found) == 1 else None

    def matrix(self, text: str, role: str) -> Array:
        """The array as stored, or with time first if `text` picks or joins columns."""
        if name := self.resolve(text):
            if name not in self.arrays:
                raise InputError(
                    f"{self.listing([name])} does not line up with the spikes' trials; "
                    f"pass {flag(role)} with another array, or `none`"
                )
            if len(self.arrays[name].shape) != 2:
                raise InputError(
                    f"{self.listing([name])} has more than two axes; save it as time × columns, "
                    f"or pass {flag(role)} with another array"
                )
            return self.arrays[name]
        if "," in text:
            parts = [self.matrix(part, role).lengthwise() for part in text.split(",")]
            if len({len(part) for part in parts}) > 1:
                raise InputError(f"{text} differ in length; give {flag(role)} matching arrays")
            return side_by_side(text, parts)
        if match := _COLUMNS.fullmatch(text.strip()):
            array, first = self.matrix(match[1], role).lengthwise(), int(match[2])
            end = int(match[3] or first + 1)
            if not first < end <= array.shape[1]:
                raise InputError(
                    f"{match[1]} has columns 0 to {array.shape[1] - 1}; "
                    f"give {flag(role)} a range within them, such as {match[1]}[0:1]"
                )
            return array.columns(list(range(first, end)))
        if text in self.unreadable:
            raise InputError(f"{text} is {self.unreadable[text]}; save it as a numeric array")
        raise InputError(
            f"no single array is named {text!r}; pass {flag(role)} with one of: {self.listing()}"
        )

    def vector(self, text: str, role: str) -> Array:
        """The selection as samples × 1, whichever way it was stored."""
        array = self.matrix(text, role).lengthwise()
        if array.shape[1] != 1:
            raise InputError(
                f"{text} has {array.shape[1]} columns; give {flag(role)} one, such as {text}[0]"
            )
        return array

    def scalar(self, name: str) -> float | None:
        array = self.arrays.get(name)
        return float(array.head().item()) if array is not None and array.size == 1 else None

    def listing(self, names: Iterable[str] | None = None) -> str:
        if names is None:
            names = [name for name in (*self.names(), *self.unreadable) if self._size(name) > 1]
        shown = [self._with_shape(name) for name in names]
        more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
        return ", ".join(shown[:_MOST_LISTED]) + more or "nothing numeric"

    def _size(self, name: str) -> float:
        if name in self.lists:
            return max(math.prod(item.shape) for item in self.lists[name])
        return self.arrays[name].size if name in self.arrays else math.inf

    def _with_shape(self, name: str) -> str:
        if name in self.arrays:
            return f"{name} ({' × '.join(map(str, self.arrays[name].shape))})"
        if name in self.lists:
            return f"{name} ({len(self.lists[name])} arrays)"
        if name in self.nested:
            return f"{name} ({len(self.nested[name])} × {max(map(len, self.nested[name]))} arrays)"
        return f"{name} ({self.unreadable[name]})" if name in self.unreadable else name
