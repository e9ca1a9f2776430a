"""Putting a file's parts together: the neural data first, then behaviour on its timeline."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.array_map import map_metadata, read_maps
from spikeloop.protocol.recording import RecordingInfo
from spikeloop.protocol.session.reader import is_session
from ...options import ImportOptions
from . import nsx
from .arrays import in_memory
from .asking import asking_once
from .behavior import Behavior, read_behavior
from .contents import KINEMATICS, Contents
from .events import read_events
from .falcon import with_muscles
from .guards import about
from .guessing import likely_movement
from .hints import FOR_EVENT_ROWS, FOR_VOLTAGE, Missing
from .matlab import load_mat
from .neural import NEURAL, find_spikes
from .nev import read_nev
from .notes import joined_notes
from .numpy_files import load_npy, load_npz
from .nwb import load_nwb
from .power import add_power
from .sessions import load_behavior
from .stamps import Epoch
from .tables import load_table
from .timeline import ImportedRecording, Spikes
from .xdf import choose_stream, event_stream, load_xdf

NO_SPIKES_REMEDY = "import a recording that has some, or the .ns5 or .ns6 file of its voltage"

_Loader = Callable[[Path], Contents]

_TABLES = (".csv", ".tsv", ".txt")
_ARRAYS = {".npz": load_npz, ".npy": load_npy, ".mat": load_mat}
_HEADSTAGE = 128  # channels
_SUFFIXES = (".nev", ".ns5", ".ns6", ".nwb", ".xdf", *_ARRAYS, *_TABLES)


def read_file(path: Path, hints: ImportOptions, progress: Progress) -> ImportedRecording:
    """A refusal begins with the file's name."""
    loaded = cache(lambda file: _load(file, hints, progress))

    def read(given: ImportOptions) -> ImportedRecording:
        given.check()
        recording = _read_any(path, given, progress, lambda file: loaded(file).copy())
        if given != hints:  # it is being refused anyway, so the example may as well be whole
            _ask_for_movement(recording, given)
        return _mapped(recording, given)

    with np.errstate(all="ignore"):  # any numbers at all may be judged
        return asking_once(path, hints, read)


def _ask_for_movement(recording: ImportedRecording, hints: ImportOptions) -> None:
    if not (hints.position or hints.velocity) and (name := recording.likely_movement()):
        message = "nothing is plainly the movement; pass --position or --velocity"
        raise Missing(message, position=name)


def _mapped(recording: ImportedRecording, hints: ImportOptions) -> ImportedRecording:
    if not hints.map:
        return recording
    ids = recording.spikes.device_ids or range(1, recording.info.channels + 1)
    first_id = 1 + max(min(ids) - 1, 0) // _HEADSTAGE * _HEADSTAGE
    origin = recording.info.origin | map_metadata(read_maps({first_id: hints.map}, ids))
    return replace(recording, info=recording.info.model_copy(update={"origin": origin}))


def _read_any(
    path: Path, hints: ImportOptions, progress: Progress, load: _Loader
) -> ImportedRecording:
    suffix = path.suffix.lower()
    if suffix in nsx.SUFFIXES:
        return _read_nsx(path, hints, progress, load)
    if suffix == ".nev":
        return _read_nev(path, hints, progress, load)
    if suffix == ".nwb":
        return _read_nwb(path, hints, progress, load)
    if suffix == ".xdf":
        contents, streams = load_xdf(path)
        hints = choose_stream(contents, streams, hints)
        if hints.spike_times:
            spikes = read_events(*event_stream(contents, hints), hints, progress)
        else:
            contents, hints, spikes = find_spikes(contents, hints, progress)
        used = contents.names_in(hints.spike_times or hints.counts or hints.rates or "")
        spikes.read_as = joined_notes(spikes.read_as, *(contents.arrays[n].notes for n in used))
    else:
        beside = partial(_load_behavior, hints.behavior, load, ()) if hints.behavior else None
        contents, hints, spikes = find_spikes(load(path), hints, progress, beside)
    _complete(contents, spikes, hints)
    return _assemble(path, contents, spikes, _behavior(contents, spikes, hints, load))


def read_arrays(arrays: Mapping[str, NDArray[Any]], hints: ImportOptions) -> ImportedRecording:
    """As if they were in a file, under the names and in the shapes that a file may have."""
    contents = Contents({name: in_memory(array) for name, array in arrays.items()})
    contents, hints, spikes = find_spikes(contents, hints, no_progress)
    _complete(contents, spikes, hints)
    behavior = read_behavior(contents, spikes, hints, literal=True)
    return _assemble(Path("the arrays"), contents, spikes, behavior)


def _complete(contents: Contents, spikes: Spikes, hints: ImportOptions) -> None:
    if not spikes.voltage:
        hints.refuse("a file that is not read as voltage", *FOR_VOLTAGE)
        add_power(contents, spikes, hints)


def _load(path: Path, hints: ImportOptions, progress: Progress) -> Contents:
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


def _load_behavior(path: Path, load: _Loader, epochs: Sequence[Epoch]) -> Contents:
    open_input(path).close()
    with about(path):
        return nsx.load_nsx(path, epochs) if path.suffix.lower() in nsx.SUFFIXES else load(path)


def _behavior(contents: Contents, spikes: Spikes, hints: ImportOptions, load: _Loader) -> Behavior:
    if hints.behavior is None:
        return read_behavior(contents, spikes, hints)
    contents = _load_behavior(hints.behavior, load, spikes.epochs)
    with about(hints.behavior):
        behavior = read_behavior(contents, spikes, hints)
        if not behavior.signals:
            raise Missing(
                "nothing in it is named like behaviour; "
                f"pass --position or --velocity with one of: {contents.listing()}",
                **{"position": name} if (name := likely_movement(contents)) else {},
            )
    behavior.read_as |= {"behavior": hints.behavior.name, **contents.notes}
    return behavior


def _read_nev(
    path: Path, hints: ImportOptions, progress: Progress, load: _Loader
) -> ImportedRecording:
    hints.refuse("a NEV file", *NEURAL, *FOR_EVENT_ROWS, "bin_ms", "time_axis", "time", "time_unit")
    hints.refuse("a NEV file", "power", "axes", *FOR_VOLTAGE)
    spikes, started = read_nev(path, hints, progress)
    if not spikes.end_ns and (hints.behavior or hints.position or hints.velocity):
        raise InputError(f"{spikes.read_as['note']}; {NO_SPIKES_REMEDY}")
    contents = _companions(path, spikes, hints)
    return _assemble(path, contents, spikes, _behavior(contents, spikes, hints, load), started)


def _read_nsx(
    path: Path, hints: ImportOptions, progress: Progress, load: _Loader
) -> ImportedRecording:
    from .nsx_voltage import read_electrodes  # only these need the front end
    from .voltage import read_voltage

    stream, epochs, read_as, ids = read_electrodes(path, hints)
    spikes = read_voltage(stream, read_as, hints, progress)
    spikes.device_ids, spikes.epochs = ids, epochs
    contents = _companions(path, spikes, hints)
    return _assemble(path, contents, spikes, _behavior(contents, spikes, hints, load))


def _companions(path: Path, spikes: Spikes, hints: ImportOptions) -> Contents:
    """The channels of the NSx files of its name; of the file itself, only the analogue inputs."""
    contents = Contents()
    wanted = any(getattr(hints, role) not in (None, "none") for role in KINEMATICS)
    for companion in [] if hints.behavior or not spikes.end_ns else nsx.beside(path):
        try:
            with about(companion.name):
                contents.arrays |= nsx.load_nsx(companion, spikes.epochs, companion == path).arrays
        except InputError as error:
            if wanted:
                raise
            spikes.read_as["skipped"] = str(error)
    contents.is_searched = False  # neighbouring field potentials may pass for anything
    return contents


def _read_nwb(
    path: Path, hints: ImportOptions, progress: Progress, load: _Loader
) -> ImportedRecording:
    nwb = load_nwb(path)
    if nwb.units and not (hints.counts or hints.rates or hints.voltage):
        if hints.spike_times not in (None, "units"):
            raise InputError("its spike times are those of its Units table; drop --spike-times")
        spikes = nwb.read_units(hints, progress)
    else:
        spikes = find_spikes(nwb.contents, hints, progress)[2]
    _complete(nwb.contents, spikes, hints)
    behavior = _behavior(nwb.contents, spikes, with_muscles(nwb.contents, hints), load)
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
    read_as = joined_notes(spikes.read_as, behavior.read_as, contents.notes)
    if not read_as.get("empty_trials"):
        read_as.pop("empty_trials", None)
    used = {part for name in read_as.values() for part in str(name).split(",")}
    unused = [
        name for name, array in contents.arrays.items() if array.size > 1 and name not in used
    ]
    moves = bool({"position", "velocity"} & set(read_as))
    if not moves:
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
    example = partial(likely_movement, Contents() if moves else contents)
    return ImportedRecording(str(path), info, spikes, behavior.signals, example)
