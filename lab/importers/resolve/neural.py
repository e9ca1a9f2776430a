"""Deciding which of a file's arrays is the neural data, and planning voltage and power."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import MAX_BIN_MS, MS, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.names import POWER
from spikeloop.protocol.signals import UV_PER, Voltage
from spikeloop.protocol.thresholds import ThresholdMethod
from ...options import flag
from ..contents import Contents, SortedSpikes, VoltageStream, key, unit_in
from ..limits import check_channels
from ..plan import Bins, PowerRows, RawVoltage, SpikeTimes
from . import search
from .content import is_whole, sample, usual_step
from .names import USUAL_NAMES, LabFile, parent_of
from .times import stated_rates_hz

SPIKES = ("spike_times", "rates", "counts")
FOR_BINS = ("time", "valid")
FOR_EVENT_ROWS = ("channel_column", "unit_column", "first_channel")
FOR_VOLTAGE = ("voltage", "rate_hz", "uv_per_unit", "thresholds", *ThresholdMethod.model_fields)
NO_SPIKES_REMEDY = "import a recording that has some, or the .ns5 or .ns6 file of its voltage"

_DWARFED = 20  # an array this many times smaller than another is no rival
_AREA = re.compile(r"[ms]1|pm[dv]|sma|ppc|aip|f5|area|array|medial|lateral|left|right")
_USUAL_NOISE_UV = 1, 200  # of an electrode, from one sample to the next


def choose_neural(file: LabFile) -> tuple[str, str]:
    """Choose a role and its array: spikes, voltage or power. The format's own has no name."""
    options = file.options
    if isinstance(file.contents.neural, VoltageStream):
        return "voltage", ""
    if isinstance(file.contents.neural, SortedSpikes):
        return "spike_times", ""
    if file.contents.neural is not None and not (
        options.counts or options.rates or options.voltage
    ):
        if options.spike_times not in (None, "units"):
            raise InputError("its spike times are those of its Units table; drop --spike-times")
        file.decide("spike_times", "units", "file")
        return "spike_times", ""
    named = next(({name: r} for r in ("voltage", *SPIKES) if (name := file.given(r))), None)
    if not named and file.contents.streams is not None:
        named = _marked_stream(file, file.contents.streams)
    named = named or _named_like_neural(file)
    if len(named) != 1:
        return _choose_by_content(file, named)
    ((name, role),) = named.items()
    file.decide(role, name)
    return role, name


def _marked_stream(file: LabFile, streams: dict[str, tuple[str, str]]) -> dict[str, str]:
    """Give the role of the LSL stream whose name or type says that it holds spikes."""
    words = {name: f"{key(name)} {key(kind)}" for name, (kind, _) in streams.items()}
    marked = [name for name in file.arrays if re.search("spik|count|crossing", words[name])]
    # Rates are a simulator's input, recorded beside the spikes that it makes.
    marked = [name for name in marked if not re.search("counter|rate", words[name])]
    held = ", ".join(summary for _, summary in streams.values()) or "no streams"
    text = (
        f"{'several of its streams are' if marked else 'none of its streams is'} marked as spikes; "
        f"it holds {held}; pass --counts, --rates or --spike-times with the stream that has them"
    )
    if not marked:
        raise InputError(text)
    role = "counts" if file.arrays[marked[0]].rate_hz else "spike_times"
    if len(marked) > 1:
        file.report.ask(text, **{role: "STREAM"})
    return {marked[0]: role}


def _named_like_neural(file: LabFile) -> dict[str, str]:
    """Give the role of each array that is named like spikes; or else like voltage, or power."""

    def like(*roles: str) -> dict[str, str]:
        named = {name: role for role in roles for name in file.named_like(role)}
        # A lone number named like a rate is the sampling rate.
        return {name: role for name, role in named.items() if file.contents.scalar(name) is None}

    found = {}
    if file.options.counts != "none":
        if times := _times_of_event_rows(file):
            return {times: "spike_times"}
        found = like(*SPIKES)
    if power := file.given(POWER):
        return {n: r for n, r in found.items() if r != "rates" and n != power} or {power: POWER}
    for name in found:
        items = file.contents.lists.get(name)
        if name in file.contents.grids or (items and all(item.is_vector for item in items)):
            found[name] = "spike_times"  # whatever it is called
    if found.get("counts") == "counts":
        return {"counts": "counts"}
    found = {name: role for name, role in found.items() if name not in file.contents.grids} or found
    found = {name: role for name, role in found.items() if role != "rates"} or found
    return found or like("voltage") or like(POWER)


def _times_of_event_rows(file: LabFile) -> str | None:
    """Find the times beside a column of channels, unless a matrix of counts is there too."""
    if not all(array.is_vector for array in file.arrays_like("counts", "rates").values()):
        return None
    rows = {array.size for array in file.arrays_like("channel_column", "unit_column").values()}
    if (column := file.given("channel_column")) and not file.contents.lists:
        rows = {file.matrix(column, "channel_column").size}
    times = file.arrays_like("spike_times") or file.arrays_like("time")
    fitting = [name for name, array in times.items() if array.size in rows]
    return fitting[0] if len(fitting) == 1 else None


def _choose_by_content(file: LabFile, named: dict[str, str]) -> tuple[str, str]:
    """Take what looks like spikes, if nothing else does and its name or shape agrees."""
    contents = file.contents
    searched = [] if file.options.counts == "none" else [*named] or contents.names()
    wide = search.neural_candidates(contents, searched)
    spikes = [each for each in wide if each.role != POWER]
    spikes = [each for each in spikes if _DWARFED * each.size > spikes[0].size]
    is_confirmed = True
    if len(spikes) == 1 or _are_areas(spikes):
        role = spikes[0].role
        name = ",".join(name for name in contents.names() if name in {s.name for s in spikes})
        is_confirmed = bool(named) or role == "spike_times" or _fits_the_rest(contents, spikes[0])
    elif rivals := {each.name: each.role for each in spikes} or named:
        name, role = next(iter(rivals.items()))
        file.report.ask(_which("several arrays could be", file.listing(rivals)), **{role: "ARRAY"})
    elif searched and (vectors := search.count_vectors(file)):
        role = "counts"
        numbered = [each for each in vectors if re.search(r"\d", each)]  # as in sig1a and sig2b
        stems = {re.split(r"\d", each)[0] for each in numbered}
        is_confirmed = numbered == vectors and len(stems) == 1
        flags = [each for each in vectors if file.arrays[each].lengthwise().head().max() <= 1]
        left_out = {*flags} - {*numbered} if 2 * len(numbered) > len(vectors) else set()
        name = ",".join(each for each in vectors if each not in left_out)
    elif searched and len(columns := search.event_columns(file)) == 1:
        role = "spike_times"
        name, channel_column = columns[0]
        file.options = replace(file.options, channel_column=channel_column)
    elif wide:
        role = POWER
        name = wide[0].name
        answer = name if len(wide) == 1 else "ARRAY"
        file.report.ask(_which("no array is named like", file.listing()), power=answer)
    else:
        raise InputError(_which("no array is named like", file.listing()))
    if not is_confirmed:
        file.report.ask(
            f"only their content suggests that the spikes are {name[:200]}; if they are, and "
            f"nothing else is, pass {flag(role)}",
            **{role: name},
        )
    file.decide(role, name, "content")
    return role, name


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


def resolve_device_spikes(file: LabFile, spikes: SortedSpikes) -> SortedSpikes:
    options = file.options
    unused = "bin_ms", "time_axis", "time_unit", "power", "axes"
    options.refuse("a NEV file", *SPIKES, *FOR_EVENT_ROWS, *FOR_BINS, *FOR_VOLTAGE, *unused)
    if not spikes.events.rows and (options.behavior or options.position or options.velocity):
        raise InputError(f"{file.contents.notes['note']}; {NO_SPIKES_REMEDY}")
    channels = options.channels or spikes.channels
    if not channels:
        raise InputError("it lists no electrodes and holds no spikes; give another recording")
    check_channels(channels, "keep the electrodes with --channels")
    return spikes._replace(channels=channels)


def resolve_voltage(file: LabFile, name: str) -> RawVoltage:
    options = file.options
    options.refuse("voltage", *SPIKES, *FOR_EVENT_ROWS, *FOR_BINS, "power", "time_unit")
    if options.thresholds:
        options.refuse("thresholds that bring their own settings", *ThresholdMethod.model_fields)
    if isinstance(stream := file.contents.neural, VoltageStream):
        options.refuse("an NSx file", "voltage", "rate_hz", "time_axis", "bin_ms")
        channels = options.channels or stream.channels
    else:
        stream = _array_stream(file, name)
        channels = min(options.channels or stream.channels, stream.channels)
    given = {setting: getattr(options, setting) for setting in ThresholdMethod.model_fields}
    given["band_hz"] = options.band_hz and list(options.band_hz)
    try:
        method = ThresholdMethod(**{n: value for n, value in given.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None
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


def _array_stream(file: LabFile, name: str) -> VoltageStream:
    array = file.matrix(name, "voltage").lengthwise(file.options.time_axis)
    if not array.size:
        raise InputError(f"{name} is empty; pass --voltage with an array of samples × channels")
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    uv_per_unit = file.options.uv_per_unit or UV_PER.get((array.unit or unit_in(name)).lower())
    if not uv_per_unit and not _looks_like_microvolts(sample(array)):
        file.report.ask(
            f"it does not state the unit of {name}; pass --uv-per-unit: 1 for µV, 1e6 for volts, "
            "or 0.25 for a Cerebus's integers",
            uv_per_unit="UV",
        )
    file.decide("uv_per_unit", uv_per_unit or 1.0, "file" if uv_per_unit else "content")
    rate_hz = file.options.rate_hz or array.rate_hz or next(iter(stated_rates_hz(file)), 0)
    if not 1 <= rate_hz < SECOND:
        text = f"it does not state the rate of {name}; pass --rate-hz, such as 30000"
        file.report.ask(text, rate_hz="HZ")
        raise InputError(text)

    def time_of(rows: Ints) -> Ints:
        return array.start_ns + np.floor(rows * (SECOND / rate_hz) + 0.01).astype(np.int64)

    def pieces() -> Iterator[Voltage]:
        for first, piece in array.numbered():
            yield Voltage(time_of(first + np.arange(len(piece))), piece, uv_per_unit or 1.0)

    return VoltageStream(array.shape[1], rate_hz, pieces, time_of(np.array([[0, len(array)]])))


def _looks_like_microvolts(values: Floats) -> bool:
    """Tell whether the noise is an electrode's in µV. Whole numbers may be a converter's steps."""
    noise = np.diff(values, axis=0, prepend=values[:1]).std(axis=0)
    usual = np.median(noise[noise > 0]) if (noise > 0).any() else 0
    return bool(_USUAL_NOISE_UV[0] <= usual <= _USUAL_NOISE_UV[1]) and not is_whole(values)


def resolve_power(file: LabFile, spikes: Bins | SpikeTimes) -> PowerRows | None:
    """Find power beside the spikes. An array that only has the name is left unless it fits."""
    if file.options.power == "none" or (isinstance(spikes, Bins) and spikes.role == POWER):
        return None
    given = file.given(POWER)
    named = [name for name, array in file.arrays_like(POWER).items() if len(array.shape) == 2]
    fitting = [
        rows for n in ([given] if given else named) if (rows := _power_rows(file, n, spikes))
    ]
    if len(fitting) == 1:
        file.decide(POWER, fitting[0].name)
        return fitting[0]
    if given:
        raise InputError(
            f"{file.listing([given])} does not have the spikes' {spikes.channels} channels and "
            "their bins, or times of its own; correct it, or pass --counts none to take it alone"
        )
    return None


def _power_rows(file: LabFile, name: str, spikes: Bins | SpikeTimes) -> PowerRows | None:
    stored = file.matrix(name, POWER)
    first = file.report.notes.get("time_axis", 0)
    for values in (stored.along(first), stored.along(1 - first)):
        if isinstance(spikes, Bins) and values.shape == spikes.values.shape:
            return PowerRows(name, values, spikes.bin_ns)
    if (clock := stored.times()) is None or stored.shape[1] != spikes.channels:
        return None
    width_ns = int(round(usual_step(clock.head()[:, 0]), -3))
    return PowerRows(name, stored, width_ns, clock) if 0 < width_ns <= MAX_BIN_MS * MS else None
