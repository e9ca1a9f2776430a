"""Spike times, as one list per channel or as rows of time and channel."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_BIN_MS, MAX_CHANNELS, MAX_COUNT, bin_ns_from_ms
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.signals import Crossings
from ...options import ImportOptions
from .arrays import Array, Piece
from .clocks import SECONDS, UNIT_CHOICES, TimeUnit, stated_unit
from .contents import Contents, unit_in
from .guards import check_channels, check_loadable
from .hints import FOR_EVENT_ROWS, Missing
from .notes import count_left_out
from .observation import Stated, timestamped
from .scratch import EventSorter
from .timeline import Spikes

# Mean rates at which times can only be seconds: in ms they would be impossibly high.
_PLAUSIBLE_HZ = (0.5, 500)
_BANK = 16  # arrays and amplifiers have a multiple of this many channels
NOISE_UNIT = 255

EventRows: TypeAlias = Callable[[], Iterable[tuple[Piece, Piece, Piece | None]]]


class Events(NamedTuple):
    """Each piece of `rows` has vectors with an element for each spike, and times in `unit`."""

    name: str
    rows: EventRows  # pieces of times, channel numbers and perhaps counts
    unit: TimeUnit | None = None
    channels: int | None = None  # set if the numbers are already indices into this many
    noise: int = 0  # spikes of the noise unit, which `rows` leaves out


def find_events(
    contents: Contents, name: str, hints: ImportOptions
) -> tuple[Events, dict[str, Any]]:
    read_as: dict[str, Any] = {"spike_times": name}
    if name in contents.lists and not hints.channel_column:
        return _per_channel(name, contents.lists[name]), read_as
    array = contents.matrix(name, "spike_times")
    column = contents.choose("channel_column", hints.channel_column)
    column = column or contents.choose("unit_column", None)
    if column is None or (min(array.shape) > 1 and not hints.channel_column):
        return _padded(contents, name, array, hints), read_as
    columns = {"spike_times": name, "channel_column": column}
    if hints.unit_column and hints.unit_column != "none":
        columns["unit_column"] = hints.unit_column
    weights, rates = (
        [
            other
            for other in contents.named_like(role)
            if other != name
            and other in contents.arrays
            and contents.arrays[other].size == array.size
        ]
        for role in ("counts", "rates")
    )
    if rates and not (weights or hints.spike_times):
        raise InputError(
            f"its rows hold {rates[0]}, not spikes; save the rates with a column for each channel"
        )
    if hints.counts or weights:
        columns["counts"] = hints.counts or weights[0]
        if hints.bin_ms is None:
            raise Missing(
                "its rows hold counts, so they are bins; import it with --bin-ms",
                bin_ms=_smallest_step_ms(array),
            )
    vectors = {role: contents.vector(text, role) for role, text in columns.items()}
    if len({len(vector) for vector in vectors.values()}) > 1:
        raise InputError(
            f"{contents.listing(columns.values())} differ in length; "
            "pass --channel-column with the channel of each spike"
        )
    return event_table(name, vectors), columns


def _smallest_step_ms(times: Array) -> float:
    steps = np.diff(np.unique(times.lengthwise().head()))
    step = float(np.nanmin(steps, initial=MAX_BIN_MS))
    return round(step if step >= 1 else 1000 * step, 3)


def event_table(name: str, vectors: dict[str, Array], unit: TimeUnit | None = None) -> Events:
    """`vectors` are spikes × 1, by role: `spike_times`, in `unit`, and `channel_column`.

    There may also be `counts` and a `unit_column`.
    """

    def rows() -> Iterator[tuple[Piece, Piece, Piece | None]]:
        for pieces in zip(*(vector.pieces() for vector in vectors.values()), strict=True):
            by_role = {role: piece[:, 0] for role, piece in zip(vectors, pieces, strict=True)}
            if "unit_column" in by_role:
                kept = by_role["unit_column"] != NOISE_UNIT
                by_role = {role: values[kept] for role, values in by_role.items()}
            yield by_role["spike_times"], by_role["channel_column"], by_role.get("counts")

    units = vectors["unit_column"].pieces() if "unit_column" in vectors else ()
    return Events(name, rows, unit, noise=sum(int((piece == NOISE_UNIT).sum()) for piece in units))


def _per_channel(name: str, trains: list[Any]) -> Events:
    if any(not isinstance(train, np.ndarray) or train.squeeze().ndim > 1 for train in trains):
        raise InputError(
            f"{name} holds matrices, not a vector of times for each channel; pass --counts {name} "
            "if they are trials"
        )

    def rows() -> Iterator[tuple[Piece, Piece, None]]:
        for channel, train in enumerate(trains):
            times = train[~np.isnan(train)]
            yield times, np.full(len(times), channel), None

    return Events(name, rows, channels=len(trains))


def _padded(contents: Contents, name: str, array: Array, hints: ImportOptions) -> Events:
    """A matrix with the times of one channel in each column, filled up with blanks."""
    array = array.lengthwise() if hints.time_axis is None else array.along(hints.time_axis)
    check_channels(array.shape[1], "check --time-axis")
    check_loadable(name, array.size * 8, "save it as rows of time and channel")
    values = np.concatenate([np.zeros((0, array.shape[1])), *array.pieces()])
    if array.shape[1] < 2 or not np.isnan(values[-1:]).any() or (np.diff(values, axis=0) < 0).any():
        raise InputError(
            f"nothing gives the channel of each spike in {name}; pass --spike-times and "
            f"--channel-column with a column each (NAME[0] is the first) of: {contents.listing()}"
        )
    return _per_channel(name, list(values.T))


def read_events(
    events: Events,
    read_as: dict[str, Any],
    hints: ImportOptions,
    progress: Progress,
    observed: Ints | None = None,
) -> Spikes:
    """Sorts them by time. `observed`, where the file states it, is intervals × 2 in ns."""
    hints.refuse(f"the spike times in {events.name}", "time")
    if events.unit:
        hints.refuse("a format that fixes its unit of time", "time_unit")
    if events.channels is not None:
        hints.refuse(f"{events.name}, which has a list of times for each channel", *FOR_EVENT_ROWS)
        check_channels(events.channels, "save fewer")
    survey = _survey(events, progress)
    first, channels = _numbering(events, survey, hints)
    unit = events.unit or stated_unit(events.name, hints.time_unit) or _guess_unit(events, survey)
    bin_ns = 0 if hints.bin_ms is None else bin_ns_from_ms(hints.bin_ms)
    if bin_ns and "counts" not in read_as:
        raise InputError("it holds spike times, not bins; drop --bin-ms here and give it to `fit`")
    sorter, done = EventSorter(), 0
    left_out = Counter(noise_unit=events.noise)
    for times, numbers, counts in events.rows():
        t_ns, channel = unit.to_ns(times), numbers.astype(np.int64) - first
        if counts is not None:  # to the bin's start, allowing for times saved with few digits
            t_ns = (t_ns + bin_ns // 100) // bin_ns * bin_ns
        rows = Crossings.of(t_ns, np.minimum(channel, MAX_CHANNELS), counts)
        sorter.add(rows.take((channel < channels) & (rows.counts > 0)))
        left_out["past_last_channel"] += int(rows.counts[channel >= channels].sum())
        done += len(times)
        progress("sort", done, survey.rows)
    read_as["time_unit"] = unit.name
    if events.channels is None:
        read_as["first_channel"] = first
    count_left_out(read_as, **left_out)
    if not sorter.rows:
        raise InputError(f"no spike of {events.name} is on those channels; check --channels")
    spikes = timestamped(sorter, channels, read_as, Stated(observed, observed is not None), bin_ns)
    spikes.time_unit = unit
    return spikes


class _Survey(NamedTuple):
    rows: int
    earliest: float
    latest: float
    lowest: int
    highest: int
    active: int  # channels with any spike
    whole_times: bool


def _survey(events: Events, progress: Progress) -> _Survey:
    rows, earliest, latest, whole = 0, np.inf, -np.inf, True
    seen = np.zeros(0, np.int64)
    for times, numbers, counts in events.rows():
        for what, values, sound in (
            ("time", times, np.isfinite(times)),
            ("channel number", numbers, _whole_up_to(numbers, 1 << 31)),
            ("count", counts, np.True_ if counts is None else _whole_up_to(counts, MAX_COUNT)),
        ):
            if values is not None and not sound.all():
                raise InputError(
                    f"spike {rows + sound.argmin() + 1} has {values[sound.argmin()]} as its "
                    f"{what}; correct it, or check --spike-times and --channel-column"
                )
        if len(times):
            earliest, latest = min(earliest, float(times.min())), max(latest, float(times.max()))
            whole = whole and bool((times == np.floor(times)).all())
            seen = np.union1d(seen, numbers.astype(np.int64))
            check_channels(len(seen) - 1, "check --channel-column")
        rows += len(times)
        progress("check", rows, 0)
    if not rows:
        raise InputError(f"{events.name} holds no spikes; give a recording that has some")
    return _Survey(rows, earliest, latest, int(seen[0]), int(seen[-1]), len(seen), whole)


def _whole_up_to(values: Piece, most: int) -> Any:
    return (values >= 0) & (values <= most) & (values == np.floor(values))


def _numbering(events: Events, survey: _Survey, hints: ImportOptions) -> tuple[int, int]:
    """The number of the first channel, and how many there are."""
    if events.channels is not None:
        return 0, hints.channels or events.channels
    first = hints.first_channel
    if first is None and survey.lowest == 0:
        first = 0
    elif first is None:
        check_channels(survey.highest, "check --channel-column, or pass --first-channel")
        full = survey.highest == hints.channels or not (hints.channels or survey.highest % _BANK)
        if not full:
            raise Missing(
                f"its channels run from {survey.lowest} to {survey.highest}, which may count from "
                "0 or from 1; pass --first-channel 0 or 1",
                first_channel=1,
            )
        first = 1
    if survey.lowest < first:
        raise InputError(f"it has a channel {survey.lowest}; pass --first-channel {survey.lowest}")
    channels = hints.channels or survey.highest - first + 1
    check_channels(channels, "check --channel-column, or keep the first ones with --channels")
    return first, channels


def _guess_unit(events: Events, survey: _Survey) -> TimeUnit:
    span = survey.latest - survey.earliest
    rate_hz = survey.rows / survey.active / span if span else 0
    plausible = _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]
    if plausible and not survey.whole_times and not unit_in(events.name):
        return SECONDS
    likely = "s" if rate_hz > 0.2 or not span else "ms" if rate_hz > 0.002 else "30000hz"
    raise Missing(
        f"{events.name} runs from {survey.earliest:g} to {survey.latest:g} in no known unit "
        f"({rate_hz:.3g} Hz per channel if s, {rate_hz * 1000:.3g} Hz if ms); "
        f"pass --time-unit with {UNIT_CHOICES}",
        time_unit=likely,
    )
