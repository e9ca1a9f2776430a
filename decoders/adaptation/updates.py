"""From knowledge to an adjustment, and the check that each must pass before it goes live."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.adjustment import Adjustment
from .method import Knowledge, factor_posterior, private_share
from .reference import Probe, Reference

_MOST_SCALING, _LEAST_KEPT = 3.0, 0.5
# As shares of the speed of a full push:
_MOST_BIAS, _MOST_SPEED, _LARGEST_STEP = 0.75, 1.5, 0.4


def compose(known: Knowledge, reference: Reference, doubted: NDArray[np.bool_]) -> Adjustment:
    """Each of the model's channels gets its share of the factors, and what is its source's own.

    Those of today's channels that are `doubted` have no say.
    """
    order, loadings = known.order, known.loadings * ~doubted[:, None]
    alive = (known.mean[order] > 0) & ~doubted[order]
    # Factors seen through changed channels come out too small, which would slow the cursor.
    gain = max(known.kept[alive].sum() / max(alive.sum(), 1), _LEAST_KEPT) ** -0.5
    scale = np.minimum(reference.spread / known.spread[order], _MOST_SCALING)
    missing = reference.loadings - known.kept[:, None] * loadings[order]
    bias_share = _MOST_BIAS * reference.full_speed / max(float(np.linalg.norm(known.bias)), 1e-300)
    return Adjustment(
        known.mean,
        known.sources,
        gain * known.kept * scale * alive,
        factor_posterior(loadings, private_share(loadings)) / known.spread,
        gain * missing * reference.spread[:, None],
        known.readout * ~doubted,
        known.bias * min(bias_share, 1),
        np.append(known.replaced, _low_pass(reference) if known.replaced else 1.0),
    )


def _low_pass(reference: Reference) -> float:
    return float(-np.expm1(-reference.model.bin_s / reference.lag_s))


def checked(
    wanted: Adjustment, current: Adjustment | None, counts: Floats, reference: Reference
) -> Adjustment | None:
    """Try both on recent counts, bins × channels, with the decoder itself.

    None if the new one would make the cursor wild. One that changes the velocity by much is taken
    only a part of the way. ValueError if it is not finite.
    """
    model, full_speed = reference.model, reference.full_speed
    wanted.check(model.meta.channels, model.meta.dims)
    before, after = (Probe(model).velocities(counts, each).corrected for each in (current, wanted))
    if not _rms(after) <= max(_MOST_SPEED * full_speed, _rms(before)):
        return None
    # What only takes speed away may go at once, or a runaway cursor would be slow to stop.
    step, most = (
        _rms(after - before),
        _LARGEST_STEP * full_speed + max(_rms(before) - _rms(after), 0),
    )
    if step <= most:
        return wanted
    share, readout = most / step, reference.readout
    old, new = current.through(readout) if current else readout, wanted.through(readout)
    partial = replace(
        wanted,
        readout=wanted.readout + (1 - share) * (old - new),
        mixing=np.array([wanted.mixing[0], _low_pass(reference)]),
    )
    offset = Probe(model).velocities(counts, partial).corrected - before - share * (after - before)
    return replace(partial, bias=partial.bias + offset.mean(axis=0))


def _rms(velocities: Floats) -> float:
    return float(np.sqrt((velocities**2).sum(axis=1).mean()))
