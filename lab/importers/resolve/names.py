"""Finding an array by its name: one that the user gave, or one that labs usually give."""

import re
from collections.abc import Iterable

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
_COLUMNS = re.compile(r"(.+)\[(\d{1,9})(?::(\d{1,9}))?\]")
_MAX_LISTED = 24


def named_like(contents: Contents, role: str) -> list[str]:
    """List what has a usual name for a role. An array named exactly as the role stands alone."""
    names = [name for name in contents.names() if name not in contents.taken]
    if role in names and role != "target":  # that may be an angle, beside the target's place
        return [role]
    found = [name for name in names if key(name) in USUAL_NAMES[role]]
    if role.endswith("_column"):
        return [name for name in found if "*" not in name]
    if role == "counts":  # a table's numbered columns, such as ch1 to ch96
        families = [name for name in names if "*" in name and key(name) in _CHANNEL_STEMS]
        found += [n for n in families if unit_in(n).lower() in ("", "count", "counts", "spikes")]
    if role in KINEMATICS:
        found += _axis_groups(contents, names, USUAL_NAMES[role] + _AXIS_STEMS[role])
    return found


def _axis_groups(contents: Contents, names: list[str], stems: tuple[str, ...]) -> list[str]:
    """Join vectors such as `vel_x` and `vel_y` into one selection."""
    groups: dict[tuple[str, str], dict[str, str]] = {}
    for name in names:
        word = key(name) if name not in contents.arrays or contents.arrays[name].is_vector else ""
        for axis, stem in ((word[-1:], word[:-1]), (word[:1], word[1:])):
            if axis in ("x", "y", "z") and stem in stems:
                groups.setdefault((parent_of(name), stem), {})[axis] = name
    whole = (group for group in groups.values() if "x" in group and "y" in group)
    return [",".join(group[axis] for axis in sorted(group)) for group in whole]


def parent_of(name: str) -> str:
    return name.split(",")[0].rpartition(".")[0]


def vectors_like(contents: Contents, role: str, rows: int) -> list[str]:
    """List the vectors of this length that have a usual name for a role."""
    named = (name for name in named_like(contents, role) if name in contents.arrays)
    return [n for n in named if contents.arrays[n].is_vector and contents.arrays[n].size == rows]


def choose(
    contents: Contents,
    role: str,
    options: ImportOptions,
    report: Report,
    candidates: list[str] | None = None,
) -> str | None:
    """Return what the user picked for a role, or else the only candidate. Ask among several."""
    if given := getattr(options, role):
        return None if given == "none" else full_name(contents, given) or given
    found = named_like(contents, role) if candidates is None else candidates
    if len(found) > 1:
        report.ask(
            f"several arrays could be the {role.replace('_', ' ')}; "
            f"pass {flag(role)} with one of: {listing(contents, found)}",
            **{role: found[0] if role in KINEMATICS else "ARRAY"},
        )
    return found[0] if found else None


def origin_of(options: ImportOptions, role: str) -> Origin:
    return "option" if getattr(options, role) else "name"


def full_name(contents: Contents, text: str) -> str | None:
    """Find the one name that `text` spells, in any case, with or without parents and unit."""
    if text in contents.arrays or text in contents.names():
        return text
    wanted = text.strip().lower()
    found = [
        name
        for name in contents.names()
        for form in {name.lower(), without_brackets(name).lower()}
        if form == wanted or form.endswith(f".{wanted}")
    ]
    return found[0] if len(found) == 1 else None


def names_in(contents: Contents, text: str) -> list[str]:
    """List the arrays that a selection such as `a[0:2],b` draws on."""
    if name := full_name(contents, text):
        return [name]
    parts = (part.rpartition("[")[0] or part for part in text.split(","))
    return [name for part in parts if (name := full_name(contents, part))]


def matrix(contents: Contents, text: str, role: str) -> Array:
    """Select an array as it is stored, or with time first if `text` picks or joins columns."""
    if name := full_name(contents, text):
        if name in contents.arrays and len(contents.arrays[name].shape) == 2:
            return contents.arrays[name]
        raise InputError(
            f"{listing(contents, [name])} is neither time × columns, nor split into the spikes' "
            f"trials; pass {flag(role)} with another array, or `none`"
        )
    if "," in text:
        parts = [matrix(contents, part, role).lengthwise() for part in text.split(",")]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{text} differ in length; give {flag(role)} matching arrays")
        return side_by_side(text, parts)
    if match := _COLUMNS.fullmatch(text.strip()):
        array = matrix(contents, match[1], role).lengthwise()
        first = int(match[2])
        end = int(match[3] or first + 1)
        if not first < end <= array.shape[1]:
            raise InputError(
                f"{match[1]} has columns 0 to {array.shape[1] - 1}; "
                f"give {flag(role)} a range within them, such as {match[1]}[0:1]"
            )
        return array.columns(range(first, end))
    if text in contents.unreadable:
        raise InputError(f"{text} is {contents.unreadable[text]}; save it again as plain numbers")
    raise InputError(
        f"no single array is named {text!r}; pass {flag(role)} with one of: {listing(contents)}"
    )


def vector(contents: Contents, text: str, role: str) -> Array:
    """Select samples × 1, whichever way it was stored."""
    array = matrix(contents, text, role).lengthwise()
    if array.shape[1] != 1:
        raise InputError(
            f"{text} has {array.shape[1]} columns; give {flag(role)} one, such as {text}[0]"
        )
    return array


def listing(contents: Contents, names: Iterable[str] | None = None) -> str:
    """List names with their shapes; by default, all that is more than one number."""
    if names is None:
        names = [name for name in contents.names() if contents.scalar(name) is None]
        names = [name for name in names if _size(contents, name)] + [*contents.unreadable]
    shown = [_with_shape(contents, name) for name in names]
    more = f" and {len(shown) - _MAX_LISTED} more" if len(shown) > _MAX_LISTED else ""
    return ", ".join(shown[:_MAX_LISTED]) + more or "nothing numeric"


def _size(contents: Contents, name: str) -> int:
    return contents.arrays[name].size if name in contents.arrays else 1


def _with_shape(contents: Contents, name: str) -> str:
    if name in contents.arrays:
        return f"{name} ({' × '.join(map(str, contents.arrays[name].shape))})"
    if name in contents.lists:
        return f"{name} ({len(contents.lists[name])} arrays)"
    if name in contents.grids:
        return f"{name} ({len(contents.grids[name])} × {len(contents.grids[name][0])} arrays)"
    return f"{name} ({contents.unreadable[name]})" if name in contents.unreadable else name
