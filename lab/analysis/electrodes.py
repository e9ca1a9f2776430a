"""Electrodes ranked by their mutual information with movement direction (Sussillo et al., 2016)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.pipeline.kernels import POWER_LEVEL
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import IDEAL
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.recordings import SimulatedReaching
from ..formats.binning import bin_recording

_PAPER_BIN_NS = 20 * MS  # finer bins are summed to this
_MAX_RATE_HZ = 250  # higher counts are pooled: the paper's "5+"
_SECTORS = 8  # into which directions in a plane are sorted
_MOVING_SHARE_OF_PEAK = 0.25  # of the 95th percentile of speed; slower bins are left out
_RANKING_S = 240  # about the paper's 200 reaches


def mutual_information(data: Binned) -> Floats:
    """Compute each channel's H(count) - H(count | direction), in bits (Sussillo et al. 2016).

    It is over the bins with movement, and finer bins are summed to about 20 ms. The direction is
    that of the velocity, where the paper takes the reach's.
    """
    from scipy.stats import entropy  # slow to import

    data = data.valid_only()
    width = max(1, _PAPER_BIN_NS // data.bin_ns)
    bins = len(data) // width
    velocity = data.velocity()[width // 2 :: width][:bins]
    speed = np.where(finite_rows(velocity), np.linalg.norm(velocity, axis=1), 0.0)
    if not speed.any():
        raise InputError("electrodes are ranked during movement, and there is none; raise --split")
    moving = speed > _MOVING_SHARE_OF_PEAK * np.quantile(speed[speed > 0], 0.95)
    levels = math.ceil(_MAX_RATE_HZ * width * data.bin_s) + 1
    first_cell = _direction(velocity[moving]) * levels
    sectors = max(_SECTORS, 2 * velocity.shape[1])
    information = np.zeros(data.counted or data.channels)
    for channel in range(len(information)):
        counts = data.counts[: bins * width, channel].reshape(bins, width).sum(axis=1, dtype=float)
        if not data.counted:  # power, in levels that are equally frequent
            counts = np.searchsorted(np.quantile(counts, np.arange(1, levels) / levels), counts)
        cells = first_cell + np.minimum(counts[moving], levels - 1).astype(int)
        joint = np.bincount(cells, minlength=sectors * levels).reshape(sectors, levels)
        independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        information[channel] = entropy(joint.ravel(), independent.ravel(), base=2)
    return information


def rank_electrodes(data: Binned) -> Ints:
    """Sort the channels' indices by `mutual_information`, the highest first."""
    return np.argsort(-mutual_information(data), kind="stable")


@functools.cache
def rank_simulated(channels: int, array: int = 0, day: int = 0, cortex: str = IDEAL) -> Ints:
    """Rank a simulated array on 240 s of hand reaches. The result is cached: do not change it."""
    reaches = SimulatedReaching(channels, _RANKING_S, array, 0, Conditions(day=day), cortex)
    return rank_electrodes(bin_recording(reaches, _PAPER_BIN_NS))


def simulated_conditions(
    channels: int, array: int, day: int, drop_top: int, cortex: str
) -> Conditions:
    """Make that day's conditions, with its `drop_top` most informative electrodes dead."""
    _check_drop(drop_top, channels)
    dead = rank_simulated(channels, array, day, cortex)[:drop_top].tolist() if drop_top else []
    return Conditions(day=day, dead=dead)


def top_electrodes(data: Binned, count: int) -> list[int]:
    """Find the `count` most informative electrodes."""
    _check_drop(count, data.counted or data.channels)
    return [int(electrode) for electrode in rank_electrodes(data)[:count]]


def with_dead_electrodes(
    model: Model, data: Binned, electrodes: Sequence[int], first: int
) -> Binned:
    """Copy the model's inputs with `electrodes` dead from bin `first`. Their power is unknown."""
    lost = np.array(model.inputs_of(electrodes), int)
    counts = data.counts.copy()
    counts[first:, lost] = np.where(lost >= model.counted, POWER_LEVEL, 0)
    return replace(data, counts=counts)


def _check_drop(count: int, channels: int) -> None:
    if count > channels:
        raise InputError(f"--drop-top is {count}, but there are {channels} channels; lower it")


def _direction(velocity: Floats) -> Ints:
    """Label each bin's direction: one of eight sectors in 2-D, and the signs in 1-D or 3-D.

    With more, it is the dimension that moves most for its size, and the sign of that.
    """
    if velocity.shape[1] > FIRST_DIMS:
        dim = (np.abs(velocity) / np.maximum(velocity.std(axis=0), 1e-300)).argmax(axis=1)
        return np.asarray(2 * dim + (velocity[np.arange(len(dim)), dim] > 0))
    if velocity.shape[1] != 2:
        return np.asarray((velocity > 0) @ 2 ** np.arange(velocity.shape[1]))
    turns = np.arctan2(velocity[:, 1], velocity[:, 0]) / (2 * np.pi)
    return np.asarray(np.round(turns * _SECTORS).astype(np.int64) % _SECTORS)
