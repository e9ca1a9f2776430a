"""XDF files, as LabRecorder saves LSL streams: binned counts, or one row for each spike."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import require_extra
from spikeloop.core.files import open_input
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.core.native import Ints
from ...options import ImportOptions
from .arrays import in_memory
from .clocks import NANOSECONDS, SECONDS
from .contents import Contents, key
from .events import Events, event_table
from .guards import check_loadable, quietly, refusing_damage
from .hints import Missing
from .notes import warn
from .regular_stamps import evened
from .stamps import verdict_on
from .xdf_chunks import is_damaged, mended

_LATEST_S = 3.9e9  # a later stamp is wild, and would overflow as ns
_SAME = "name", "type", "channel_count", "channel_format", "nominal_srate"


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
    require_extra("files", "reading XDF", "pyxdf")
    import pyxdf

    check_loadable("it", path.stat().st_size, "record the spike and behaviour streams alone")
    contents = Contents()
    with refusing_damage("XDF file"), quietly(), open_input(path) as file:
        if file.read(4) != b"XDF:":
            raise ValueError("no XDF header")
        data, skipped = path.read_bytes(), 0
        if is_damaged(data):
            data, skipped = mended(data)
        with _complaints() as damage:
            loaded = pyxdf.load_xdf(io.BytesIO(data), dejitter_timestamps=False)[0]
        del data
        if places := skipped + len(damage):
            contents.notes["damage"] = f"parts of the XDF file were skipped, in {places} places"
        streams = [_add(contents, stream, loaded) for stream in _without_twins(loaded)]
    return contents, streams


@contextmanager
def _complaints() -> Iterator[list[object]]:
    """pyxdf skips what is damaged, and tells only its log. This takes that log's errors."""
    errors: list[object] = []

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


def _field(stream: dict[str, Any], name: str) -> str:
    return str((stream["info"].get(name) or [""])[0] or "")


def _without_twins(streams: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An outlet that was restarted is listed again. Parts that follow each other are joined."""
    kept: list[dict[str, Any]] = []
    for stream in sorted(streams, key=lambda each: each["time_stamps"][:1].tolist() or [math.inf]):
        times, values = stream["time_stamps"], stream["time_series"]
        twin = next(
            (k for k in kept if all(_field(k, f) == _field(stream, f) for f in _SAME)), None
        )
        if twin and not len(times):
            continue
        if twin and isinstance(values, np.ndarray) and times[0] > twin["time_stamps"][-1]:
            twin["time_stamps"] = np.append(twin["time_stamps"], times)
            twin["time_series"] = np.vstack([twin["time_series"], values])
        else:
            kept.append(stream)
    order = [id(stream) for stream in streams]
    return sorted(kept, key=lambda each: (not len(each["time_stamps"]), order.index(id(each))))


def _add(contents: Contents, stream: dict[str, Any], others: list[dict[str, Any]]) -> Stream:
    info, times, values = stream["info"], stream["time_stamps"], stream["time_series"]
    name, kind = _field(stream, "name"), _field(stream, "type")
    if name in contents.arrays or name in contents.unreadable:
        name += f"#{info['stream_id']}"
    rate_hz, width = float(info["nominal_srate"][0]), int(info["channel_count"][0])
    is_text = info["channel_format"][0] == "string"
    if is_text or not len(times):
        contents.unreadable[name] = "text" if is_text else "empty"
    else:
        notes: dict[str, Any] = {}
        t_ns = SECONDS.to_ns(np.clip(np.nan_to_num(times), -_LATEST_S, _LATEST_S))
        if 0 < rate_hz < math.inf:
            t_ns = evened(name, t_ns, rate_hz, notes)
        else:
            t_ns, values = _in_order(t_ns, values, notes)
        if not stream["clock_times"] and not _all_on_one_machine(others):
            warn(
                notes,
                f"the clock of {name} could not be synchronised, since no offset was measured "
                "for it; check `info --plot`, and correct any lag with --behavior-offset-s",
            )
        timed = replace(in_memory(values), time_axis=0, clock=in_memory(t_ns), is_live=True)
        contents.arrays[name] = replace(timed, notes=notes)
    pace = f"{rate_hz:g} Hz" if rate_hz else "irregular"
    summary = f"{name!r} ({kind}, {len(times)} × {width}{' text' * is_text}, {pace})"
    return Stream(name, kind, rate_hz, summary)


def _all_on_one_machine(streams: list[dict[str, Any]]) -> bool:
    hosts = {_field(stream, "hostname") for stream in streams}
    measured = any(stream["clock_times"] for stream in streams)
    return len(streams) == 1 or (len(hosts) == 1 and "" not in hosts and not measured)


def _in_order(t_ns: Ints, values: Any, notes: dict[str, Any]) -> tuple[Ints, Any]:
    """Irregular samples by time, without the wild ones."""
    verdict = verdict_on(in_memory(t_ns))
    sound = np.flatnonzero(verdict.placed(0, t_ns)[1])
    order = sound[np.argsort(t_ns[sound], kind="stable")]
    counts = {"wild_samples": verdict.wild_rows, "steps_back": verdict.resets}
    notes |= {name: count for name, count in counts.items() if count}
    return t_ns[order], values[order]


def choose_stream(contents: Contents, streams: list[Stream], hints: ImportOptions) -> ImportOptions:
    """The hints with the neural stream filled in, and its nominal bin width."""
    if not (hints.counts or hints.rates or hints.spike_times):
        found = [stream for stream in streams if stream.role and stream.name in contents.arrays]
        if len(found) != 1:
            cause = "several of its streams are" if found else "none of its streams is"
            held = ", ".join(stream.summary for stream in streams) or "no streams"
            raise Missing(
                f"{cause} marked as spikes; it holds {held}; pass --counts, --rates or "
                "--spike-times with the name of the stream that has them",
                **({str(found[0].role): found[0].name} if found else {}),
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


def event_stream(contents: Contents, hints: ImportOptions) -> tuple[Events, dict[str, Any]]:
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
