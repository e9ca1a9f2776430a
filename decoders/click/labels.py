"""Which state each bin of a recording was in: moving, clicking or resting."""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Ints
from ..data import Binned, known_rows, runs
from ..intention import find_aim, has_hand
from .step import CLICKING, MOVING, RESTING

UNKNOWN = -1
SIGNAL, HOLDS = "the click signal", "holds on the target"

_PULSE_S, _CLICK_S = 0.1, 0.2  # a shorter mark is only a click's moment, and is made this long
_REST_S, _SETTLING_S = 1.0, 0.3
_STILL_SHARE, _FAST_QUANTILE = 0.08, 0.98


def label_states(data: Binned) -> tuple[Ints, str]:
    """A state or UNKNOWN for each bin, and what the clicks were taken from."""
    states = np.full(len(data), MOVING)
    for start, stop in runs(_at_rest(data)):
        if (stop - start) * data.bin_s >= _REST_S:
            states[start:stop] = RESTING
            states[start : start + round(_SETTLING_S / data.bin_s)] = UNKNOWN
    if not has_click_signal(data):
        states[_holding(data)] = CLICKING
        return states, HOLDS
    states[pressed(data)] = CLICKING
    states[~known_rows(data.signals["click"])] = UNKNOWN
    return states, SIGNAL


def has_click_signal(data: Binned) -> bool:
    return "click" in data.signals and bool(known_rows(data.signals["click"]).any())


def pressed(data: Binned) -> NDArray[np.bool_]:
    """For each bin, whether `click` is above 0.5. Presses that are mere pulses last 200 ms."""
    down = data.signals["click"][:, 0] > 0.5
    presses = runs(down)
    if len(presses) and np.median(np.diff(presses)) * data.bin_s < _PULSE_S + 1e-9:
        for start in presses[:, 0]:
            down[start : start + round(_CLICK_S / data.bin_s)] = True
    return down


def _at_rest(data: Binned) -> NDArray[np.bool_]:
    """Where the hand is still, or, with no hand, where the task shows no target."""
    if has_hand(data):
        speeds = np.abs(data.velocity())
        if (known := known_rows(speeds)).any():
            fast = np.quantile(speeds[known], _FAST_QUANTILE, axis=0)
            return np.asarray((speeds <= _STILL_SHARE * fast).all(axis=1))
    shown = known_rows(data.signals.get("target", np.zeros((len(data), 1))))
    return ~shown & shown.any()


def _holding(data: Binned) -> NDArray[np.bool_]:
    """As in Kao et al. (2017): the stay on each target with which its trial ended."""
    try:
        aim = find_aim(data)
    except InputError:
        raise InputError(
            "the recording has no click signal, and no targets to take holds from; import it "
            "with --click, or record while the task sends `click`"
        ) from None
    holding = np.zeros(len(data), bool)
    for start, stop in zip(aim.starts, aim.stops, strict=True):
        outside = np.flatnonzero(~aim.inside[start:stop])
        holding[start + outside[-1] + 1 if len(outside) else stop : stop] = True
    return holding
