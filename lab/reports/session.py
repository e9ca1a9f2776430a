"""The report of a recording."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from spikeloop.core.limits import FIRST_DIMS, MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.decoders.data import Binned, known_rows, varies
from spikeloop.decoders.intention import showings, target_offset
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.model_file import unpack_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.protocol.array_map import stored_maps
from spikeloop.protocol.dimensions import names_for
from spikeloop.protocol.messages import COMMAND, FAULT, HELD, IDLE, LATE, PAUSED, STALE, had_input
from spikeloop.protocol.names import POWER
from spikeloop.protocol.recording import Recording, RecordingInfo, Samples
from spikeloop.protocol.session.reader import Session, power_grid
from spikeloop.simulation.tasks import TASKS
from spikeloop.simulation.tasks.metrics import successes
from ..analysis.evaluation import evaluate
from ..analysis.fitting import split_at
from ..analysis.frames import frame_delays_ms
from ..analysis.trials import recorded_runs
from ..formats.binning import bin_recording
from . import plots
from .cycling import track_section
from .drift import InForce, as_recorded, drift_section
from .page import Plot, Section

_BIN_NS = 20 * MS


def session_sections(recording: Recording, model: Model | None, split: float) -> list[Section]:
    info, parts = recording.info, [_needed(np.zeros(0, COMMAND))]
    events: dict[str, list[int]] = defaultdict(list)
    assists: list[tuple[int, float]] = []  # from which command on, and how much
    changes: list[dict[str, Any]] = []
    drawn: list[Samples] = []
    if model:
        model.check_recording(recording)
    for block in recording.blocks():
        parts.append(_needed(block.commands))
        changes += block.changes
        assists += [(c["seq"], c["output"].get("assist", 0.0)) for c in block.changes]
        drawn += [samples for samples in block.behavior if samples.name == "drawn_seq"]
        for name, t_ns, _ in block.behavior:
            if name.startswith("event/"):
                events[name.removeprefix("event/")] += t_ns.tolist()
    commands = np.concatenate(parts)
    usual_ns = power_grid(recording).width_ns or info.resolution_ns or _BIN_NS
    data = bin_recording(recording, model.meta.bin_ns if model else usual_ns, power=info.has_power)
    seconds = data.valid.sum() * data.bin_s
    facts: dict[str, object] = {"channels": info.channels, "duration (s)": len(data) * data.bin_s}
    if model and ("position" in data.signals or "velocity" in data.signals):
        facts["velocity R²"] = evaluate(model, [recording], split)["velocity_r2"]
    decoded = decode(model, data).velocity if model else _decoded(data, commands, assists, info)
    rates_hz = data.counts[data.valid].sum(axis=0) / (seconds or 1)
    names = _dim_names(recording, model, changes)
    shown = [
        *_trajectories(data, info.units, names),
        *([] if info.features == POWER else _rates(rates_hz, info)),
        *_velocities(data, decoded, split_at(data, split), info.units, names),
    ]
    sections = [Section("Recording", facts, shown, simulated=info.simulated)]
    if task := _task(events, data, info.simulated, _assist_over_time(commands, assists, info)):
        sections.append(task)
    if track := track_section(events, data, info.simulated):
        sections.append(track)
    in_force: Iterator[InForce] = iter([(0, model, model.adjustment, ())] if model else ())
    if not model and len(commands) and isinstance(recording, Session):
        in_force = as_recorded(recording, changes, commands)
    if drift := drift_section(data, in_force, info.simulated):
        sections.append(drift)
    if len(commands):
        sections.append(_timing(commands, drawn))
    return sections


def _needed(commands: NDArray[Any]) -> NDArray[Any]:
    """A day's commands, whole, would fill the memory."""
    unused = ("pos", "shadow_pos", "shadow_vel")
    return repack_fields(commands[[name for name in COMMAND.names or () if name not in unused]])


def _dim_names(
    recording: Recording, model: Model | None, changes: list[dict[str, Any]]
) -> list[str]:
    """The model's, the recording's, or those of the model that a daemon last ran."""
    names = (model.meta.dim_names if model else []) or recording.info.dim_names
    ids = [change["model"]["id"] for change in changes if change.get("model")]
    if not names and ids and isinstance(recording, Session) and (file := recording.model(ids[-1])):
        return unpack_model(file, f"a model in {recording.name}")[0].dim_names
    return names


def _trajectories(data: Binned, units: str, names: list[str]) -> list[Plot]:
    what = "cursor" if "cursor" in data.signals else "position"
    position, target = data.signals.get(what), data.signals.get("target")
    if position is None or position.shape[1] < 2 or not known_rows(position).any():
        return []
    names = names_for(position.shape[1], names)
    if target is None or target.shape != position.shape or not known_rows(target).any():
        paths = np.split(position, data.segment_starts()[1:])
        return [plots.trajectories(what, paths, np.full((len(paths), 2), np.nan), units, names)]
    starts, stops = showings(data)
    offset = 0.0 if what == "cursor" else target_offset((target - position)[stops - 1])
    targets = target[starts] - offset
    paths = [position[start:stop] for start, stop in zip(starts, stops, strict=True)]
    gaps = (np.linalg.norm(path - goal, axis=1) for path, goal in zip(paths, targets, strict=True))
    distances = [gap for gap in gaps if np.isfinite(gap).all()]
    shown = [plots.trajectories(what, paths, targets, units, names)]
    return [*shown, plots.approach(distances, data.bin_s, units)] if distances else shown


def _rates(rates_hz: Floats, info: RecordingInfo) -> list[Plot]:
    arrays = stored_maps(info.origin, info.channels)
    return [plots.channel_rates(rates_hz), *(plots.array_rates(each, rates_hz) for each in arrays)]


def _decoded(
    data: Binned, commands: NDArray[Any], assists: list[tuple[int, float]], info: RecordingInfo
) -> Floats | None:
    """The decoder's output at the time, NaN where it was idle or assisted."""
    if len(commands):
        since, levels = np.array([(-1, 0.0), *assists]).T
        alone = levels[np.searchsorted(since, commands["seq"], side="right") - 1] == 0
        moving = alone & (commands["flags"] & (PAUSED | STALE | FAULT) == 0)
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
    """The truth is the hand or a simulated subject's intent, whichever goes with more output."""
    truths = {}
    if data.signals.keys() & {"position", "velocity"}:
        truths["hand"] = data.velocity()
    if "intent" in data.signals:
        truths["intended"] = data.signals["intent"]
    traces = {} if decoded is None else {"decoded": decoded}
    truths = {k: v for k, v in truths.items() if decoded is None or v.shape == decoded.shape}
    usable = data.valid & (np.arange(len(data)) >= first)
    usable &= decoded is None or known_rows(decoded)
    if truths:
        cover = {name: (usable & known_rows(truth)).sum() for name, truth in truths.items()}
        by_hand = "hand" in cover and (decoded is None or 2 * cover["hand"] >= max(cover.values()))
        name = "hand" if by_hand else list(truths)[-1]
        traces, usable = {name: truths[name], **traces}, usable & known_rows(truths[name])
    if not traces or usable.sum() < 2:
        return []
    moves = varies(next(iter(traces.values()))[usable])
    if not moves.any():
        return []
    labels = names_for(len(moves), names)
    alike = len(moves) <= FIRST_DIMS and not names
    traces = {name: trace[:, : np.flatnonzero(moves)[-1] + 1] for name, trace in traces.items()}
    start = int(usable.argmax())
    t_s = np.arange(start, len(data)) * data.bin_ns / SECOND
    shown = [
        plots.velocities(t_s, {name: v[start:] for name, v in traces.items()}, units, labels, alike)
    ]
    if len(traces) == 2:
        true, output = (trace[usable] for trace in traces.values())
        shown.append(plots.agreement(true, output, next(iter(traces)), units))
    return shown


def _assist_over_time(
    commands: NDArray[Any], assists: list[tuple[int, float]], info: RecordingInfo
) -> Floats:
    """Rows of a time and the level from then on."""
    rows = [(0, float(info.origin.get("assist") or 0))]  # from `simulate`
    for seq, level in assists if len(commands) else ():
        row = min(int(np.searchsorted(commands["seq"], seq)), len(commands) - 1)
        rows.append((int(commands["end_ns"][row]), level))
    return np.array(rows, np.float64)


def _task(
    events: dict[str, list[int]], data: Binned, simulated: bool, assist: Floats
) -> Section | None:
    runs = recorded_runs(events, data)
    if not runs:
        return None
    table: list[tuple[object, ...]] = [
        ("task", "from (s)", "trials", "success rate", "score", "assist")
    ]
    times_s: dict[str, list[float]] = defaultdict(list)
    for name, trials in runs:
        task = TASKS[name]()
        task.trials = trials
        scores = task.scores()
        score = scores[task.headline]
        headline = None if score is None else f"{score:.3g} {plots.MEASURES[task.headline]}"
        first = np.searchsorted(assist[:, 0], trials[0].shown_ns, side="right") - 1
        most = assist[max(first, 0) : np.searchsorted(assist[:, 0], trials[-1].ended_ns), 1].max(
            initial=0
        )
        table.append(
            (name, trials[0].shown_ns / SECOND, len(trials), scores["success_rate"], headline, most)
        )
        times_s[name] += [trial.time_to_target_s for trial in successes(trials)]
    return Section("Tasks", {}, [plots.acquire_times(times_s)], [table], simulated)


def _timing(commands: NDArray[Any], drawn: list[Samples]) -> Section:
    flags = {"paused": PAUSED, "stale": STALE, "late": LATE, "faulted": FAULT, "held": HELD}
    counts = {name: int((commands["flags"] & flag != 0).sum()) for name, flag in flags.items()}
    plot = plots.latency(commands["latency_ns"] / 1000, commands["bin_ns"].min() / 1000)
    facts: dict[str, object] = {"commands": len(commands), **counts}
    delays_ms = commands["delay_ns"][had_input(commands["flags"])] / MS
    if delays_ms.any():  # an older session has none
        median, p99 = np.percentile(delays_ms, [50, 99]).tolist()
        facts |= {"bin's end to send, median (ms)": median, "bin's end to send, 99 % (ms)": p99}
    if commands["p_click"].any():
        facts |= {
            "clicks": int(np.ptp(commands["clicks"])),
            "idle": int((commands["flags"] & IDLE != 0).sum()),
        }
    if len(waits_ms := frame_delays_ms(commands, drawn)):
        median, p99 = np.percentile(waits_ms, [50, 99]).tolist()
        facts |= {"send to frame, median (ms)": median, "send to frame, 99 % (ms)": p99}
    return Section("Timing", facts, [plot])
