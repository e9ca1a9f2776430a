"""XDF files, as LabRecorder saves LSL streams: binned counts, or one row for each spike."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Ints
from .arrays import in_memory
from .clocks import NANOSECONDS, SECONDS
from .contents import Contents, key
from .events import Events, event_table
from .guards import check_loadable, needing_extra, quietly, refusing_damage
from .hints import Hints

_SHORTEST_DROPOUT_NS = 5 * MS


@dataclass(frozen=True)
class Stream:
    name: str
    kind: str
    rate_hz: float
    summary: str

    @property
    def role(self) -> str | None:
        """The form of spikes that its name and type say it holds."""
        words = f"{key(self.name)} {key(self.kind)}"
        if not any(word in words for word in ("spik", "count", "crossing")) or "counter" in words:
            return None
        if "rate" in words:  # a simulator's input, recorded beside the spikes that it makes
            return None
        return "counts" if self.rate_hz else "spike_times"


def load_xdf(path: Path) -> tuple[Contents, list[Stream]]:
    with needing_extra("reading XDF"):
        import pyxdf

    check_loadable("it", path.stat().st_size, "record the spike and behaviour streams alone")
    with refusing_damage("XDF file"), quietly(), open_input(path) as file, _complaints() as damage:
        if file.read(4) != b"XDF:":
            raise ValueError("no XDF header")
        contents, loaded = Contents(), pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
        streams = [_add(contents, stream) for stream in loaded]
    if damage:
        contents.notes["damage"] = f"parts of the XDF file were skipped, in {len(damage)} places"
    return contents, streams


@contextmanager
def _complaints() -> Iterator[list[logging.LogRecord]]:
    """pyxdf skips what is damaged, and tells only its log. This takes that log's errors."""
    errors: list[logging.LogRecord] = []

    def take(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(take)
    try:
        yield errors
    finally:
        logger.removeFilter(take)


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
        t_ns = SECONDS.to_ns(times)
        if rate_hz:
            t_ns = _evened(t_ns, rate_hz)
        else:
            order = np.argsort(t_ns, kind="stable")
            t_ns, values = t_ns[order], values[order]
        contents.arrays[name] = replace(in_memory(values), time_axis=0, clock=in_memory(t_ns))
    pace = f"{rate_hz:g} Hz" if rate_hz else "irregular"
    summary = f"{name!r} ({kind}, {len(times)} × {width}{' text' * is_text}, {pace})"
    return Stream(name, kind, rate_hz, summary)


def _evened(t_ns: Ints, rate_hz: float) -> Ints:
    """A regular stream's stamps without their jitter: a straight line between dropouts.

    pyxdf's own version draws its line across any dropout of less than 500 samples, which moves
    the samples around it by seconds.
    """
    evened = t_ns.copy()
    for first, end in pairwise([*_run_starts(t_ns, rate_hz), len(t_ns)]):
        if end - first > 2:
            rows, since_ns = np.arange(end - first), t_ns[first:end] - t_ns[first]
            line_ns = np.polyval(np.polyfit(rows, since_ns, 1), rows)
            evened[first:end] = t_ns[first] + np.rint(line_ns).astype(np.int64)
    return evened


def _run_starts(t_ns: Ints, rate_hz: float) -> list[int]:
    """Stamps that were only held up soon catch up again. After a dropout they stay late."""
    period_ns, window = SECOND / rate_hz, max(round(rate_hz), 10)
    least_ns = max(period_ns / 2, _SHORTEST_DROPOUT_NS)
    lag_ns = t_ns - t_ns[0] - np.arange(len(t_ns)) * period_ns
    steps_ns, starts = np.diff(t_ns, prepend=t_ns[0]), [0]
    resets = steps_ns < -SECOND
    for row in np.flatnonzero(resets | (steps_ns > period_ns + least_ns)).tolist():
        ahead = lag_ns[row : row + window + round(abs(steps_ns[row]) / period_ns)]
        stays_late = ahead.min() - lag_ns[max(starts[-1], row - window) : row].min() > least_ns
        if resets[row] or stays_late:
            starts.append(row)
    # A burst that was cut off before it caught up belongs to the run before it.
    return [
        first
        for first, end in pairwise([*starts, len(t_ns)])
        if not first or t_ns[end - 1] - t_ns[first] >= (end - 1 - first) * period_ns / 2
    ]


def choose_stream(contents: Contents, streams: list[Stream], hints: Hints) -> Hints:
    """The hints with the neural stream filled in, and its nominal bin width."""
    if not (hints.counts or hints.rates or hints.spike_times):
        found = [stream for stream in streams if stream.role and stream.name in contents.arrays]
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
