"""The report of a recording, with its input's drift from its model's training data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray
from pydantic import ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.daemon.recording.playback import StoredPlan
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.data import Binned, finite_rows, varies
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.model_file import unpack_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.protocol.array_map import stored_maps
from spikeloop.protocol.messages import COMMAND, FAULT, HELD, IDLE, LATE, PAUSED, STALE, had_input
from spikeloop.protocol.names import INPUT, NOTE, POWER, from_signal, names_for
from spikeloop.protocol.recording import Recording, RecordingInfo, Samples
from spikeloop.protocol.session.reader import Session, power_grid
from spikeloop.protocol.task_log import TaskLog
from ..analysis.evaluation import evaluate, first_unseen
from ..analysis.training_set import split_at
from ..analysis.trials import frame_delays_ms, scored_runs
from ..formats.binning import bin_for_model, bin_recording
from ..options import EvaluateOptions
from . import page
from .page import Plot, Section, in_words
from .tasks import cursor_parts, on_track, task_section, trajectories

_EVERY_S = 2.0  # between drift scores
_BIN_NS = 20 * MS  # where neither a model nor the recording sets a bin width
_SIGNALS = "cursor", "target", "drawn_seq"  # the behaviour that is plotted

# From which time on, the live model, its adjustment and the hidden channels.
InForce = tuple[int, Model | None, Adjustment | None, tuple[int, ...]]


def as_recorded(
    session: Session, changes: Sequence[StoredPlan], commands: NDArray[Any]
) -> Iterator[InForce]:
    """Yield what was in force from each change on, with its time in ns, up to any damage.

    `commands` are the session's COMMAND records, in order of `seq`.
    """
    model = None
    adjustment = None
    with suppress(ValueError):  # a damaged adjustment, which `replay` names
        for change in changes:
            if not change.model or not model or change.model.id != model.id:
                file = session.model(change.model.id) if change.model else None
                model = _readable(file, session)
                adjustment = None
            adjustment = change.adjusting(model, adjustment) if model else None
            applied = adjustment or (model.adjustment if model else None)
            yield _time_ns(change, commands), model, applied, (*change.masked, *change.removed)


def _time_ns(change: StoredPlan, commands: NDArray[Any]) -> int:
    """Find the end of the first bin that a change applied to, or else of the last bin."""
    row = min(int(np.searchsorted(commands["seq"], change.seq)), len(commands) - 1)
    return int(commands["end_ns"][row])


def _readable(file: bytes | None, session: Session) -> Model | None:
    try:
        model = read_model(file or b"", "the model")
        model.check_recording(session)
    except InputError:  # such as one of a plugin that is not installed here
        return None
    return model


def drift_section(data: Binned, in_force: Iterator[InForce], simulated: bool) -> Section | None:
    """Report the drift every 2 s, against the model then in force. None if it is never scored."""
    step = round(_EVERY_S / data.bin_s)
    rows = []
    updates = set()
    upcoming = next(in_force, None)
    drift = None
    adjustment = None
    hidden: tuple[int, ...] = ()
    for first in range(0, len(data), step):
        while upcoming and upcoming[0] <= (first + 1) * data.bin_ns:
            _, model, adjustment, hidden = upcoming
            upcoming = next(in_force, None)
            if model is not (drift and drift.model):
                drift = Drift(model, data.bin_s) if model and model.meta.knows_channels else None
            updates.add(adjustment and adjustment.id)
        chunk = data.take(slice(first, first + step))
        if drift:
            chunk = as_inputs(chunk, drift.model.meta.features, drift.model.arrays)
            drift.observe(chunk.counts[chunk.valid], adjustment, hidden)
            if drift.score is not None:
                rows.append(((first + len(chunk)) * data.bin_s, drift.score))
    if not rows:
        return None
    t_s, scores = np.array(rows).T
    facts: dict[str, object] = {
        "drift, median": float(np.median(scores)),
        "drift, at the end": float(scores[-1]),
    }
    if adjustments := updates - {None}:
        facts["adjustments"] = len(adjustments)
    return Section("Drift", facts, [page.drift(t_s, scores)], simulated=simulated)


@dataclass
class _Log:
    """What the daemon and the task did, without the neural data."""

    commands: NDArray[Any]
    behavior: list[Samples] = field(default_factory=list)
    changes: list[StoredPlan] = field(default_factory=list)
    tasks: TaskLog = field(default_factory=TaskLog)
    inputs_ns: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    damaged_changes: int = 0


def session_sections(recording: Recording, model: Model | None, split: float) -> list[Section]:
    """Report a recording, its tasks, drift and timing. A `model` is scored after `split`."""
    info = recording.info
    if model:
        model.check_recording(recording)
    log = _read_log(recording)
    notes = _damage_notes(recording, log)
    runs = scored_runs(log.tasks)
    usual_ns = power_grid(recording).width_ns or info.resolution_ns or _BIN_NS
    data = bin_recording(recording, model.meta.bin_ns if model else usual_ns, power=info.has_power)
    parts = cursor_parts(recording, data, log.behavior, runs)
    facts: dict[str, object] = {"subject": info.subject_id, "channels": info.channels}
    facts["duration (s)"] = len(data) * data.bin_s
    names = _dim_names(recording, model, log.changes)
    shown = [plot for part in parts for plot in trajectories(part, info.units, names)]
    if info.features != POWER:
        seconds = data.valid.sum() * data.bin_s
        shown += _rates(data.counts[data.valid].sum(axis=0) / (seconds or 1), info)
    if model:
        own = [part for part in parts if _dims(part) == model.meta.dims]
        moved = own[0] if own and not model.decoder.locomotion else bin_for_model(model, recording)
        try:
            facts |= _score(model, recording, split)
        except InputError as error:
            notes.append(f"The model was not scored: {error}.")
        first = first_unseen(model, recording, bin_for_model(model, recording), split)
        decoded: Floats | None = decode(model, data).velocity
    else:
        first = split_at(data, split)
        moved = parts[0] if parts else data
        counted = np.ones(len(log.commands), bool)
        if moved is not data:
            counted = ~on_track(log.commands["end_ns"], runs)
            counted &= log.commands["dims"] == _dims(moved)
        decoded = _decoded(moved, log, counted, info)
    shown += _velocities(moved, decoded, first, info.units, names)
    sections = [Section("Recording", facts, shown, simulated=info.simulated, notes=notes)]
    if written := [(t_ns / SECOND, text) for t_ns, text, _ in log.tasks.moments(NOTE)]:
        sections.append(Section("Notes", {}, tables=[[("at (s)", "note"), *written]]))
    if log.inputs_ns:
        sections.append(_inputs(log.inputs_ns))
    if runs:
        assist = float(info.origin.get("assist") or 0)  # from `simulate`
        sections.append(task_section(runs, log.behavior, assist, info.simulated))
    in_force: Iterator[InForce] = iter([(0, model, model.adjustment, ())] if model else ())
    if not model and len(log.commands) and isinstance(recording, Session):
        in_force = as_recorded(recording, log.changes, log.commands)
    if drift := drift_section(data, in_force, info.simulated):
        sections.append(drift)
    if len(log.commands):
        drawn = [samples for samples in log.behavior if samples.name == "drawn_seq"]
        sections.append(_timing(log.commands, drawn))
    return sections


def _read_log(recording: Recording) -> _Log:
    log = _Log(_without_unused_fields(np.zeros(0, COMMAND)))
    commands = [log.commands]
    for block in recording.blocks():
        commands.append(_without_unused_fields(block.commands))
        log.behavior += [samples for samples in block.behavior if samples.name in _SIGNALS]
        log.tasks.add(block)
        for name, t_ns, _ in block.behavior:
            if name.startswith(INPUT):
                log.inputs_ns[from_signal(name.removeprefix(INPUT), 0.0)[0]] += t_ns.tolist()
        for change in block.changes:
            try:
                log.changes.append(StoredPlan.model_validate(change))
            except ValidationError:
                log.damaged_changes += 1
    log.commands = np.concatenate(commands)
    return log


def _inputs(inputs_ns: dict[str, list[int]]) -> Section:
    rows = [
        (name, len(t_ns), min(t_ns) / SECOND, max(t_ns) / SECOND)
        for name, t_ns in sorted(inputs_ns.items())
        if t_ns
    ]
    return Section("Inputs", {}, tables=[[("input", "events", "first (s)", "last (s)"), *rows]])


def _damage_notes(recording: Recording, log: _Log) -> list[str]:
    """Say in what ways a session that has just been read is not whole."""
    if not isinstance(recording, Session):
        return []
    notes = []
    if recording.summary is None:
        notes.append(
            "This session was cut off, or is still being written. The report covers what it holds."
        )
    if (part := recording.info.part) and part.previous:
        notes.append(f"It goes on from {part.previous}, which is not in this report.")
    missing_ns = sum(end_ns - start_ns for start_ns, end_ns in recording.missing)
    if missing_ns and missing_ns != recording.info.origin.get("unobserved_ns"):
        first_s = in_words(recording.missing[0][0] / SECOND)
        notes.append(f"{in_words(missing_ns / SECOND)} s of it are missing, first at {first_s} s.")
    if log.damaged_changes:
        notes.append(
            f"{log.damaged_changes} of its changes of settings are damaged, so the assist and the "
            "drift may be wrong."
        )
    return notes


def _score(model: Model, recording: Recording, split: float) -> dict[str, object]:
    scores = evaluate(model, [recording], EvaluateOptions(split))
    facts: dict[str, object] = {"velocity R²": scores["velocity_r2"]}
    facts["scored against"] = scores["against"]
    if scores.get("from_fit"):
        facts["scored on"] = "what its fit held out; the plots show training data"
    elif scores["training_bins_left_out"]:
        facts["training data left out (s)"] = scores["training_bins_left_out"] * model.bin_s
    return facts


def _dims(data: Binned) -> int:
    position = data.position()
    return 0 if position is None else int(position.shape[1])


def _without_unused_fields(commands: NDArray[Any]) -> NDArray[Any]:
    """Drop the fields that no plot uses: a day's commands, whole, would fill the memory."""
    unused = ("pos", "shadow_pos", "shadow_vel")
    return repack_fields(commands[[name for name in COMMAND.names or () if name not in unused]])


def _dim_names(
    recording: Recording, model: Model | None, changes: Sequence[StoredPlan]
) -> list[str]:
    """Take the dimensions' names from the model, the recording, or the daemon's last model."""
    names = (model.meta.dim_names if model else []) or recording.info.dim_names
    ids = [change.model.id for change in changes if change.model]
    if not names and ids and isinstance(recording, Session) and (file := recording.model(ids[-1])):
        return unpack_model(file, f"a model in {recording.name}")[0].dim_names
    return names


def _rates(rates_hz: Floats, info: RecordingInfo) -> list[Plot]:
    arrays = stored_maps(info.origin, info.channels)
    return [page.channel_rates(rates_hz), *(page.array_rates(each, rates_hz) for each in arrays)]


def _decoded(
    data: Binned, log: _Log, counted: NDArray[np.bool_], info: RecordingInfo
) -> Floats | None:
    """Return the velocity decoded at the time: NaN where idle, assisted or not `counted`."""
    if len(commands := log.commands):
        since = [-1, *(change.seq for change in log.changes)]
        levels = np.array([0.0, *(change.output.assist for change in log.changes)])
        without_assist = levels[np.searchsorted(since, commands["seq"], side="right") - 1] == 0
        moving = counted & without_assist & (commands["flags"] & (PAUSED | STALE | FAULT) == 0)
        if not moving.any():
            return None
        middles_ns = (np.arange(len(data)) + 0.5) * data.bin_ns
        rows = np.minimum(np.searchsorted(commands["end_ns"], middles_ns), len(commands) - 1)
        velocity = np.where(moving[rows, None], commands["vel"][rows], np.nan)
        return velocity[:, : commands["dims"][moving].max()]
    unassisted = info.origin.get("model") and not info.origin.get("assist")  # from `simulate`
    if not unassisted or "cursor" not in data.signals:
        return None
    return replace(data, signals={"cursor": data.signals["cursor"]}).velocity()


def _velocities(
    data: Binned, decoded: Floats | None, first: int, units: str, names: list[str]
) -> list[Plot]:
    """Plot decoded and true velocity: the hand's or a simulated intent, by which covers more."""
    truths = {}
    if data.signals.keys() & {"position", "velocity"}:
        truths["hand"] = data.velocity()
    if "intent" in data.signals:
        truths["intended"] = data.signals["intent"]
    traces = {} if decoded is None else {"decoded": decoded}
    truths = {k: v for k, v in truths.items() if decoded is None or v.shape == decoded.shape}
    usable = data.valid & (np.arange(len(data)) >= first)
    usable &= decoded is None or finite_rows(decoded)
    if truths:
        cover = {name: (usable & finite_rows(truth)).sum() for name, truth in truths.items()}
        by_hand = "hand" in cover and (decoded is None or 2 * cover["hand"] >= max(cover.values()))
        name = "hand" if by_hand else list(truths)[-1]
        traces = {name: truths[name], **traces}
        usable = usable & finite_rows(truths[name])
    if not traces or usable.sum() < 2:
        return []
    moves = varies(next(iter(traces.values()))[usable])
    if not moves.any():
        return []
    names = names if len(names) == len(moves) else []  # they may be another task's
    labels = names_for(len(moves), names)
    alike = len(moves) <= FIRST_DIMS and not names
    traces = {name: trace[:, : np.flatnonzero(moves)[-1] + 1] for name, trace in traces.items()}
    start = int(usable.argmax())
    t_s = np.arange(start, len(data)) * data.bin_ns / SECOND
    from_start = {name: trace[start:] for name, trace in traces.items()}
    shown = [page.velocities(t_s, from_start, units, labels, alike)]
    if len(traces) == 2:
        true, output = (trace[usable] for trace in traces.values())
        shown.append(page.agreement(true, output, next(iter(traces)), units))
    return shown


def _timing(commands: NDArray[Any], drawn: list[Samples]) -> Section:
    flags = {"paused": PAUSED, "stale": STALE, "late": LATE, "faulted": FAULT, "held": HELD}
    counts = {name: int((commands["flags"] & flag != 0).sum()) for name, flag in flags.items()}
    plot = page.latency(commands["latency_ns"] / 1000, commands["bin_ns"].min() / 1000)
    facts: dict[str, object] = {"commands": len(commands), **counts}
    delays_ms = commands["delay_ns"][had_input(commands["flags"])] / MS
    if delays_ms.any():  # an older session has none
        median, p99 = np.percentile(delays_ms, [50, 99]).tolist()
        facts |= {"bin's end to send, median (ms)": median, "bin's end to send, 99 % (ms)": p99}
    if commands["p_click"].any():
        facts["clicks"] = int(np.ptp(commands["clicks"]))
        facts["idle"] = int((commands["flags"] & IDLE != 0).sum())
    if len(waits_ms := frame_delays_ms(commands, drawn)):
        median, p99 = np.percentile(waits_ms, [50, 99]).tolist()
        facts |= {"send to frame, median (ms)": median, "send to frame, 99 % (ms)": p99}
    return Section("Timing", facts, [plot])
