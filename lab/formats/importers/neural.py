"""Telling which of a file's arrays holds the spikes, and whether as counts, rates or times.

Where none does, voltage or power may stand in their place.
"""

from dataclasses import replace

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress
from .arrays import Array
from .binned import read_binned
from .contents import Contents
from .events import find_events, read_events
from .hints import Hints
from .timeline import Spikes
from .trials import join_trials

NEURAL = ("counts", "rates", "spike_times")


def find_spikes(contents: Contents, hints: Hints, progress: Progress) -> tuple[Contents, Spikes]:
    """The contents come back changed if trials had to be joined."""
    role, name = _choose(contents, hints)
    if role == "voltage":
        from .voltage import array_stream, read_voltage  # only these need the front end

        return contents, read_voltage(
            array_stream(contents, name, hints), {role: name}, hints, progress
        )
    if role == "spike_times":
        return contents, read_events(*find_events(contents, name, hints), hints, progress)
    if name in contents.lists:
        contents, hints = join_trials(contents, name, hints), replace(hints, time_axis=None)
    return contents, read_binned(contents, role, name, hints, progress)


def _choose(contents: Contents, hints: Hints) -> tuple[str, str]:
    for role in ("voltage", *reversed(NEURAL)):
        if (name := getattr(hints, role)) not in (None, "none"):
            return role, contents.resolve(name) or name
    if hints.counts != "none" and (name := _times_of_event_rows(contents, hints)):
        return "spike_times", name
    found = _named_like_neural(contents, hints)
    if ("counts", "counts") in found:
        return "counts", "counts"
    found = [pair for pair in found if pair[0] != "rates"] or found
    if len(found) != 1:
        cause = "several arrays could be" if found else "no array is named like"
        listing = contents.listing([name for _, name in found] or None)
        raise InputError(
            f"{cause} the spikes; pass --counts, --rates, --spike-times, --power or --voltage "
            f"with one of: {listing}"
        )
    role, name = found[0]
    if (
        role in NEURAL
        and name in contents.lists
        and all(min(item.shape) <= 1 for item in contents.lists[name])
    ):
        return "spike_times", name  # a vector for each channel, whatever it is called
    return role, name


def _named_like_neural(contents: Contents, hints: Hints) -> list[tuple[str, str]]:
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


def _times_of_event_rows(contents: Contents, hints: Hints) -> str | None:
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
