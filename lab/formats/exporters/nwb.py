"""A recording as an NWB file, streamed from disk so that its length costs no memory."""

import json
import re
import uuid
import warnings
from collections.abc import Container, Iterator
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pynwb
from hdmf.common import DynamicTable, DynamicTableRegion, VectorData, VectorIndex
from pynwb.epoch import TimeIntervals
from pynwb.misc import Units

from spikeloop.core.errors import valid_text
from spikeloop.core.files import atomic_write
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.progress import Progress
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.protocol.array_map import stored_maps
from spikeloop.protocol.messages import FAULT, LATE, PAUSED, STALE
from spikeloop.protocol.names import NWB_SEGMENTS, NWB_SIMULATED, NWB_TRIAL_NUMBER, POWER
from spikeloop.protocol.recording import Recording, RecordingInfo
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.trials import runs_in
from ...options import SubjectInfo
from ..tables import TRIAL_COLUMNS, trial_table
from .columns import ExportColumns, Series
from .hdf5 import Chunks, new_hdf5, streamed

_UNKNOWN = "unknown"
_TABLES_OWN = "name", "description", "columns", "colnames"  # which no column may be called

_MAP_COLUMNS = {
    "map_label": "The electrode's label in its map.",
    "map_column": "Its place in the array, from the left.",
    "map_row": "Its place in the array, from the bottom.",
}
_DECODED = {
    "position": "The position sent for the bin that ends at each time.",
    "velocity": "The velocity sent for the bin that ends at each time.",
    "flags": f"A sum of: {PAUSED} paused, {STALE} stale input, {LATE} late, {FAULT} fault.",
    "state": "The decoder's discrete state.",
    "p_move": "A cycling decoder's probability that the subject is moving.",
    "p_click": "The click decoder's probability that the subject is clicking.",
    "clicks": "The running count of decoded clicks.",
}


def add_electrodes(file: Any, info: RecordingInfo, area: str = _UNKNOWN) -> None:
    device = file.create_device(name="source", description="What the channels were recorded by.")

    def new_group(name: str, description: str) -> Any:
        return file.create_electrode_group(name, description, area, device)

    sites: dict[int, Any] = {}
    for number, array in enumerate(stored_maps(info.origin, info.channels), 1):
        group = new_group(f"array{number}", f"The array {_text(array.name)}.")
        sites |= {site.channel: (group, site) for site in array.sites}
    rest = None
    if len(sites) < info.channels:
        rest = new_group("channels", "Channels that no map places.")
    if sites:
        for name, meaning in _MAP_COLUMNS.items():
            file.add_electrode_column(name, meaning)
    for channel in range(info.channels):
        group, site = sites.get(channel, (rest, None))
        place = (_text(site.label), site.column, site.row) if site else ("", -1, -1)
        mapped = dict(zip(_MAP_COLUMNS, place, strict=True)) if sites else {}
        file.add_electrode(
            group=group, location=area, id=channel, enforce_unique_id=False, **mapped
        )


def write_nwb(
    recording: Recording, path: Path, subject: SubjectInfo, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    data = ExportColumns(recording, progress)
    trials = trial_table(runs_in(data.task_log, data.info.resolution_ns))
    given = {name: value for name, value in vars(subject).items() if value is not None}
    about = {name: _text(value) for name, value in (data.info.subject | given).items()}
    with warnings.catch_warnings(action="ignore"):
        file = _new_file(data, about)
        add_electrodes(file, data.info, about.get("area", _UNKNOWN))
        if data.info.features != POWER:
            _add_spikes(file, data, progress)
        if len(data.power.values):
            _add_power(file, data.power)
        _add_behavior(file, data)
        if len(trials):
            _add_trials(file, trials)
        _add_intervals(file, data)
        models = recording.models if isinstance(recording, Session) else {}
        _add_decoder(file, data, models)
        with (
            atomic_write(path, overwrite) as stream,
            new_hdf5(stream.name) as target,
            pynwb.NWBHDF5IO(file=target, mode="w") as io,
        ):
            io.write(file)
    if "species" not in about:
        log.warning("DANDI needs the subject's species; give --species, or [subject] in the config")
    return {
        "channels": data.info.channels,
        "events": int(data.per_channel.sum()),
        "duration_s": data.end_ns / SECOND,
        "behavior": sorted(data.behavior),
        "trials": len(trials),
        "commands": len(data.decoded["flags"].values) if data.decoded else 0,
        "models": list(models),
    }


def _text(value: object) -> str:
    """Make text safe for HDF5, which refuses NUL and the surrogates of undecodable file names."""
    return valid_text(value).replace("\0", "")


def _new_file(data: ExportColumns, about: dict[str, str]) -> Any:
    source = Path(data.name)
    description = f"Exported by spikeloop from {Path(data.name).name}."
    if not (started := data.info.started(UTC)):
        ended = source.stat().st_mtime if source.is_file() else datetime.now().timestamp()
        started = datetime.fromtimestamp(ended, UTC) - timedelta(seconds=data.end_ns / SECOND)
        description += " The start time is estimated from when that file was last written."
    people = about.get("experimenter")
    return pynwb.NWBFile(
        session_description=_text(description),
        identifier=str(uuid.uuid4()),
        session_start_time=started,
        keywords=["brain-computer interface", *([NWB_SIMULATED] if data.info.simulated else [])],
        notes=json.dumps(data.info.origin, default=str),
        was_generated_by=[["spikeloop", version("spikeloop")]],
        subject=pynwb.file.Subject(
            subject_id=about.get("id", _UNKNOWN),
            species=about.get("species"),
            sex=about.get("sex", "U"),
            age=about.get("age", "P0D/"),  # NWB's way to say that it is unknown
        ),
        experimenter=[name.strip() for name in people.split(";")] if people else None,
        institution=about.get("institution"),
        experiment_description=about.get("description"),
    )


def _add_power(file: Any, power: Series) -> None:
    series = pynwb.TimeSeries(
        name="power",
        description="Spike-band power or another float feature, bins by channels. Each time is a "
        "bin's start.",
        data=streamed(power.values),
        unit="n.a.",
        **_timing(power),
    )
    file.add_acquisition(series)


def _add_spikes(file: Any, data: ExportColumns, progress: Progress) -> None:
    if data.info.resolution_ns:
        binned = pynwb.TimeSeries(
            name="binned_spikes",
            description="Threshold crossings, bins by channels. Each time is a bin's start.",
            data=streamed(data.counts),
            unit="count",
            starting_time=0.0,
            rate=SECOND / data.info.resolution_ns,
        )
        file.add_acquisition(binned)
        return
    ends = data.per_channel.cumsum()
    observed = data.observed_s()
    values = Chunks((int(ends[-1]),), np.float64, _by_channel(data, progress))
    times = VectorData(
        name="spike_times",
        description="Times of threshold crossings, in seconds.",
        data=values if ends[-1] else np.zeros(0),
    )
    # Each index comes first: hdmf loses a streamed column that it meets before its index.
    columns = [VectorIndex(name="spike_times_index", data=ends.astype("u8"), target=times), times]
    if len(observed):
        repeated = ((index * len(observed), observed) for index in range(len(ends)))
        intervals = VectorData(
            name="obs_intervals",
            description="When the channel was observed.",
            data=Chunks((len(ends) * len(observed), 2), np.float64, repeated),
        )
        stops = np.arange(1, len(ends) + 1, dtype="u8") * len(observed)
        by_unit = VectorIndex(name="obs_intervals_index", data=stops, target=intervals)
        columns += [by_unit, intervals]
    own = DynamicTableRegion(
        name="electrodes",
        data=np.arange(len(ends)),
        description="Its electrode.",
        table=file.electrodes,
    )
    rows = np.arange(1, len(ends) + 1, dtype="u8")
    columns += [VectorIndex(name="electrodes_index", data=rows, target=own), own]
    file.units = Units(
        name="units",
        description="Unsorted threshold crossings, one row for each channel.",
        resolution=1 / data.clocks_hz[0],
        id=np.arange(len(ends)),
        columns=columns,
    )


def _by_channel(data: ExportColumns, progress: Progress) -> Iterator[tuple[int, Any]]:
    """Yield (first row, spike times) for each chunk and channel: NWB lists channels in turn."""
    cursors = data.per_channel.cumsum() - data.per_channel
    for chunk in data.events.pieces():
        rows = np.argsort(chunk.channel, kind="stable")
        times_s = np.repeat(chunk.t_ns[rows], chunk.counts[rows]) / SECOND
        sizes = np.bincount(chunk.channel, chunk.counts, len(cursors)).astype(np.int64)
        for first, times in zip(cursors.tolist(), np.split(times_s, sizes.cumsum()), strict=False):
            if len(times):
                yield first, times
        cursors = cursors + sizes
        progress("write", int(chunk.t_ns[-1]), data.end_ns)


def _timing(series: Series) -> dict[str, Any]:
    if regular := series.regular():
        return {"starting_time": regular[0], "rate": regular[1]}
    return {"timestamps": streamed(series.times_s)}


def _series(name: str, series: Series, unit: str, description: str) -> Any:
    values = series.values
    times_s = series.times_s
    timing = _timing(series)
    if len(values) < max(values.shape):  # tools would take it for transposed, so repeat the last
        values.append(np.repeat(values.whole()[-1:], values.shape[1] - len(values), axis=0))
        times_s.append(np.repeat(times_s.whole()[-1:], len(values) - len(times_s)))
        timing = {"timestamps": streamed(times_s)}
    return pynwb.TimeSeries(
        name=name, description=_text(description), data=streamed(values), unit=_text(unit), **timing
    )


def _unit(data: ExportColumns, name: str) -> str:
    lengths = "position", "velocity", "target", "target_radius", "cursor"
    if name not in lengths or not data.info.units:
        return _UNKNOWN
    return f"{data.info.units}/s" if name == "velocity" else data.info.units


def _add_behavior(file: Any, data: ExportColumns) -> None:
    signals = {name: series for name, series in data.behavior.items() if len(series.values)}
    if not (signals or data.annotations):
        return
    module = file.create_processing_module("behavior", "Behaviour, task events and named blocks.")
    for name, series in signals.items():
        safe = _free_name(name, module.data_interfaces)
        meaning = {
            "event": f"The moments of the task's {name}.",
            "block": f"1 where {name} starts and 0 where it ends.",
            "input": f"Each change of the device's {name}, with its new value.",
        }.get(name.partition("/")[0], f"The {name} reported by the task.")
        module.add(_series(safe, series, _unit(data, name), meaning))
    if data.annotations:
        times_s, names, values = zip(*sorted(data.annotations, key=lambda row: row[0]), strict=True)
        columns: dict[str, tuple[str, Any]] = {
            "time": ("In seconds.", times_s),
            "label": ("What it is.", map(_text, names)),
            "value": ("Its value, as text.", map(_text, values)),
        }
        name = _free_name("annotations", module.data_interfaces)
        module.add(_table(DynamicTable, name, "Notes, markers and the task's values.", columns))


def _free_name(name: str, taken: Container[str]) -> str:
    safe = re.sub(r"[^\w-]", "_", name) or "_"
    while safe in taken or safe in _TABLES_OWN:
        safe += "_"
    return safe


def _table(kind: Any, name: str, description: str, columns: dict[str, tuple[str, Any]]) -> Any:
    made = [
        VectorData(name=column, description=meaning, data=list(values))
        for column, (meaning, values) in columns.items()
    ]
    return kind(name=name, description=description, columns=made)


def _intervals(name: str, description: str, rows: Any, more: Any = ()) -> Any:
    columns = {"start_time": ("In seconds.", rows[:, 0]), "stop_time": ("In seconds.", rows[:, 1])}
    return _table(TimeIntervals, name, description, columns | dict(more))


def _add_trials(file: Any, trials: Any) -> None:
    """An NWB column has no gaps: what is absent is NaN or empty text, unless it always is."""
    columns: dict[str, tuple[str, Any]] = {}
    for name, column in trials.drop(columns=["start_s", "stop_s"]).items():
        given = column.dropna()
        if not len(given) or (name == NWB_TRIAL_NUMBER and len(given) < len(column)):
            continue
        if name == "target":
            dims = max(map(len, given))
            values: list[Any] = [[*(point or ()), *[np.nan] * dims][:dims] for point in column]
        elif column.dtype.kind in "if":
            values = column.tolist()
        else:
            values = [_text(value) for value in column.astype(object).fillna("")]
        meaning = TRIAL_COLUMNS.get(name, _text(f"The task's value {name}."))
        columns[_free_name(name, columns)] = meaning, values
    times_s = trials[["start_s", "stop_s"]].to_numpy()
    file.trials = _intervals("trials", "The task's trials.", times_s, columns)


def _add_intervals(file: Any, data: ExportColumns) -> None:
    if len(missing := data.missing_s()):
        file.invalid_times = _intervals("invalid_times", "Times without neural input.", missing)
    if len(stretches := data.stretches_s()) > 1:
        description = "Stretches that were recorded apart and joined."
        file.add_time_intervals(_intervals(NWB_SEGMENTS, description, stretches))


def _add_decoder(file: Any, data: ExportColumns, models: dict[str, bytes]) -> None:
    if not (data.decoded or models):
        return
    module = file.create_processing_module("decoder", "What was sent to the task, and by what.")
    for name, series in data.decoded.items():
        module.add(_series(f"decoded_{name}", series, _unit(data, name), _DECODED[name]))
    if models:
        metas = [read_model(model, f"a model in {data.name}").meta for model in models.values()]
        columns: dict[str, tuple[str, Any]] = {
            "model_id": ("The start of the model file's SHA-256.", map(_text, models)),
            "decoder": ("The kind of decoder.", [meta.decoder for meta in metas]),
            "metadata": (
                "JSON: bin width, options and the recordings it was fitted on.",
                [meta.model_dump_json() for meta in metas],
            ),
        }
        module.add(_table(DynamicTable, "models", "Every model that was used.", columns))
    if data.changes:
        columns = {
            "time": ("The start of the first bin, in seconds.", [t for t, _ in data.changes]),
            "settings": (
                "JSON: the model and the output settings from then on.",
                [json.dumps(change, default=str) for _, change in data.changes],
            ),
        }
        module.add(_table(DynamicTable, "changes", "Every change of settings.", columns))
