"""Finding the behaviour in a file and putting it on the spikes' timeline."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS
from spikeloop.protocol.names import EVAL_MASK, parse_names
from spikeloop.protocol.recording import Samples
from ...options import ImportOptions, flag
from .arrays import Array
from .behavior_columns import movement_columns, split_halves
from .behavior_times import sample_times
from .binned import changes
from .contents import KINEMATICS, Contents, unit_in
from .guessing import movement_by_content
from .hints import Missing
from .lengths import length_in, scale_to
from .notes import WARNINGS, joined_notes
from .timeline import Signal, Spikes
from .trial_edges import break_at, break_at_jumps, trial_starts


@dataclass
class Behavior:
    signals: list[Signal] = field(default_factory=list)
    read_as: dict[str, Any] = field(default_factory=dict)
    units: str = ""
    dim_names: list[str] = field(default_factory=list)


def read_behavior(
    contents: Contents, spikes: Spikes, hints: ImportOptions, literal: bool = False
) -> Behavior:
    """Also adds the joins between trials to `spikes`. `literal` takes every column as given."""
    moving = KINEMATICS[:2]
    if not literal and not any(getattr(hints, r) or contents.named_like(r) for r in moving):
        position, velocity, _ = movement_by_content(contents)
        if position or velocity:
            guessed, trying = replace(hints, position=position, velocity=velocity), copy(spikes)
            trying.observed = spikes.observed.copy()
            with suppress(InputError):  # a guess must not keep a file from opening
                behavior = _read(contents, trying, guessed, literal)
                behavior.read_as["movement_found_by"] = "its content"
                vars(spikes).update(vars(trying))
                return behavior
    return _read(contents, spikes, hints, literal)


def _read(contents: Contents, spikes: Spikes, hints: ImportOptions, literal: bool) -> Behavior:
    behavior, widths, timed = Behavior(), dict[str, int](), dict[str, tuple[Array, Array]]()
    for role, name, values in _chosen(contents, spikes, hints, behavior.read_as, literal):
        if role == "target" and not hints.target and {*widths.values()} - {values.shape[1]}:
            behavior.read_as["target_skipped"] = f"{name} has other dimensions than the movement"
            continue
        behavior.read_as = joined_notes(behavior.read_as, {role: name}, _notes(role, values))
        times = sample_times(contents, role, name, values, spikes, hints, behavior.read_as)
        if role in KINEMATICS:
            widths[name] = values.shape[1]
            values = _in_common_unit(behavior, role, name, values)
        elif times is spikes.bin_centers:
            break_at(spikes, changes(values), hints)
        behavior.signals.append(_signal(role, times, values))
        timed[role] = times, values
    if len(set(widths.values())) > 1:
        shapes = ", ".join(f"{name} ({width})" for name, width in widths.items())
        first, least = next(iter(timed)), min(widths.values())
        example = {r: f"{behavior.read_as[r]}[0:{least}]" for r in KINEMATICS if r in timed}
        raise Missing(
            f"{shapes} differ in dimensions; pick columns as in NAME[0:2], or pass `none` for one",
            **example
            if not any("," in name or "[" in name for name in widths)
            else {first: "none"},
        )
    behavior.dim_names = _dim_names(contents, widths, hints)
    _add_switch("click", contents, spikes, hints, behavior)
    moved = timed.get("velocity") or timed.get("position")
    _add_switch(EVAL_MASK, contents, spikes, hints, behavior, moved and moved[0])
    if "trial" not in behavior.read_as and (hints.trial != "none" or hints.trial_starts):
        behavior.signals += trial_starts(contents, spikes, hints, behavior.read_as)
    if "position" in timed and not hints.continuous:
        break_at_jumps(contents, *timed["position"], spikes, behavior.read_as)
    behavior.units = hints.units or contents.texts.get("units") or behavior.units
    return behavior


def _notes(role: str, values: Array) -> dict[str, Any]:
    return {name if name == WARNINGS else f"{role}_{name}": v for name, v in values.notes.items()}


def _chosen(
    contents: Contents, spikes: Spikes, hints: ImportOptions, read_as: dict[str, Any], literal: bool
) -> Iterator[tuple[str, str, Array]]:
    """Each role that the file fills, with its array's name and its values."""
    names = {role: contents.choose(role, getattr(hints, role)) for role in (*KINEMATICS, "trial")}
    for role, name in names.items():
        if name is None:
            continue
        values = _oriented(contents, role, name, spikes)
        if role in KINEMATICS and not literal and name in contents.arrays:
            values = movement_columns(name, values, spikes, hints, read_as)
            if role == "position" and (halves := split_halves(values)):
                yield role, f"{name} (its first {halves[0].shape[1]} columns)", halves[0]
                if not (names["velocity"] or hints.velocity):
                    yield "velocity", f"{name} (the columns after those)", halves[1]
                continue
        _check_width(role, name, values)
        yield role, name, values


def _dim_names(contents: Contents, widths: dict[str, int], hints: ImportOptions) -> list[str]:
    """Those given or stored, or else, beyond three, those of the columns that were joined."""
    dims = max(widths.values(), default=0)
    if hints.dim_names:
        return parse_names(hints.dim_names, dims)
    stored = contents.words.get("dim_names") or contents.texts.get("dim_names")
    joined = (contents.words.get(name, name) for name in widths if dims > FIRST_DIMS)
    for names in filter(None, (stored, *joined)):
        with suppress(InputError):  # as when only some of the columns were picked
            return parse_names(names, dims)
    return []


def _add_switch(
    role: str,
    contents: Contents,
    spikes: Spikes,
    hints: ImportOptions,
    behavior: Behavior,
    times: Array | None = None,
) -> None:
    """A signal of 0 and 1, at these `times` if it has as many samples.

    An array that merely has the name must not keep a file from opening.
    """
    read_as = dict(behavior.read_as)
    try:
        if (name := contents.choose(role, getattr(hints, role))) is None:
            return
        _check_width(role, name, values := _oriented(contents, role, name, spikes))
        if not all(np.isin(piece[np.isfinite(piece)], (0, 1)).all() for piece in values.pieces()):
            raise InputError(
                f"{name} is not 0 or 1 in each sample; pass {flag(role)} with another array"
            )
        if times is None or len(times) != len(values):
            times = sample_times(contents, role, name, values, spikes, hints, read_as)
    except InputError as error:
        if getattr(hints, role):
            raise
        behavior.read_as[f"{role}_skipped"] = str(error)
        return
    behavior.read_as |= {**read_as, role: name}
    behavior.signals.append(_signal(role, times, values))


def _oriented(contents: Contents, role: str, name: str, spikes: Spikes) -> Array:
    stored, most = contents.matrix(name, role), MAX_DIMS if role in KINEMATICS else 1
    per_bin = spikes.bin_centers is not None and len(stored) == len(spikes.bin_centers)
    return stored.along(0) if per_bin and stored.shape[1] <= most else stored.lengthwise()


def _check_width(role: str, name: str, values: Array) -> None:
    most = MAX_DIMS if role in KINEMATICS else 1
    if not values.size or values.shape[1] > most:
        raise Missing(
            f"{name} is {len(values)} samples × {values.shape[1]}, but the {role} has at most "
            f"{most} columns; pass {flag(role)} with some, such as '{name}[0:{min(2, most)}]', "
            "with another array, or `none`",
            **{role: f"{name}[0:{min(2, most)}]" if values.size else "none"},
        )


def _in_common_unit(behavior: Behavior, role: str, name: str, values: Array) -> Array:
    """Brings mm, cm and m to the unit of the first signal that states one."""
    unit = values.unit or unit_in(name)
    length = length_in(unit, is_speed=role == "velocity")
    if not length:
        return values
    behavior.units = behavior.units or length
    scale = scale_to(behavior.units, unit)
    if scale is None:
        common = behavior.units + "/s" * (role == "velocity")
        behavior.read_as[f"{role}_unit"] = f"{unit}, not converted to {common}"
    if scale is None or scale == 1:
        return values
    behavior.read_as[f"{role}_scaled_by"] = scale
    return values.map(lambda piece: piece * scale)


def _signal(role: str, times: Array, values: Array) -> Signal:
    def pieces() -> Iterator[Samples]:
        for t_ns, piece in zip(times.pieces(), values.pieces(), strict=True):
            finite = np.where(np.isfinite(piece), piece.astype(np.float64), np.nan)
            yield Samples(role, t_ns[:, 0], finite).take(t_ns[:, 0] >= 0)

    return pieces
