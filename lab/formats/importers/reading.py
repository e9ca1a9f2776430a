"""Putting a file's parts together: the neural data first, then behaviour on its timeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.array_map import noting_maps, read_maps
from spikeloop.protocol.recording import RecordingInfo
from spikeloop.protocol.session.file import is_session
from . import nsx
from .arrays import in_memory
from .behavior import Behavior, read_behavior
from .contents import KINEMATICS, Contents
from .events import read_events
from .guards import about
from .hints import FOR_EVENT_ROWS, FOR_VOLTAGE, Hints
from .matlab import load_mat
from .neural import NEURAL, find_spikes
from .nev import read_nev
from .numpy_files import load_npy, load_npz
from .nwb import load_nwb
from .power import add_power
from .sessions import load_behavior
from .tables import load_table
from .timeline import ImportedRecording, Spikes
from .xdf import choose_stream, event_stream, load_xdf

_TABLES = (".csv", ".tsv", ".txt")
_ARRAYS = {".npz": load_npz, ".npy": load_npy, ".mat": load_mat}
_HEADSTAGE = 128  # channels
_SUFFIXES = (".nev", ".ns5", ".ns6", ".nwb", ".xdf", *_ARRAYS, *_TABLES)


def read_file(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    hints.check()
    recording = _read_any(path, hints, progress)
    if not hints.map:
        return recording
    ids = recording.spikes.device_ids or range(1, recording.info.channels + 1)
    first_id = 1 + max(min(ids) - 1, 0) // _HEADSTAGE * _HEADSTAGE
    origin = recording.info.origin | noting_maps(read_maps({first_id: hints.map}, ids))
    return replace(recording, info=recording.info.model_copy(update={"origin": origin}))


def _read_any(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    suffix = path.suffix.lower()
    if suffix in nsx.SUFFIXES:
        return _read_nsx(path, hints, progress)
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
            contents, spikes = find_spikes(contents, hints, progress)
    else:
        contents, spikes = find_spikes(_load(path, hints, progress), hints, progress)
    _complete(contents, spikes, hints)
    return _assemble(path, contents, spikes, _behavior(contents, spikes, hints, progress))


def read_arrays(arrays: Mapping[str, NDArray[Any]], hints: Hints) -> ImportedRecording:
    """As if they were in a file."""
    contents = Contents({name: in_memory(array) for name, array in arrays.items()})
    contents, spikes = find_spikes(contents, hints, no_progress)
    _complete(contents, spikes, hints)
    return _assemble(Path("the arrays"), contents, spikes, read_behavior(contents, spikes, hints))


def _complete(contents: Contents, spikes: Spikes, hints: Hints) -> None:
    if not spikes.voltage:
        hints.refuse("a file that is not read as voltage", *FOR_VOLTAGE)
        add_power(contents, spikes, hints)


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
    if is_session(path):
        return load_behavior(path)
    raise InputError(
        f"it is not a recording of a known kind; give a session or one of {', '.join(_SUFFIXES)}"
    )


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
    behavior.read_as |= {"behavior": hints.behavior.name, **contents.notes}
    return behavior


def _read_nev(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    hints.refuse("a NEV file", *NEURAL, *FOR_EVENT_ROWS, "bin_ms", "time_axis", "time", "time_unit")
    hints.refuse("a NEV file", "power", *FOR_VOLTAGE)
    nev = read_nev(path, hints, progress)
    contents = _companions(path, nev.spikes, nev.shifts_ns, hints)
    behavior = _behavior(contents, nev.spikes, hints, progress, nev.shifts_ns)
    return _assemble(path, contents, nev.spikes, behavior, nev.started)


def _read_nsx(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    from .nsx_voltage import read_electrodes  # only these need the front end
    from .voltage import read_voltage

    stream, shifts_ns, read_as, ids = read_electrodes(path, hints, progress)
    spikes = read_voltage(stream, read_as, hints, progress)
    spikes.device_ids = ids
    contents = _companions(path, spikes, shifts_ns, hints)
    return _assemble(
        path, contents, spikes, _behavior(contents, spikes, hints, progress, shifts_ns)
    )


def _companions(path: Path, spikes: Spikes, shifts_ns: Sequence[int], hints: Hints) -> Contents:
    """The channels of the NSx files of its name; of the file itself, only the analogue inputs."""
    contents = Contents()
    wanted = any(getattr(hints, role) not in (None, "none") for role in KINEMATICS)
    for companion in [] if hints.behavior or not spikes.end_ns else nsx.beside(path):
        try:
            with about(companion.name):
                contents.arrays |= nsx.load_nsx(companion, shifts_ns, companion == path).arrays
        except InputError as error:
            if wanted:
                raise
            spikes.read_as["skipped"] = str(error)
    return contents


def _read_nwb(path: Path, hints: Hints, progress: Progress) -> ImportedRecording:
    nwb = load_nwb(path)
    if nwb.units and not (hints.counts or hints.rates or hints.voltage):
        if hints.spike_times not in (None, "units"):
            raise InputError("its spike times are those of its Units table; drop --spike-times")
        spikes = read_events(nwb.units, {"spike_times": "units"}, hints, progress, nwb.observed)
    else:
        spikes = find_spikes(nwb.contents, hints, progress)[1]
    _complete(nwb.contents, spikes, hints)
    behavior = _behavior(nwb.contents, spikes, hints, progress)
    nwb.mark_gaps(spikes)  # after the behaviour, which may move the end
    has_trials = hints.trial or {"trial", "trial_starts"} & set(behavior.read_as)
    if len(nwb.trials) and not has_trials:
        behavior.signals.append(nwb.trial_signal(spikes))
        behavior.read_as["trial"] = f"{len(nwb.trials)} trials"
    return _assemble(path, nwb.contents, spikes, behavior, nwb.started(spikes))


def _assemble(
    path: Path,
    contents: Contents,
    spikes: Spikes,
    behavior: Behavior,
    started: datetime | None = None,
) -> ImportedRecording:
    read_as = spikes.read_as | behavior.read_as | contents.notes
    used = {part for name in read_as.values() for part in str(name).split(",")}
    unused = [
        name for name, array in contents.arrays.items() if array.size > 1 and name not in used
    ]
    if not {"position", "velocity"} & set(read_as):
        if unused:
            read_as["for --position or --velocity"] = contents.listing(unused)
        if contents.unreadable:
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
        features=spikes.features,
        dim_names=behavior.dim_names,
    )
    return ImportedRecording(str(path), info, spikes, behavior.signals)
