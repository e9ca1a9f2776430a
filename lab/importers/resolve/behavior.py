"""Planning the behaviour: which array is which signal, and in what unit."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, METRES, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.names import EVAL_MASK, parse_names
from ...options import ImportOptions, flag
from ..clocks import SECONDS, SPELLINGS
from ..contents import Array, Contents, key, unit_in
from ..plan import KINEMATICS, MOVEMENTS, Behavior, Bins, Neural, Origin, Report, Signal
from . import content, search
from .behavior_times import Timing
from .content import clock_step, sample
from .names import choose, listing, matrix, named_like, origin_of

_SWITCHES = ("click", EVAL_MASK)  # signals of 0 and 1
_FALCON_MUSCLES = "preprocessed_emg"  # M1 has no movement, and these are decoded in its place
_NO_UNIT = ("", "unknown", "n/a", "n.a.", "a.u.", "au", "arbitrary", "none")
_PER = re.compile(r"\s*/\s*|[ _]per[ _]", re.I)


def resolve_behavior(
    contents: Contents,
    neural: Neural,
    options: ImportOptions,
    report: Report,
    is_second_file: bool = False,
) -> Behavior:
    timing = Timing(contents, neural, options, is_second_file)
    behavior = Behavior(offset_ns=round(options.behavior_offset_s * SECOND))
    signals = behavior.signals
    for role, (name, origin) in _choose_movement(contents, options, report).items():
        signals |= _movement(timing, role, name, origin, report)
    signals |= _halves(signals, options, report)
    _check_dimensions(signals, options, report)
    for role in ("target", "trial", *_SWITCHES):
        signals |= _other_signal(timing, role, signals, report)
    if "trial" not in signals and (options.trial != "none" or options.trial_starts):
        behavior.trial_starts = timing.trial_starts(report)
    behavior.units = _convert_units(signals, contents, options, report)
    if (
        signals.keys() >= {*MOVEMENTS} and EVAL_MASK not in contents.arrays
    ):  # FALCON scores it as is
        signals["velocity"] = _per_second(signals["position"], signals["velocity"], neural, report)
    behavior.dim_names = _dim_names(contents, signals, options)
    if "position" in signals and not options.continuous:
        behavior.jumps = find_jumps(position := signals["position"].values)
        if len(behavior.jumps):
            behavior.jump_labels = search.labels_changing_at(
                contents, behavior.jumps, len(position)
            )
    if not signals.keys() & {*MOVEMENTS}:
        _offer_movement(contents, options, report, is_needed=is_second_file and not signals)
    return behavior


def _choose_movement(
    contents: Contents, options: ImportOptions, report: Report
) -> dict[str, tuple[str, Origin]]:
    """Choose the position and the velocity. If either has a name, the other is not guessed."""
    chosen = {}
    for role in MOVEMENTS:
        # A position that goes with the target is the likelier one.
        targets = [
            contents.arrays[n] for n in named_like(contents, "target") if n in contents.arrays
        ]
        shapes = [array.shape for array in targets]
        named = named_like(contents, role)
        named.sort(
            key=lambda name: (
                name not in contents.arrays or contents.arrays[name].shape not in shapes
            )
        )
        if name := choose(contents, role, options, report, named):
            chosen[role] = name, origin_of(options, role)
    is_falcon_m1 = {EVAL_MASK, _FALCON_MUSCLES} <= contents.arrays.keys()
    if chosen or contents.times.epochs:  # a device's field potentials may pass for anything
        return chosen
    if is_falcon_m1 and not options.velocity:
        return {"velocity": (_FALCON_MUSCLES, "name")}
    found = search.find_movement(contents)
    if found.row_s and found.position and "pos" not in key(found.position):
        report.warn(
            f"{found.position} is taken for a position, since it comes with its derivative; if "
            "those are a velocity and an acceleration, name the velocity with --velocity"
        )
    names = {"position": found.position, "velocity": found.velocity}
    is_both = found.row_s and not found.velocity
    wanted = [role for role in MOVEMENTS if is_both or not getattr(options, role)]
    return {role: (name, "content") for role in wanted if (name := names[role])}


def _movement(
    timing: Timing, role: str, name: str, origin: Origin, report: Report
) -> dict[str, Signal]:
    values = timing.oriented(matrix(timing.contents, name, role), MAX_DIMS)
    own_times = None
    if name in timing.contents.arrays and 1 < values.shape[1] <= search.MAX_COLUMNS:
        values, own_times = _without_clock_or_speed(name, values, timing)
    signal = timing.signal(role, name, values, report, own_times, is_optional=origin == "content")
    if signal:
        report.decide(role, name, origin)
        report.note(values.notes, f"{role}_")
    return {role: signal} if signal else {}


def _without_clock_or_speed(
    name: str, values: Array, timing: Timing
) -> tuple[Array, Signal | None]:
    """Leave out columns that are stored with a movement but are none, and return any clock."""
    rows = sample(values)
    kept = list(range(values.shape[1]))
    notes = []
    clock = None
    rising = [(column, step) for column in (0, kept[-1]) if (step := clock_step(rows[:, column]))]
    ramps = [column for column in rows.T if clock_step(column) or clock_step(-column)]
    if len(rising) == len(ramps) == 1:  # several ramps are a steady movement
        ((column, step),) = rising
        known_s = timing.step_ns(values) / SECOND
        if not known_s or step == 1 or np.isclose([step, step / 1000], known_s, 0.02).any():
            kept.remove(column)
            notes.append(f"column {column} is a clock")
            clock = None if known_s else Signal(f"{name}[{column}]", values.columns([column]))
    if speed := content.length_column(rows[:, kept]):
        *some, last = (str(kept[part]) for part in speed[1])
        notes.append(
            f"column {kept.pop(speed[0])} is the length of columns {', '.join(some)} and {last}"
        )
    if notes:
        left_out = {"columns_left_out": ", and ".join(notes)}
        values = replace(values.columns(kept), notes=values.notes | left_out)
    return values, clock


def _halves(
    signals: dict[str, Signal], options: ImportOptions, report: Report
) -> dict[str, Signal]:
    """Split a matrix whose first columns are followed by their derivatives."""
    parts = {}
    for role, signal in list(signals.items()):
        is_picked = "[" in signal.name or "," in signal.name
        if is_picked or not (found := content.halves(sample(signal.values))):
            continue
        dims = found[0]
        del signals[role], report.notes[role]
        for index, part in enumerate(MOVEMENTS if role == "position" else (role,)):
            if getattr(options, part) != "none" and part not in signals:
                columns = range(index * dims, (index + 1) * dims)
                name = f"{signal.name}[{columns.start}:{columns.stop}]"
                values = replace(
                    signal.values.columns(columns), unit=signal.values.unit or unit_in(signal.name)
                )
                parts[part] = Signal(name, values, signal.clock)
                report.decide(part, name, "content")
    return parts


def _check_dimensions(signals: dict[str, Signal], options: ImportOptions, report: Report) -> None:
    for role, (name, values, _) in signals.items():
        if values.shape[1] > MAX_DIMS:
            report.ask(
                f"{name} is {len(values)} samples × {values.shape[1]}, but the {role} has at most "
                f"{MAX_DIMS} columns; pass {flag(role)} with some, such as '{name}[0:2]', with "
                "another array, or `none`",
                **{role: "COLUMNS"},
            )
    widths = {role: signal.values.shape[1] for role, signal in signals.items()}
    if len(set(widths.values())) > 1 and max(widths.values()) <= MAX_DIMS:
        shapes = ", ".join(f"{signals[role].name} ({width})" for role, width in widths.items())
        report.ask(
            f"{shapes} differ in dimensions; pick columns as in NAME[0:2], or pass `none` for one",
            **{role: signals[role].name for role in widths}
            | {min(widths, key=widths.__getitem__): "none"},
        )


def _other_signal(
    timing: Timing, role: str, signals: dict[str, Signal], report: Report
) -> dict[str, Signal]:
    """Add a target, trial numbers or a switch. One that only has the name may be skipped."""
    contents = timing.contents
    is_given = bool(getattr(timing.options, role))
    movement = signals.get("velocity") or signals.get("position")
    found = {}
    given = choose(contents, role, timing.options, report, [])
    for name in [given] if given else [] if is_given else named_like(contents, role):
        try:
            values = timing.oriented(
                matrix(contents, name, role), MAX_DIMS if role == "target" else 1
            )
            dims = movement.values.shape[1] if movement else min(values.shape[1], MAX_DIMS)
            if values.shape[1] != (dims := dims if role == "target" else 1) or not values.size:
                raise InputError(
                    f"{name} has {values.shape[1]} dimensions, not {dims}; pass {flag(role)} with "
                    "another array, or `none`"
                )
            pieces = (piece[np.isfinite(piece)] for piece in values.pieces())
            if role in _SWITCHES and not all(np.isin(piece, (0, 1)).all() for piece in pieces):
                raise InputError(
                    f"{name} is not 0 or 1 in each sample; pass {flag(role)} with another array"
                )
            found[name] = values
        except InputError as error:
            if is_given:
                raise
            report.note({f"{role}_skipped": str(error)})
    if not found or not (
        chosen := given or choose(contents, role, timing.options, report, [*found])
    ):
        return {}
    report.notes.pop(f"{role}_skipped", None)
    values = found[chosen]
    if role == EVAL_MASK and movement and len(movement.values) == len(values):
        signal: Signal | None = Signal(chosen, values, movement.clock)
    else:
        signal = timing.signal(role, chosen, values, report, is_optional=not is_given)
    if signal:
        report.decide(role, chosen, origin_of(timing.options, role))
        report.note(values.notes, f"{role}_")
    return {role: signal} if signal else {}


def _convert_units(
    signals: dict[str, Signal], contents: Contents, options: ImportOptions, report: Report
) -> str:
    """Bring each signal to the unit that was asked for, or else the file's, and return that."""
    stated = {}
    for role in (role for role in KINEMATICS if role in signals):
        unit = signals[role].values.unit or unit_in(signals[role].name)
        length, *per = _PER.split(unit, maxsplit=1)
        if unit.lower() not in _NO_UNIT and (per or role != "velocity" or length.lower() in METRES):
            stated[role] = unit
        elif fallback := stated.get("position") or contents.texts.get("units"):
            stated[role] = fallback
    first = _PER.split(next(iter(stated.values()), ""), maxsplit=1)[0]
    common = options.units or contents.texts.get("units") or first
    for role, unit in stated.items():
        scale = _scale_to(common, unit)
        if scale is None and options.units and role == next(iter(stated)):
            raise InputError(
                f"its {role} is in {unit}, which cannot be converted to {common}; drop --units"
            )
        if scale is None:
            wanted = f"{common}/s" if role == "velocity" else common
            report.note({f"{role}_unit": f"{unit}, not converted to {wanted}"})
        elif scale != 1:
            signals[role] = _scaled(role, signals[role], scale, report)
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


def _dim_names(contents: Contents, signals: dict[str, Signal], options: ImportOptions) -> list[str]:
    """Take the names given or stored, or else, beyond three, those of the joined columns."""
    points = [signals[role] for role in KINEMATICS if role in signals]
    dims = max((signal.values.shape[1] for signal in points), default=0)
    if options.dim_names:
        return parse_names(options.dim_names, dims)
    stored = contents.words.get("dim_names") or contents.texts.get("dim_names")
    joined = (
        contents.words.get(signal.name, signal.name) for signal in points if dims > FIRST_DIMS
    )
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


def _offer_movement(
    contents: Contents, options: ImportOptions, report: Report, is_needed: bool
) -> None:
    """Say what the file holds besides, since no movement was found in it."""
    if "none" in (options.position, options.velocity):
        return
    used = {part for name in report.notes.values() for part in str(name).split(",")}
    unused = [
        n for n, array in contents.arrays.items() if array.size > 1 and n not in {*used, "segment"}
    ]
    report.note({"for --position or --velocity": unused and listing(contents, unused)})
    report.note({"not_read": contents.unreadable and listing(contents, contents.unreadable)})
    for name, why in contents.unreadable.items():
        if re.search("pos|vel", key(name)):
            report.warn(f"{name} is left out, since it is {why}; save it again as plain numbers")
    if any(
        role in question.answers or "behavior_hz" in question.answers
        for question in report.questions
        for role in MOVEMENTS
    ):
        return
    likely = [] if contents.times.epochs else search.movement_candidates(contents)
    if likely or is_needed:
        ask = report.ask if is_needed else report.ask_or_warn
        ask(
            "nothing is plainly the movement; pass --position or --velocity with one of: "
            + listing(contents, likely or None),
            position="ARRAY",
        )
