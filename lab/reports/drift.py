"""How far a recording's input was from its model's training data, over time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.daemon.recording.changes import Change
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.protocol.session.reader import Session
from . import plots
from .page import Section

_EVERY_S = 2.0

# From which time on, the live model, its adjustment and the hidden channels.
InForce = tuple[int, Model | None, Adjustment | None, tuple[int, ...]]


def as_recorded(
    session: Session, changes: Sequence[Change], commands: NDArray[Any]
) -> Iterator[InForce]:
    """What was in force from each change on, with its time in ns. It ends at any damage.

    `commands` are the session's COMMAND records, in order of `seq`.
    """
    with suppress(ValueError):  # a damaged adjustment, which `replay` names
        yield from _in_force(session, changes, commands)


def _in_force(
    session: Session, changes: Sequence[Change], commands: NDArray[Any]
) -> Iterator[InForce]:
    model = adjustment = None
    for change in changes:
        if not change.model or not model or change.model.id != model.id:
            file = session.model(change.model.id) if change.model else None
            model, adjustment = _readable(file, session), None
        adjustment = change.adjusting(model, adjustment) if model else None
        row = min(int(np.searchsorted(commands["seq"], change.seq)), len(commands) - 1)
        hidden = (*change.masked, *change.removed)
        yield (
            int(commands["end_ns"][row]),
            model,
            adjustment or (model.adjustment if model else None),
            hidden,
        )


def _readable(file: bytes | None, session: Session) -> Model | None:
    try:
        model = read_model(file or b"", "the model")
        model.check_recording(session)
    except InputError:  # such as one of a plugin that is not installed here
        return None
    return model


def drift_section(data: Binned, in_force: Iterator[InForce], simulated: bool) -> Section | None:
    """The drift every 2 s, against the model then in force. None if there never is a score."""
    step, rows, updates = round(_EVERY_S / data.bin_s), [], set()
    coming, drift, adjustment = next(in_force, None), None, None
    hidden: tuple[int, ...] = ()
    for first in range(0, len(data), step):
        while coming and coming[0] <= (first + 1) * data.bin_ns:
            (_, model, adjustment, hidden), coming = coming, next(in_force, None)
            if model is not (drift and drift.model):
                drift = Drift(model, data.bin_s) if model and model.meta.knows_channels else None
            updates.add(adjustment and adjustment.id)
        some = data.take(slice(first, first + step))
        if drift:
            some = as_inputs(some, drift.model.meta.features, drift.model.arrays)
            drift.observe(some.counts[some.valid], adjustment, hidden)
        if drift and (score := drift.score) is not None:
            rows.append(((first + len(some)) * data.bin_s, score))
    if not rows:
        return None
    t_s, scores = np.array(rows).T
    facts: dict[str, object] = {
        "drift, median": float(np.median(scores)),
        "drift, at the end": float(scores[-1]),
    }
    facts |= {"adjustments": len(updates - {None})} if updates - {None} else {}
    return Section("Drift", facts, [plots.drift(t_s, scores)], simulated=simulated)
