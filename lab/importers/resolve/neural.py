"""Deciding which of a file's arrays is the neural data, and planning voltage and power."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_BIN_MS, MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.names import POWER
from spikeloop.protocol.signals import UV_PER, Voltage
from spikeloop.protocol.thresholds import ThresholdMethod
from ...options import ImportOptions, flag
from ..contents import RATE_NAMES, Array, Contents, SortedSpikes, VoltageStream, key, unit_in
from ..limits import check_channels
from ..plan import Bins, RawVoltage, Report, Signal, SpikeTimes
from . import search
from .content import is_whole, sample, usual_step
from .names import USUAL_NAMES, full_name, listing, matrix, named_like, parent_of

SPIKES = ("spike_times", "rates", "counts")
FOR_BINS = ("time", "valid")
FOR_EVENT_ROWS = ("channel_column", "unit_column", "first_channel")
FOR_VOLTAGE = ("voltage", "rate_hz", "uv_per_unit", "thresholds", *ThresholdMethod.model_fields)
NO_SPIKES_REMEDY = "import a recording that has some, or the .ns5 or .ns6 file of its voltage"

_DWARFED = 20  # an array this many times smaller than another is no rival
_AREA = re.compile(r"[ms]1|pm[dv]|sma|ppc|aip|f5|area|array|medial|lateral|left|right")
_USUAL_NOISE_UV = 1, 200  # of an electrode, from one sample to the next

Choice = tuple[str, str, ImportOptions]  # the role, the array, and the options that go with it


def choose_neural(contents: Contents, options: ImportOptions, report: Report) -> Choice:
    """Choose the spikes. Where there are none, voltage or power may stand in their place."""
    if isinstance(contents.neural, VoltageStream):
        return "voltage", "", options
    if isinstance(contents.neural, SortedSpikes):
        return "spike_times", "", options
    if contents.neural is not None and not (options.counts or options.rates or options.voltage):
        if options.spike_times not in (None, "units"):
            raise InputError("its spike times are those of its Units table; drop --spike-times")
        report.decide("spike_times", "units", "file")
        return "spike_times", "", options
    for role in ("voltage", *SPIKES):
        if (given := getattr(options, role)) not in (None, "none"):
            report.decide(role, name := full_name(contents, given) or given, "option")
            return role, name, options
    if contents.streams is not None:
        return *_choose_stream(contents, contents.streams, report), options
    named = _named_like_neural(contents, options)
    if len(named) == 1:
        ((name, role),) = named.items()
        report.decide(role, name, "option" if role == POWER and options.power else "name")
        return role, name, options
    return _choose_by_content(contents, named, options, report)


def _choose_stream(
    contents: Contents, streams: dict[str, tuple[str, str]], report: Report
) -> tuple[str, str]:
    """Choose the LSL stream whose name or type says that it holds spikes."""
    words = {name: f"{key(name)} {key(kind)}" for name, (kind, _) in streams.items()}
    # Rates are a simulator's input, recorded beside the spikes that it makes.
    marked = [n for n in contents.arrays if re.search("spik|count|crossing", words[n])]
    marked = [name for name in marked if not re.search("counter|rate", words[name])]
    held = ", ".join(summary for _, summary in streams.values()) or "no streams"
    text = (
        f"{'several of its streams are' if marked else 'none of its streams is'} marked as spikes; "
        f"it holds {held}; pass --counts, --rates or --spike-times with the stream that has them"
    )
    if not marked:
        raise InputError(text)
    role = "counts" if contents.arrays[marked[0]].rate_hz else "spike_times"
    if len(marked) > 1:
        report.ask(text, **{role: "STREAM"})
    report.decide(role, marked[0], "name")
    return role, marked[0]


def _named_like_neural(contents: Contents, options: ImportOptions) -> dict[str, str]:
    """Give the role of each array that is named like spikes; or else like voltage, or power."""

    def like(*roles: str) -> dict[str, str]:
        named = {name: role for role in roles for name in named_like(contents, role)}
        # A lone number named like a rate is the sampling rate.
        return {name: role for name, role in named.items() if contents.scalar(name) is None}

    power = full_name(contents, options.power or "") or options.power
    found = {} if options.counts == "none" else like(*SPIKES)
    if options.counts != "none" and (times := _times_of_event_rows(contents, found, options)):
        return {times: "spike_times"}
    if power and power != "none":
        return {n: r for n, r in found.items() if r != "rates" and n != power} or {power: POWER}
    found |= {name: "spike_times" for name in found if _holds_vectors(contents, name)}
    if found.get("counts") == "counts":
        return {"counts": "counts"}
    found = {name: role for name, role in found.items() if name not in contents.grids} or found
    found = {name: role for name, role in found.items() if role != "rates"} or found
    return found or like("voltage") or like(POWER)


def _holds_vectors(contents: Contents, name: str) -> bool:
    items = contents.lists.get(name)
    return name in contents.grids or bool(items and all(item.is_vector for item in items))


def _times_of_event_rows(
    contents: Contents, named: dict[str, str], options: ImportOptions
) -> str | None:
    """Find the times beside a column of channels, unless a matrix of counts is there too."""

    def arrays_like(*roles: str) -> dict[str, Array]:
        names = (name for role in roles for name in named_like(contents, role))
        return {name: contents.arrays[name] for name in names if name in contents.arrays}

    binned = (name for name, role in named.items() if role != "spike_times")
    if any(name in contents.arrays and not contents.arrays[name].is_vector for name in binned):
        return None
    rows = {array.size for array in arrays_like("channel_column", "unit_column").values()}
    if options.channel_column not in (None, "none") and not contents.lists:
        rows = {matrix(contents, str(options.channel_column), "channel_column").size}
    times = arrays_like("spike_times") or arrays_like("time")
    fitting = [name for name, array in times.items() if array.size in rows]
    return fitting[0] if len(fitting) == 1 else None


def _choose_by_content(
    contents: Contents, named: dict[str, str], options: ImportOptions, report: Report
) -> Choice:
    """Take what looks like spikes, if nothing else does and its shape fits the rest of the file."""
    searched = [] if options.counts == "none" else [*named] or contents.names()
    wide = search.neural_candidates(contents, searched)
    spikes = [each for each in wide if each.role != POWER]
    spikes = [each for each in spikes if _DWARFED * each.size > spikes[0].size]
    is_sure = True
    if len(spikes) == 1 or _are_areas(spikes):
        role = spikes[0].role
        name = ",".join(name for name in contents.names() if name in {s.name for s in spikes})
        is_sure = bool(named) or role == "spike_times" or _fits_the_rest(contents, spikes[0])
    elif wide or named:
        rivals = {each.name: each.role for each in spikes} or named
        name, role = next(iter(rivals.items())) if rivals else (wide[0].name, POWER)
        cause = "several arrays could be" if rivals else "no array is named like"
        answer = "ARRAY" if rivals or len(wide) > 1 else name
        report.ask(_which(cause, listing(contents, rivals or None)), **{role: answer})
    elif searched and (vectors := search.count_vectors(contents)):
        role = "counts"
        name = ",".join(vectors)
        stems = {match and match[0] for match in (re.match(r"\D*(?=\d)", n) for n in vectors)}
        is_sure = len(stems) == 1 and None not in stems  # as in sig1a and sig2b
    elif searched and len(columns := search.event_columns(contents)) == 1:
        role = "spike_times"
        name, channel_column = columns[0]
        options = replace(options, channel_column=channel_column)
    else:
        raise InputError(_which("no array is named like", listing(contents)))
    if not is_sure:
        text = f"only their content suggests that the spikes are {name[:200]}"
        report.ask(f"{text}; if they are, and nothing else is, pass {flag(role)}", **{role: name})
    report.decide(role, name, "content")
    return role, name, options


def _which(cause: str, arrays: str) -> str:
    flags = "--counts, --rates, --spike-times, --power or --voltage"
    return f"{cause} the spikes; pass {flags} with one of: {arrays}"


def _fits_the_rest(contents: Contents, found: search.Candidate) -> bool:
    """Tell whether it is the file's largest array, or another has as many rows or trials."""
    others = [array for name, array in contents.arrays.items() if name != found.name]
    lengths = {length for array in others for length in array.shape}
    lengths |= {len(items) for name, items in contents.lists.items() if name != found.name}
    return found.rows in lengths or all(array.size < found.size for array in others)


def _are_areas(found: list[search.Candidate]) -> bool:
    """Recognise arrays of one recording: named after their areas, with the same bins."""
    words = tuple(word for role in SPIKES for word in USUAL_NAMES[role] if len(word) > 2)
    names = [key(each.name) for each in found]
    return (
        len({(each.role, parent_of(each.name), each.rows) for each in found}) == 1
        and all(name.endswith(words) or name.startswith(words) for name in names)
        and all(_AREA.search(name) for name in names)
    )


def device_spikes(contents: Contents, spikes: SortedSpikes, options: ImportOptions) -> SortedSpikes:
    unused = "bin_ms", "time_axis", "time_unit", "power", "axes"
    options.refuse("a NEV file", *SPIKES, *FOR_EVENT_ROWS, *FOR_BINS, *FOR_VOLTAGE, *unused)
    if not spikes.events.rows and (options.behavior or options.position or options.velocity):
        raise InputError(f"{contents.notes['note']}; {NO_SPIKES_REMEDY}")
    channels = options.channels or spikes.channels
    if not channels:
        raise InputError("it lists no electrodes and holds no spikes; give another recording")
    check_channels(channels, "keep the electrodes with --channels")
    return spikes._replace(channels=channels)


def resolve_voltage(
    contents: Contents,
    name: str,
    stream: VoltageStream | None,
    options: ImportOptions,
    report: Report,
) -> RawVoltage:
    """Plan the voltage in the array `name`, or else the `stream` of an NSx file."""
    options.refuse("voltage", *SPIKES, *FOR_EVENT_ROWS, *FOR_BINS, "power", "time_unit")
    if options.thresholds:
        options.refuse("thresholds that bring their own settings", *ThresholdMethod.model_fields)
    if stream:
        options.refuse("an NSx file", "voltage", "rate_hz", "time_axis", "bin_ms")
    else:
        stream = _array_stream(contents, name, options, report)
    given = {setting: getattr(options, setting) for setting in ThresholdMethod.model_fields}
    given["band_hz"] = options.band_hz and list(options.band_hz)
    try:
        method = ThresholdMethod(**{n: value for n, value in given.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None
    channels = options.channels or stream.channels
    channels = channels if stream.ids else min(channels, stream.channels)
    stream = _with_channels(stream, channels, options.uv_per_unit)
    return RawVoltage(stream, method, options.thresholds)


def _with_channels(
    stream: VoltageStream, channels: int, uv_per_unit: float | None
) -> VoltageStream:
    """Keep the first channels, or add flat ones for the last electrodes, which were disabled."""
    more = max(channels - stream.channels, 0)

    def pieces() -> Iterator[Voltage]:
        for t_ns, values, scales in stream.pieces():
            scales = np.full(stream.channels, uv_per_unit or scales)
            values = np.pad(values, ((0, 0), (0, more))) if more else values[:, :channels]
            yield Voltage(t_ns, values, np.pad(scales, (0, more), "edge")[:channels])

    last = max(stream.ids, default=0)
    ids = [*stream.ids, *range(last + 1, last + 1 + more)][:channels]
    return stream._replace(channels=channels, pieces=pieces, ids=ids)


def _array_stream(
    contents: Contents, name: str, options: ImportOptions, report: Report
) -> VoltageStream:
    stored = matrix(contents, name, "voltage")
    array = stored.lengthwise() if options.time_axis is None else stored.along(options.time_axis)
    if not array.size:
        raise InputError(f"{name} is empty; pass --voltage with an array of samples × channels")
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    uv_per_unit = options.uv_per_unit or UV_PER.get((array.unit or unit_in(name)).lower())
    if not uv_per_unit:  # µV is the plain form's unit, but a converter's steps are whole numbers
        values = sample(array)
        noise = np.diff(values, axis=0).std(axis=0) if len(values) > 1 else np.zeros(1)
        noise = np.median(noise[noise > 0]) if (noise > 0).any() else 0
        if is_whole(values) or not _USUAL_NOISE_UV[0] <= noise <= _USUAL_NOISE_UV[1]:
            report.ask(
                f"it does not state the unit of {name}; pass --uv-per-unit: 1 for µV, 1e6 for "
                "volts, or 0.25 for a Cerebus's integers",
                uv_per_unit="UV",
            )
        report.decide("uv_per_unit", uv_per_unit := 1.0, "content")
    rate_hz = options.rate_hz or array.rate_hz or next(iter(stated_rates_hz(contents)), 0)
    if not 0 < rate_hz < SECOND:
        text = f"it does not state the rate of {name}; pass --rate-hz, such as 30000"
        report.ask(text, rate_hz="HZ")
        raise InputError(text)

    def time_of(rows: Ints) -> Ints:
        return array.start_ns + np.floor(rows * (SECOND / max(rate_hz, 1)) + 0.01).astype(np.int64)

    def pieces() -> Iterator[Voltage]:
        for first, piece in array.numbered():
            yield Voltage(time_of(first + np.arange(len(piece))), piece, uv_per_unit)

    return VoltageStream(array.shape[1], rate_hz, pieces, time_of(np.array([[0, len(array)]])))


def stated_rates_hz(contents: Contents) -> list[float]:
    """List the file's numbers that are named like a sampling rate."""
    named = (contents.scalar(name) for name in contents.arrays if key(name) in RATE_NAMES)
    return [rate_hz for rate_hz in named if rate_hz and 0 < rate_hz < np.inf]


def power_beside(
    contents: Contents,
    spikes: Bins | SpikeTimes | SortedSpikes,
    options: ImportOptions,
    report: Report,
) -> tuple[Signal | None, int]:
    """Find power, and its rows' width. An array that only has the name is left unless it fits."""
    if options.power == "none" or (isinstance(spikes, Bins) and spikes.role == POWER):
        return None, 0
    names = [n for n in named_like(contents, POWER) if n in contents.arrays]
    names = (
        [options.power]
        if options.power
        else [n for n in names if len(contents.arrays[n].shape) == 2]
    )
    channels = spikes.values.shape[1] if isinstance(spikes, Bins) else spikes.channels
    fitting: list[tuple[Signal, int]] = []
    for name in names:
        stored = matrix(contents, name, POWER)
        first = int(report.notes.get("time_axis", 0))
        turned = [stored.along(axis) for axis in (first, 1 - first)]
        if isinstance(spikes, Bins) and (
            alike := [t for t in turned if t.shape == spikes.values.shape]
        ):
            fitting.append((Signal(name, alike[0]), spikes.bin_ns))
        elif (clock := stored.times()) is not None and stored.shape[1] == channels:
            width_ns = int(round(usual_step(clock.head()[:, 0]), -3))
            if 0 < width_ns <= MAX_BIN_MS * MS:
                fitting.append((Signal(name, stored, clock), width_ns))
    if len(fitting) == 1:
        report.decide(POWER, fitting[0][0].name, "option" if options.power else "name")
        return fitting[0]
    if options.power:
        raise InputError(
            f"{listing(contents, names)} does not have the spikes' {channels} channels and their "
            "bins, or times of its own; correct it, or pass --counts none to take it alone"
        )
    return None, 0
