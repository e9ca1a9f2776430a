"""Telling which of a file's arrays holds the spikes, and whether as counts, rates or times.

Where none does, voltage or power may stand in their place.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from spikeloop.core.progress import Progress
from spikeloop.protocol.names import POWER
from ...options import ImportOptions
from .arrays import Array
from .binned import read_binned
from .contents import USUAL_NAMES, Contents, key
from .events import find_events, read_events
from .guessing import Found, count_vectors, event_columns, neural_by_content
from .hints import Missing
from .timeline import Spikes
from .trial_blocks import movements_by_trial, split_blocks
from .trial_times import read_trials, spikes_by_trial, table_by_trial
from .trials import join_trials

NEURAL = ("counts", "rates", "spike_times")

_DWARFED = 20  # an array this many times smaller than another is no rival
_AREA = re.compile(r"[ms]1|pm[dv]|sma|ppc|aip|f5|area|array|medial|lateral|left|right")


def find_spikes(
    contents: Contents,
    hints: ImportOptions,
    progress: Progress,
    behavior_file: Callable[[], Contents] | None = None,
) -> tuple[Contents, ImportOptions, Spikes]:
    """Where trials had to be joined, the contents and the hints come back changed.

    `behavior_file` is opened only then, since its trials have to be joined with these.
    """
    role, name, hints = _choose(contents, hints)
    if role == "voltage":
        from .voltage import array_stream, read_voltage  # only these need the front end

        stream = array_stream(contents, name, hints)
        return contents, hints, read_voltage(stream, {role: name}, hints, progress)
    first = next(iter(parts := contents.names_in(name)), name)
    if role == "spike_times":
        contents = movements_by_trial(contents)
        if not (trials := spikes_by_trial(contents, name, hints)):
            hints.refuse("spike times that are not split by trial", "axes")
            spikes = read_events(*find_events(contents, name, hints), hints, progress)
            contents.taken |= {*parts}
            return contents, hints, spikes
        if behavior_file:
            other, hints = behavior_file(), replace(hints, behavior=None)
            other = (
                movements_by_trial(other)
                if trials.labels is None
                else table_by_trial(other, trials.labels, hints)
            )
            contents = _merged(contents, other)
        columns = contents.named_like("channel_column") + contents.named_like("unit_column")
        contents.taken |= {*parts, *columns, *contents.names_in(hints.channel_column or "")}
        return read_trials(contents, trials, hints, progress)
    is_block = first in contents.arrays and len(contents.arrays[first].shape) == 3
    if behavior_file and (is_block or first in contents.lists):
        other = behavior_file()
        if other.lists or any(len(array.shape) == 3 for array in other.arrays.values()):
            contents, hints = _merged(contents, other), replace(hints, behavior=None)
    if is_block:
        hints.refuse("an array of three axes, which takes --axes", "time_axis")
        contents, hints = split_blocks(contents, first, hints), replace(hints, time_axis=0)
    else:
        hints.refuse("an array of two axes, which takes --time-axis", "axes")
    if first in contents.lists:
        contents, hints = join_trials(contents, first, hints), replace(hints, time_axis=None)
    contents.taken |= {part for part in parts if "[" not in name or part == name}
    return contents, hints, read_binned(contents, role, name, hints, progress)


def _merged(contents: Contents, other: Contents) -> Contents:
    arrays, lists = other.arrays | contents.arrays, other.lists | contents.lists
    return replace(contents, arrays=arrays, lists=lists, texts=other.texts | contents.texts)


def _choose(contents: Contents, hints: ImportOptions) -> tuple[str, str, ImportOptions]:
    for role in ("voltage", *reversed(NEURAL)):
        if (name := getattr(hints, role)) not in (None, "none"):
            return role, contents.resolve(name) or name, hints
    if hints.counts != "none" and (name := _times_of_event_rows(contents, hints)):
        return "spike_times", name, hints
    found = _named_like_neural(contents, hints)
    if ("counts", "counts") in found and not _holds_times(contents, "counts"):
        return "counts", "counts", hints
    found = [pair for pair in found if pair[1] not in contents.nested] or found
    found = [pair for pair in found if pair[0] != "rates"] or found
    if len(found) == 1:
        role, name = found[0]
        if role in NEURAL and _holds_times(contents, name):
            role = "spike_times"  # whatever it is called
        elif role == "counts" and [each.role for each in _judged(contents, name)] == ["rates"]:
            role = "rates"
        return role, name, hints
    judged = [] if hints.counts == "none" else neural_by_content(contents)
    judged = [each for each in judged if not found or each.name in {n for _, n in found}]
    spikes = [each for each in judged if each.role != POWER]
    spikes = [each for each in spikes if _DWARFED * each.size > spikes[0].size]
    if len(spikes) == 1 or _are_areas(spikes):
        names = [name for name in contents.names() if name in {each.name for each in spikes}]
        contents.notes["spikes_found_by"] = "their content"
        return spikes[0].role, ",".join(names), hints
    if not judged and not found and (vectors := count_vectors(contents)):
        contents.notes["spikes_found_by"] = "their content"
        return "counts", vectors, hints
    if not judged and not found and (columns := event_columns(contents)):
        contents.notes["spikes_found_by"] = "their content"
        return "spike_times", columns["spike_times"], replace(hints, **columns)
    likely = [each[:2] for each in spikes or judged] or found
    cause = "several arrays could be" if found or spikes else "no array is named like"
    listing = contents.listing([name for _, name in found or likely * bool(spikes)] or None)
    raise Missing(
        f"{cause} the spikes; pass --counts, --rates, --spike-times, --power or --voltage "
        f"with one of: {listing}",
        **dict(likely[:1]),
    )


def _judged(contents: Contents, name: str) -> list[Found]:
    if name in contents.lists:
        return neural_by_content(Contents(lists={name: contents.lists[name]}))
    return neural_by_content(Contents({name: contents.arrays[name]}))


def _holds_times(contents: Contents, name: str) -> bool:
    """A vector for each channel, or for each channel and trial."""
    items = contents.lists.get(name, ())
    return name in contents.nested or (bool(items) and all(min(i.shape) <= 1 for i in items))


def _are_areas(found: list[Found]) -> bool:
    """Arrays of one recording: each named like spikes after its area, and with the same bins."""
    endings = tuple(word for role in NEURAL for word in USUAL_NAMES[role] if len(word) > 2)
    names = [key(each.name) for each in found]
    return (
        len(found) > 1
        and len({(each.role, each.name.rpartition(".")[0], each.rows) for each in found}) == 1
        and all(name.endswith(endings) or name.startswith(endings) for name in names)
        and all(_AREA.search(name) for name in names)
    )


def _named_like_neural(contents: Contents, hints: ImportOptions) -> list[tuple[str, str]]:
    """Spikes if there are any; else the power that was asked for, voltage, or power."""

    def like(*roles: str) -> list[tuple[str, str]]:
        return [(role, name) for role in roles for name in contents.named_like(role)]

    spikes = [] if hints.counts == "none" else like(*NEURAL)
    if hints.power and hints.power != "none":
        power = contents.resolve(hints.power) or hints.power
        return [pair for pair in spikes if pair[0] != "rates" and pair[1] != power] or [
            ("power", power)
        ]
    # A lone number named like a rate is the sampling rate.
    spikes = [pair for pair in spikes if pair[0] != "rates" or contents.scalar(pair[1]) is None]
    return spikes or like("voltage") or like("power")


def _times_of_event_rows(contents: Contents, hints: ImportOptions) -> str | None:
    """The times beside a column of channels, unless a matrix of counts is there too."""

    def arrays_like(*roles: str) -> dict[str, Array]:
        names = (name for role in roles for name in contents.named_like(role))
        return {name: contents.arrays[name] for name in names if name in contents.arrays}

    if any(min(array.shape) > 1 for array in arrays_like("counts", "rates").values()):
        return None
    rows = {array.size for array in arrays_like("channel_column", "unit_column").values()}
    if hints.channel_column and hints.channel_column != "none":
        rows = {contents.matrix(hints.channel_column, "channel_column").size}
    times = arrays_like("spike_times") or arrays_like("time")
    fitting = [name for name, array in times.items() if array.size in rows]
    return fitting[0] if len(fitting) == 1 else None
