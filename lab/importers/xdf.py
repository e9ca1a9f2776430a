"""XDF files, as LabRecorder saves LSL streams: binned counts, or one row for each spike."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ...protocol.files import open_input
from ...protocol.limits import bin_ns_from_ms
from .arrays import in_memory
from .clocks import NANOSECONDS, SECONDS
from .contents import Contents, key
from .events import Events, event_table
from .guards import check_loadable, needing_extra, quietly, refusing_damage
from .hints import Hints


@dataclass(frozen=True)
class Stream:
    name: str
    kind: str
    rate_hz: float
    summary: str

    @property
    def role(self) -> str | None:
        """What its name and type say it holds."""
        words = f"{key(self.name)} {key(self.kind)}"
        if not any(word in words for word in ("spik", "count", "crossing")) or "counter" in words:
            return None
        return "rates" if "rate" in words else "counts" if self.rate_hz else "spike_times"


def load_xdf(path: Path) -> tuple[Contents, list[Stream]]:
    with needing_extra("reading XDF"):
        import pyxdf

    check_loadable("it", path.stat().st_size, "record the spike and behaviour streams alone")
    logging.getLogger("pyxdf").setLevel(logging.ERROR)  # it still reports damage that it skips
    contents, streams = Contents(), []
    with refusing_damage("XDF file"), quietly(), open_input(path) as file:
        if file.read(4) != b"XDF:":
            raise ValueError("no XDF header")
        for stream in pyxdf.load_xdf(path)[0]:
            streams.append(_add(contents, stream))
    return contents, streams


def _add(contents: Contents, stream: dict[str, Any]) -> Stream:
    info, times, values = stream["info"], stream["time_stamps"], stream["time_series"]
    name, kind = (str((info.get(field) or [""])[0] or "") for field in ("name", "type"))
    if name in contents.arrays or name in contents.unreadable:
        name += f"#{info['stream_id']}"
    rate_hz, width = float(info["nominal_srate"][0]), int(info["channel_count"][0])
    is_text = info["channel_format"][0] == "string"
    if is_text or not len(times):
        contents.unreadable[name] = "text" if is_text else "empty"
    else:
        order = np.argsort(times, kind="stable") if not rate_hz else slice(None)
        clock = in_memory(SECONDS.to_ns(times[order]))
        contents.arrays[name] = replace(in_memory(values[order]), time_axis=0, clock=clock)
    pace = f"{rate_hz:g} Hz" if rate_hz else "irregular"
    summary = f"{name!r} ({kind}, {len(times)} × {width}{' text' * is_text}, {pace})"
    return Stream(name, kind, rate_hz, summary)


def choose_stream(contents: Contents, streams: list[Stream], hints: Hints) -> Hints:
    """The hints with the neural stream filled in, and its nominal bin width."""
    if not (hints.counts or hints.rates or hints.spike_times):
        found = [stream for stream in streams if stream.role and stream.name in contents.arrays]
        # Rates that drive a simulator are recorded beside the spikes that it makes.
        found = [stream for stream in found if stream.role != "rates"]
        if len(found) != 1:
            cause = "several of its streams are" if found else "none of its streams is"
            held = ", ".join(stream.summary for stream in streams) or "no streams"
            raise InputError(
                f"{cause} marked as spikes; it holds {held}; pass --counts, --rates or "
                "--spike-times with the name of the stream that has them"
            )
        chosen: dict[str, Any] = {str(found[0].role): found[0].name}
        hints = replace(hints, **chosen)
    text = hints.counts or hints.rates or ""
    binned = contents.resolve(text) or contents.resolve(text.rpartition("[")[0])
    rate_hz = next((stream.rate_hz for stream in streams if stream.name == binned), 0)
    if binned is None or not rate_hz:
        return hints
    array, bin_ns = contents.arrays[binned], bin_ns_from_ms(1000 / rate_hz)
    # Counts are stamped when their bin ends, which is also how the LSL driver takes them.
    starts = array.clock.map(lambda t_ns: t_ns - bin_ns) if array.clock is not None else None
    contents.arrays[binned] = replace(array, clock=starts)
    return replace(hints, bin_ms=hints.bin_ms or 1000 / rate_hz)


def event_stream(contents: Contents, hints: Hints) -> tuple[Events, dict[str, Any]]:
    name = str(hints.spike_times)
    array = contents.matrix(name, "spike_times")
    columns = {"channel_column": hints.channel_column or "0", "unit_column": hints.unit_column}
    assert array.clock is not None
    vectors = {"spike_times": array.clock}
    for role, column in columns.items():
        if column is not None:
            vectors[role] = contents.vector(f"{name}[{column}]", role)
    read_as = {role: column for role, column in columns.items() if column}
    return event_table(name, vectors, NANOSECONDS), {"spike_times": name, **read_as}
