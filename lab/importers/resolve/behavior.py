"""Planning the behaviour: which array is which signal, and in what unit."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, METRES, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.names import EVAL_MASK, parse_names
from ...options import flag
from ..clocks import SECONDS, SPELLINGS
from ..contents import Array, key, unit_in
from ..plan import KINEMATICS, MOVEMENTS, Behavior, Bins, Neural, Origin, Report, Signal
from . import content, search
from .behavior_times import Timing
from .content import clock_step, sample
from .names import LabFile

_SWITCHES = ("click", EVAL_MASK)  # signals of 0 and 1
_FALCON_MUSCLES = "preprocessed_emg"  # M1 has no movement, and these are decoded in its place
_NO_UNIT = ("", "unknown", "n/a", "n.a.", "a.u.", "au", "arbitrary", "none")
_PER = re.compile(r"\s*/\s*|[ _]per[ _]", re.I)


def resolve_behavior(file: LabFile, neural: Neural, is_second_file: bool) -> Behavior:
    options = file.options
    timing = Timing(file, neural, is_second_file)
    behavior = Behavior(offset_ns=round(options.behavior_offset_s * SECOND))
    signals = behavior.signals
    for role, (name, origin) in _choose_movement(file).items():
        if signal := _movement(file, timing, role, name, origin):
            signals[role] = signal
    _split_halves(file, signals)
    _check_dimensions(signals, file.report)
    movement = signals.get("velocity") or signals.get("position")
    for role in ("target", "trial", *_SWITCHES):
        if signal := _other_signal(file, timing, role, movement):
            signals[role] = signal
    if "trial" not in signals and (options.trial != "none" or options.trial_starts):
        behavior.trial_starts = timing.trial_starts()
    behavior.units = _convert_units(file, signals)
    behavior.dim_names = _dim_names(file, signals)
    position = signals.get("position")
    is_falcon = EVAL_MASK in file.arrays  # which scores a velocity per bin
    if position and "velocity" in signals and not is_falcon:
        signals["velocity"] = _per_second(position, signals["velocity"], neural, file.report)
    if position and not options.continuous and len(jumps := find_jumps(position.values)):
        behavior.jumps = jumps
        behavior.jump_labels = search.labels_changing_at(file, jumps, len(position.values))
    if not movement and "none" not in (options.position, options.velocity):
        _offer_movement(file, is_needed=is_second_file and not signals)
    return behavior


def _choose_movement(file: LabFile) -> dict[str, tuple[str, Origin]]:
    """Choose the position and the velocity. If either has a name, the other is not guessed."""
    chosen: dict[str, tuple[str, Origin]] = {}
    targets = {array.shape for array in file.arrays_like("target").values()}
    like_targets = {name for name, array in file.arrays.items() if array.shape in targets}
    for role in MOVEMENTS:
        likeliest_first = sorted(file.named_like(role), key=lambda name: name not in like_targets)
        if name := file.choose(role, likeliest_first):
            chosen[role] = name, "name"
    if chosen:
        return chosen
    if {EVAL_MASK, _FALCON_MUSCLES} <= file.arrays.keys() and not file.options.velocity:
        return {"velocity": (_FALCON_MUSCLES, "name")}
    position, velocity, row_s = search.find_movement(file)
    if row_s and position and "pos" not in key(position):
        file.report.warn(
            f"{position} is taken for a position, since it comes with its derivative; if those "
            "are a velocity and an acceleration, name the velocity with --velocity"
        )
    holds_both = row_s and not velocity
    if position and (holds_both or not file.options.position):
        chosen["position"] = position, "content"
    if velocity and not file.options.velocity:
        chosen["velocity"] = velocity, "content"
    return chosen


def _movement(file: LabFile, timing: Timing, role: str, name: str, origin: Origin) -> Signal | None:
    """Select a movement, without columns that are stored with it but are a clock or a speed."""
    values = timing.oriented(file.matrix(name, role), MAX_DIMS)
    own_times = None
    if name in file.arrays and 1 < values.shape[1] <= search.MAX_COLUMNS:
        rows = sample(values)
        kept = list(range(values.shape[1]))
        left_out = []
        known_s = timing.step_ns(values) / SECOND
        if (column := _clock_column(rows, known_s)) is not None:
            kept.remove(column)
            left_out.append(f"column {column} is a clock")
            own_times = None if known_s else Signal(f"{name}[{column}]", values.columns([column]))
        if speed := content.length_column(rows[:, kept]):
            *some, last = (str(kept[part]) for part in speed[1])
            column = kept.pop(speed[0])
            left_out.append(
                f"column {column} is the length of columns {', '.join(some)} and {last}"
            )
        values = values.columns(kept) if left_out else values
        file.report.note({f"{role}_columns_left_out": ", and ".join(left_out)})
    return timing.signal(role, Signal(name, values), origin, origin == "content", own_times)


def _clock_column(rows: Floats, known_s: float) -> int | None:
    """Find a first or last column that rises evenly, by any known time between the rows."""
    ramps = sum(1 for column in rows.T if clock_step(column) or clock_step(-column))
    for column in (0, rows.shape[1] - 1) if ramps == 1 else ():  # several are a steady movement
        step = clock_step(rows[:, column])
        if step and (
            not known_s or step == 1 or np.isclose([step, step / 1000], known_s, 0.02).any()
        ):
            return column
    return None


def _split_halves(file: LabFile, signals: dict[str, Signal]) -> None:
    """Split a matrix whose first columns are followed by their derivatives."""
    for role, (name, values, clock) in list(signals.items()):
        is_picked = "[" in name or "," in name
        if is_picked or not (found := content.halves(sample(values))):
            continue
        del signals[role]
        file.report.retract(role)
        values = replace(values, unit=values.unit or unit_in(name))
        for index, part in enumerate(MOVEMENTS if role == "position" else (role,)):
            if getattr(file.options, part) != "none" and part not in signals:
                columns = range(index * found[0], (index + 1) * found[0])
                picked = f"{name}[{columns.start}:{columns.stop}]"
                signals[part] = Signal(picked, values.columns(columns), clock)
                file.report.decide(part, picked, "content")


def _check_dimensions(signals: dict[str, Signal], report: Report) -> None:
    widths = {role: signal.values.shape[1] for role, signal in signals.items()}
    for role, (name, values, _) in signals.items():
        if widths[role] > MAX_DIMS:
            report.ask(
                f"{name} is {len(values)} samples × {widths[role]}, but the {role} has at most "
                f"{MAX_DIMS} columns; pass {flag(role)} with some, such as '{name}[0:2]', with "
                "another array, or `none`",
                **{role: "COLUMNS"},
            )
    if len(set(widths.values())) > 1 and max(widths.values()) <= MAX_DIMS:
        shapes = ", ".join(f"{signals[role].name} ({width})" for role, width in widths.items())
        narrower, wider = sorted(widths, key=widths.__getitem__)
        report.ask(
            f"{shapes} differ in dimensions; pick columns as in NAME[0:2], or pass `none` for one",
            **{wider: signals[wider].name, narrower: "none"},
        )


def _other_signal(
    file: LabFile, timing: Timing, role: str, movement: Signal | None
) -> Signal | None:
    """Choose a target, trial numbers or a switch. One that only has the name may be skipped."""
    is_given = bool(getattr(file.options, role))
    fitting = []
    reason = ""
    for candidate in [] if is_given else file.named_like(role):
        try:
            _checked_values(file, timing, role, candidate, movement)
            fitting.append(candidate)
        except InputError as error:
            reason = str(error)
    if not (name := file.choose(role, fitting)):
        file.report.note({f"{role}_skipped": reason})
        return None
    values = _checked_values(file, timing, role, name, movement)
    if role == EVAL_MASK and movement and len(movement.values) == len(values):
        file.decide(role, name)
        return Signal(name, values, movement.clock)
    return timing.signal(role, Signal(name, values), "name", is_optional=not is_given)


def _checked_values(
    file: LabFile, timing: Timing, role: str, name: str, movement: Signal | None
) -> Array:
    max_dims = MAX_DIMS if role == "target" else 1
    values = timing.oriented(file.matrix(name, role), max_dims)
    dims = min((movement.values if movement else values).shape[1], max_dims)
    remedy = f"pass {flag(role)} with another array, or `none`"
    if values.shape[1] != dims or not values.size:
        raise InputError(f"{name} has {values.shape[1]} dimensions, not {dims}; {remedy}")
    pieces = (piece[np.isfinite(piece)] for piece in values.pieces())
    if role in _SWITCHES and not all(np.isin(piece, (0, 1)).all() for piece in pieces):
        raise InputError(f"{name} is not 0 or 1 in each sample; {remedy}")
    return values


def _convert_units(file: LabFile, signals: dict[str, Signal]) -> str:
    """Bring each signal to the unit that was asked for, or else the file's, and return that."""
    stored = file.contents.texts.get("units")
    stated = {}
    for role in (role for role in KINEMATICS if role in signals):
        unit = signals[role].values.unit or unit_in(signals[role].name)
        length, *per = _PER.split(unit, maxsplit=1)
        if unit.lower() not in _NO_UNIT and (per or role != "velocity" or length.lower() in METRES):
            stated[role] = unit
        elif fallback := stated.get("position") or stored:
            stated[role] = fallback
    first = next(iter(stated), "")
    common = file.options.units or stored or _PER.split(stated.get(first, ""), maxsplit=1)[0]
    for role, unit in stated.items():
        scale = _scale_to(common, unit)
        if scale is None and file.options.units and role == first:
            raise InputError(
                f"its {role} is in {unit}, which cannot be converted to {common}; drop --units"
            )
        if scale is None:
            wanted = f"{common}/s" if role == "velocity" else common
            file.report.note({f"{role}_unit": f"{unit}, not converted to {wanted}"})
        elif scale != 1:
            signals[role] = _scaled(role, signals[role], scale, file.report)
    return common


def _scale_to(common: str, unit: str) -> float | None:
    """Find what brings `unit` to the length `common`, or to that per second."""
    length, *per = _PER.split(unit.lower(), maxsplit=1)
    if not (time := SPELLINGS.get(per[0]) if per else SECONDS):
        return None
    per_second = float(SECONDS.ns / time.ns)
    if length in METRES and common.lower() in METRES:
        return per_second * METRES[length] / METRES[common.lower()]
    return per_second if length == common.lower() else None


def _scaled(role: str, signal: Signal, scale: float, report: Report) -> Signal:
    report.notes[f"{role}_scaled_by"] = report.notes.get(f"{role}_scaled_by", 1) * scale
    return signal._replace(values=signal.values.map(lambda piece: piece * scale))


def _per_second(position: Signal, velocity: Signal, neural: Neural, report: Report) -> Signal:
    """Scale a velocity that is exactly the position's change from one sample to the next."""
    step_ns = float(neural.bin_ns) if isinstance(neural, Bins) else 0
    if velocity.clock is not None:
        step_ns = content.usual_step(velocity.clock.head()[:, 0])
    if _PER.search(velocity.values.unit or unit_in(velocity.name)) or not 0 < step_ns <= SECOND / 2:
        return velocity
    ratio = content.change_per_unit(sample(position.values), sample(velocity.values))
    if not ratio or abs(ratio - 1) > 0.05:
        return velocity
    report.warn(
        f"{velocity.name} is the position's change in one sample of {step_ns / 1e6:g} ms, so it "
        "was converted to a change per second; pass --velocity none to derive it instead"
    )
    return _scaled("velocity", velocity, SECOND / step_ns, report)


def _dim_names(file: LabFile, signals: dict[str, Signal]) -> list[str]:
    """Take the names given or stored, or else, beyond three, those of the joined columns."""
    points = [signals[role] for role in KINEMATICS if role in signals]
    dims = max((signal.values.shape[1] for signal in points), default=0)
    if file.options.dim_names:
        return parse_names(file.options.dim_names, dims)
    words = file.contents.words
    stored = words.get("dim_names") or file.contents.texts.get("dim_names")
    joined = (words.get(signal.name, signal.name) for signal in points if dims > FIRST_DIMS)
    for names in filter(None, (stored, *joined)):
        with suppress(InputError):  # as when only some of the columns were picked
            return parse_names(names, dims)
    return []


def find_jumps(position: Array) -> Ints:
    """Find the rows after a jump, where trials were joined or the cursor was put back."""
    least = content.least_jump(sample(position))
    found = [np.zeros(0, np.int64)]
    held = np.zeros((0, position.shape[1]))
    for first, piece in position.numbered() if least < np.inf else ():
        rows = np.vstack([held, piece])
        found.append(first - len(held) + 2 + np.flatnonzero(content.jumps(rows, least)))
        held = rows[-3:]
    return np.concatenate(found)


def _offer_movement(file: LabFile, is_needed: bool) -> None:
    """Say what the file holds besides, since no movement was found in it."""
    report = file.report
    used = {part for name in report.notes.values() for part in str(name).split(",")} | {"segment"}
    if unused := [n for n, array in file.arrays.items() if array.size > 1 and n not in used]:
        report.note({"for --position or --velocity": file.listing(unused)})
    if unreadable := file.contents.unreadable:
        report.note({"not_read": file.listing(unreadable)})
    for name, why in unreadable.items():
        if re.search("pos|vel", key(name)):
            report.warn(f"{name} is left out, since it is {why}; save it again as plain numbers")
    likely = search.movement_candidates(file)
    if (likely or is_needed) and not report.asks(*MOVEMENTS, "behavior_hz"):
        ask = report.ask if is_needed else report.ask_or_warn
        text = "nothing is plainly the movement; pass --position or --velocity with one of"
        ask(f"{text}: {file.listing(likely or None)}", position="ARRAY")
