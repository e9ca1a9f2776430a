"""Putting a file's parts together: the neural data first, then behaviour on its timeline."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from math import isfinite
from pathlib import Path

from ...decoders.base import Progress
from ...protocol.errors import InputError
from ...protocol.files import open_input
from ...protocol.limits import MAX_CHANNELS
from ...protocol.recording import RecordingInfo
from . import nsx
from .arrays import Array
from .behavior import Behavior, read_behavior
from .binned import read_binned
from .contents import KINEMATICS, Contents, flag
from .events import find_events, read_events
from .guards import about
from .hints import Hints
from .matlab import load_mat
from .nev import read_nev
from .numpy_files import load_npy, load_npz
from .nwb import load_nwb
from .tables import load_table
from .timeline import ImportedRecording, Spikes
from .trials import join_trials
from .xdf import choose_stream, event_stream, load_xdf

_TABLES = (".csv", ".tsv", ".txt")
_ARRAYS = {".npz": load_npz, ".npy": load_npy, ".mat": load_mat}
_SUFFIXES = (".nev", ".nwb", ".xdf", *_ARRAYS, *_TABLES)
_NEURAL = ("counts", "rates", "spike_times")
_NOT_FOR_NEV = (
    *_NEURAL,
    *("bin_ms", "time_axis", "time", "time_unit", "channel_column", "unit_column", "first_channel"),
)


def read_file(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    _check(hints)
    suffix = path.suffix.lower()
    if suffix in nsx.SUFFIXES:
        raise InputError("it holds continuous signals, not spikes; give the .nev file beside it")
    if suffix == ".nev":
        return _read_nev(path, hints, progress)
    if suffix == ".nwb":
        return _read_nwb(path, hints, progress)
    if suffix == ".xdf":
        contents, streams = load_xdf(path)
        hints = choose_stream(contents, streams, hints)
        if hints.spike_times:
            spikes = read_events(*event_stream(contents, hints), hints, progress)
        else:
            contents, spikes = _find_spikes(contents, hints, progress)
    else:
        contents, spikes = _find_spikes(_load(path, hints, progress), hints, progress)
    return _assemble(path, contents, spikes, _behavior(contents, spikes, hints, progress))


def _check(hints: Hints) -> None:
    if hints.rates and (hints.counts or hints.spike_times):
        raise InputError("--rates excludes --counts and --spike-times; pass one of them")
    if hints.channels is not None and not 1 <= hints.channels <= MAX_CHANNELS:
        raise InputError(f"--channels is {hints.channels}; give 1 to {MAX_CHANNELS}")
    if hints.behavior_hz is not None and not 0.01 <= hints.behavior_hz <= 1e6:
        raise InputError(f"--behavior-hz is {hints.behavior_hz:g}; give samples per second")
    if not isfinite(hints.behavior_offset_s) or abs(hints.behavior_offset_s) > 4e9:
        raise InputError(f"--behavior-offset-s is {hints.behavior_offset_s:g}; give seconds")


def _load(path: Path, hints: Hints, progress: Progress) -> Contents:
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        return load_table(path, hints.decimal, progress)
    if suffix in _ARRAYS:
        return _ARRAYS[suffix](path)
    if suffix == ".nwb":
        return load_nwb(path).contents
    if suffix == ".xdf":
        return load_xdf(path)[0]
    raise InputError(
        f"it is not a recording of a known kind; give a session or one of {', '.join(_SUFFIXES)}"
    )


def _find_spikes(contents: Contents, hints: Hints, progress: Progress) -> tuple[Contents, Spikes]:
    role, name = _choose_neural(contents, hints)
    if role == "spike_times":
        return contents, read_events(*find_events(contents, name, hints), hints, progress)
    if name in contents.lists:
        contents, hints = join_trials(contents, name, hints), replace(hints, time_axis=None)
    return contents, read_binned(contents, role, name, hints, progress)


def _choose_neural(contents: Contents, hints: Hints) -> tuple[str, str]:
    for role in reversed(_NEURAL):
        if name := getattr(hints, role):
            return role, contents.resolve(name) or name
    if name := _times_of_event_rows(contents, hints):
        return "spike_times", name
    found = [(role, name) for role in _NEURAL for name in contents.named_like(role)]
    if ("counts", "counts") in found:
        return "counts", "counts"
    found = [pair for pair in found if pair[0] != "rates"] or found
    if len(found) != 1:
        cause = "several arrays could be" if found else "no array is named like"
        listing = contents.listing([name for _, name in found] or None)
        raise InputError(
            f"{cause} the spikes; pass --counts, --rates or --spike-times with one of: {listing}"
        )
    role, name = found[0]
    if name in contents.lists and all(min(item.shape) <= 1 for item in contents.lists[name]):
        return "spike_times", name  # a vector for each channel, whatever it is called
    return role, name


def _times_of_event_rows(contents: Contents, hints: Hints) -> str | None:
    """The times beside a column of channels, unless a matrix of counts is there too."""

    def arrays_like(*roles: str) -> dict[str, Array]:
        names = (name for role in roles for name in contents.named_like(role))
        return {name: contents.arrays[name] for name in names if name in contents.arrays}

    if any(min(array.shape) > 1 for array in arrays_like("counts", "rates").values()):
        return None
    rows = {array.size for array in arrays_like("channel_column", "unit_column").values()}
    if hints.channel_column:
        rows = {contents.matrix(hints.channel_column, "channel_column").size}
    times = arrays_like("spike_times") or arrays_like("time")
    fitting = [name for name, array in times.items() if array.size in rows]
    return fitting[0] if len(fitting) == 1 else None


def _behavior(
    contents: Contents,
    spikes: Spikes,
    hints: Hints,
    progress: Progress,
    shifts_ns: Sequence[int] = (0,),
) -> Behavior:
    if hints.behavior is None:
        return read_behavior(contents, spikes, hints)
    open_input(hints.behavior).close()
    with about(hints.behavior):
        if hints.behavior.suffix.lower() in nsx.SUFFIXES:
            contents = nsx.load_nsx(hints.behavior, shifts_ns)
        else:
            contents = _load(hints.behavior, hints, progress)
        behavior = read_behavior(contents, spikes, hints)
        if not behavior.signals:
            raise InputError(
                "nothing in it is named like behaviour; "
                f"pass --position or --velocity with one of: {contents.listing()}"
            )
    behavior.read_as["behavior"] = hints.behavior.name
    return behavior


def _read_nev(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    for name in _NOT_FOR_NEV:
        if getattr(hints, name) is not None:
            raise InputError(f"{flag(name)} does not apply to a NEV file; drop it")
    nev, contents = read_nev(path, hints, progress), Contents()
    wanted = any(getattr(hints, role) not in (None, "none") for role in KINEMATICS)
    for companion in [] if hints.behavior or not nev.spikes.end_ns else nsx.beside(path):
        try:
            with about(companion.name):
                contents.arrays |= nsx.load_nsx(companion, nev.shifts_ns).arrays
        except InputError as error:
            if wanted:
                raise
            nev.spikes.read_as["skipped"] = str(error)
    behavior = _behavior(contents, nev.spikes, hints, progress, nev.shifts_ns)
    return _assemble(path, contents, nev.spikes, behavior, nev.started)


def _read_nwb(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    nwb = load_nwb(path)
    if nwb.units and not (hints.counts or hints.rates):
        spikes = read_events(nwb.units, {"spike_times": "units"}, hints, progress, nwb.observed)
    else:
        spikes = _find_spikes(nwb.contents, hints, progress)[1]
    nwb.mark_gaps(spikes)
    behavior = _behavior(nwb.contents, spikes, hints, progress)
    has_trials = hints.trial or {"trial", "trial_starts"} & set(behavior.read_as)
    if len(nwb.trials) and not has_trials:
        behavior.signals.append(nwb.trial_signal(spikes))
        behavior.read_as["trial"] = f"{len(nwb.trials)} trials"
    return _assemble(path, nwb.contents, spikes, behavior, nwb.started)


def _assemble(
    path: Path,
    contents: Contents,
    spikes: Spikes,
    behavior: Behavior,
    started: datetime | None = None,
) -> ImportedRecording:
    read_as = spikes.read_as | behavior.read_as
    used = {part for name in read_as.values() for part in str(name).split(",")}
    unused = [
        name for name, array in contents.arrays.items() if array.size > 1 and name not in used
    ]
    if unused and not {"position", "velocity"} & set(read_as):
        read_as["for --position or --velocity"] = contents.listing(unused)
    if contents.unreadable and not {"position", "velocity"} & set(read_as):
        read_as["not_numeric"] = contents.listing(contents.unreadable)
    unobserved_ns = spikes.end_ns - int((spikes.observed[:, 1] - spikes.observed[:, 0]).sum())
    origin = {"file": path.name, "read_as": read_as, "unobserved_ns": unobserved_ns}
    if started:
        origin["started"] = started.isoformat()
    info = RecordingInfo(
        channels=spikes.channels,
        resolution_ns=spikes.resolution_ns,
        units=behavior.units,
        simulated=bool(contents.scalar("simulated")),
        origin=origin,
    )
    return ImportedRecording(str(path), info, spikes, behavior.signals)
