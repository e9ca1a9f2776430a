"""Bringing an old model up to date from a short calibration, whose labels can be trusted."""

from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from ..data import Binned
from ..pipeline.model import Model
from .drift import heard_in, is_same_array, shift_in
from .encoding import labelled_windows
from .knowledge import Knowledge
from .reference import Reference
from .updates import Views
from .windows import windows_in

_LEAST_S = 3.0


def touched_up(model: Model, data: Binned) -> Model:
    """What it knew counts for as much as the array has kept of it, which may be nothing."""
    reference = Reference(model)
    counts, labels = labelled_windows(model, data)
    if len(labels) < windows_in(_LEAST_S):
        raise InputError("too little of the calibration was recorded; check the source")
    old, heard = Knowledge.of(reference, model.arrays), heard_in(counts)
    same = is_same_array(counts, old.mean, old.shared)
    moved = shift_in(old.standardized(counts), old.shared, heard)[0] if same else np.inf
    first = old.after_change(counts.mean(axis=0), moved, reference.least_spread)
    labels = labels - reference.encoding.usual
    known = first.taught(first.standardized(counts), labels, np.ones(len(labels)))
    known = known.with_noise(first, 0, counts, labels)
    known = replace(known, promoted=known.learned)
    adjustment = Views(known, reference, ~heard).adjustment(counts)
    return model.adapted({**known.arrays(), **adjustment.arrays()})
