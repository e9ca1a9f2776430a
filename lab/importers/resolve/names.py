"""Finding an array by its name: one that the user gave, or one that labs usually give."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from spikeloop.core.errors import InputError
from ...options import ImportOptions, flag
from ..contents import Array, Contents, key, side_by_side, unit_in, without_brackets
from ..plan import KINEMATICS, Origin, Report

_MOVERS = ("", "hand", "cursor", "finger", "openloopkinematics")
USUAL_NAMES = {  # compared by `key`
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
    "position": (*(m + w for m in _MOVERS for w in ("pos", "position")), "openloopkinematics"),
    "velocity": tuple(m + w for m in _MOVERS for w in ("vel", "velocity", "v") if m + w != "v"),
    "target": ("target", "targetpos", "targetposition"),
    "trial": ("trial", "trialid", "trialindex", "trialnum", "trialnumber"),
    "click": ("click", "clicks", "clicked", "clickstate"),
    "eval_mask": ("evalmask",),
    "valid": ("valid",),
    "trial_starts": ("trialstart", "trialstarts", "trialchange", "startbinned", "startbins"),
}
_AXIS_STEMS = {"position": _MOVERS, "velocity": ("v",), "target": ()}  # as in hand_x and vx
_CHANNEL_STEMS = ("", "c", "n", *USUAL_NAMES["channel_column"], *USUAL_NAMES["unit_column"])
_COUNT_UNITS = ("", "count", "counts", "spikes")
_COLUMNS = re.compile(r"(.+)\[(\d{1,9})(?::(\d{1,9}))?\]")
_MAX_LISTED = 24


def parent_of(name: str) -> str:
    return name.split(",")[0].rpartition(".")[0]


@dataclass
class LabFile:
    """A file while it is resolved. Its `contents` are replaced as its trials are joined."""

    contents: Contents
    options: ImportOptions
    report: Report
    taken: frozenset[str] = frozenset()  # as the neural data, and so as nothing else

    @property
    def arrays(self) -> dict[str, Array]:
        return self.contents.arrays

    def named_like(self, role: str) -> list[str]:
        """List what has a usual name for a role. One named exactly as the role stands alone."""
        names = [name for name in self.contents.names() if name not in self.taken]
        if role in names and role != "target":  # that may be an angle, beside the target's place
            return [role]
        found = [name for name in names if key(name) in USUAL_NAMES[role]]
        if role.endswith("_column"):
            return [name for name in found if "*" not in name]
        if role == "counts":  # a table's numbered columns, such as ch1 to ch96
            families = [name for name in names if "*" in name and key(name) in _CHANNEL_STEMS]
            found += [name for name in families if unit_in(name).lower() in _COUNT_UNITS]
        if role in KINEMATICS:
            found += self._axis_groups(names, USUAL_NAMES[role] + _AXIS_STEMS[role])
        return found

    def _axis_groups(self, names: list[str], stems: tuple[str, ...]) -> list[str]:
        """Join vectors such as `vel_x` and `vel_y` into one selection."""
        groups: dict[tuple[str, str], dict[str, str]] = {}
        for name in names:
            word = key(name) if name not in self.arrays or self.arrays[name].is_vector else ""
            parent = parent_of(name)
            if len(word) == 1 and re.search("pos|vel|targ|eye", key(parent)):  # as in vel.x
                word = "" if parent in self.arrays else key(parent) + word
            for axis, stem in ((word[-1:], word[:-1]), (word[:1], word[1:])):
                if axis in ("x", "y", "z") and stem in stems:
                    groups.setdefault((parent, stem), {})[axis] = name
        whole = (group for group in groups.values() if "x" in group and "y" in group)
        return [",".join(group[axis] for axis in sorted(group)) for group in whole]

    def arrays_like(self, *roles: str) -> dict[str, Array]:
        names = (name for role in roles for name in self.named_like(role))
        return {name: self.arrays[name] for name in names if name in self.arrays}

    def vectors_like(self, role: str, rows: int) -> list[str]:
        named = self.arrays_like(role).items()
        return [name for name, array in named if array.is_vector and array.size == rows]

    def given(self, role: str) -> str | None:
        """Return the array that the user named for a role, by its full name if it has one."""
        text = getattr(self.options, role)
        return None if text in (None, "none") else self.full_name(text) or text

    def choose(self, role: str, candidates: list[str]) -> str | None:
        """Return what the user picked for a role, or else the only candidate. Ask among several."""
        if getattr(self.options, role):
            return self.given(role)
        if len(candidates) > 1:
            self.report.ask(
                f"several arrays could be the {role.replace('_', ' ')}; "
                f"pass {flag(role)} with one of: {self.listing(candidates)}",
                **{role: candidates[0] if role in KINEMATICS else "ARRAY"},
            )
        return candidates[0] if candidates else None

    def decide(self, role: str, value: object, origin: Origin = "name") -> None:
        """Report a decision, which came from `origin` unless the role's option is given."""
        self.report.decide(role, value, "option" if getattr(self.options, role) else origin)

    def full_name(self, text: str) -> str | None:
        """Find the one name that `text` spells, in any case, with or without parents and unit."""
        if text in self.arrays or text in self.contents.names():
            return text
        wanted = text.strip().lower()
        found = [
            name
            for name in self.contents.names()
            for form in {name.lower(), without_brackets(name).lower()}
            if form == wanted or form.endswith(f".{wanted}")
        ]
        return found[0] if len(found) == 1 else None

    def names_in(self, text: str) -> list[str]:
        """List the arrays that a selection such as `a[0:2],b` draws on."""
        if name := self.full_name(text):
            return [name]
        parts = (part.rpartition("[")[0] or part for part in text.split(","))
        return [name for part in parts if (name := self.full_name(part))]

    def matrix(self, text: str, role: str) -> Array:
        """Select an array as it is stored, or with time first if `text` picks or joins columns."""
        if name := self.full_name(text):
            if name in self.arrays and len(self.arrays[name].shape) == 2:
                return self.arrays[name]
            raise InputError(
                f"{self.listing([name])} is neither time × columns, nor split into the spikes' "
                f"trials; pass {flag(role)} with another array, or `none`"
            )
        if "," in text:
            parts = [self.matrix(part, role).lengthwise() for part in text.split(",")]
            if len({len(part) for part in parts}) > 1:
                raise InputError(f"{text} differ in length; give {flag(role)} matching arrays")
            return side_by_side(text, parts)
        if match := _COLUMNS.fullmatch(text.strip()):
            array = self.matrix(match[1], role).lengthwise()
            first = int(match[2])
            end = int(match[3] or first + 1)
            if not first < end <= array.shape[1]:
                raise InputError(
                    f"{match[1]} has columns 0 to {array.shape[1] - 1}; "
                    f"give {flag(role)} a range within them, such as {match[1]}[0:1]"
                )
            return replace(array.columns(range(first, end)), unit=array.unit or unit_in(match[1]))
        if why := self.contents.unreadable.get(text):
            raise InputError(f"{text} is {why}; save it again as plain numbers")
        raise InputError(
            f"no single array is named {text!r}; pass {flag(role)} with one of: {self.listing()}"
        )

    def vector(self, text: str, role: str, rows: int | None = None) -> Array:
        """Select samples × 1, whichever way it was stored, with so many `rows` if that is given."""
        array = self.matrix(text, role).lengthwise()
        if array.shape[1] != 1:
            raise InputError(
                f"{text} has {array.shape[1]} columns; give {flag(role)} one, such as {text}[0]"
            )
        if rows not in (None, len(array)):
            raise InputError(f"{text} has {len(array)} rows, not {rows}; check {flag(role)}")
        return array

    def listing(self, names: Iterable[str] | None = None) -> str:
        """List names with their shapes; by default, all that is more than one number."""
        if names is None:
            small = {name for name, array in self.arrays.items() if array.size < 2}
            every = [*self.contents.names(), *self.contents.unreadable]
            names = [name for name in every if name not in small]
        shown = [self._with_shape(name) for name in names]
        more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
        return ", ".join(shown[:_MAX_LISTED]) + more or "nothing numeric"

    def _with_shape(self, name: str) -> str:
        if name in self.arrays:
            return f"{name} ({' × '.join(map(str, self.arrays[name].shape))})"
        if items := self.contents.lists.get(name):
            return f"{name} ({len(items)} arrays)"
        if rows := self.contents.grids.get(name):
            return f"{name} ({len(rows)} × {len(rows[0])} arrays)"
        return f"{name} ({why})" if (why := self.contents.unreadable.get(name)) else name
