"""The augmentation of Sussillo et al. (2016): adding spikes to each channel, or removing them."""

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.native import Floats, Ints
from ..pipeline.kernels import POWER_STD


def perturb(
    counts: Floats, sigma_trial: float, sigma_electrode: float, rng: np.random.Generator
) -> None:
    """In each window of `counts` (windows × bins × channels), a channel's n spikes become η η_c n.

    η is shared by the window's channels. Both are Gaussian about 1, and drawn again unless the
    result lies from 0 to 2 n. It works in place, on whole counts per bin.
    """
    totals = counts.sum(axis=1, dtype=np.int64)
    gains = _window_gains(counts, sigma_trial, sigma_electrode, rng)
    changes = np.rint(totals * gains).astype(np.int64) - totals
    # Drawn here, because Ctrl-C can crash numba while it unpacks a Generator.
    _change_spikes(counts, totals, changes, rng.random(np.abs(changes).sum()))


def perturb_power(
    power: Floats, sigma_trial: float, sigma_electrode: float, rng: np.random.Generator
) -> None:
    """Shift each channel by as many standard deviations as η η_c shifts a count of one.

    In place. `power` is windows × bins × channels, on the scale of counts.
    """
    power += POWER_STD * (_window_gains(power, sigma_trial, sigma_electrode, rng)[:, None] - 1)


def _window_gains(
    windows: Floats, sigma_trial: float, sigma_electrode: float, rng: np.random.Generator
) -> Floats:
    shared = _draw_gains(np.ones((len(windows), 1)), sigma_trial, rng)
    return _draw_gains(np.broadcast_to(shared, windows[:, 0].shape), sigma_electrode, rng)


def _draw_gains(means: Floats, sigma: float, rng: np.random.Generator) -> Floats:
    gains = np.full(means.shape, -1.0)
    while (wrong := (gains < 0) | (gains > 2)).any():
        gains[wrong] = means[wrong] * rng.normal(1, sigma, wrong.sum())
    return gains


@offline_kernel
def _change_spikes(counts: Floats, totals: Ints, changes: Ints, draws: Floats) -> None:
    """Add to any bin alike, and remove any spike alike. Each takes one of the uniform draws."""
    windows, bins, channels = counts.shape
    spike_bins, used = np.empty(totals.max(), np.int32), 0
    for w in range(windows):
        for c in range(channels):
            change, left = changes[w, c], 0
            for t in range(bins if change < 0 else 0):
                for _ in range(int(counts[w, t, c])):
                    spike_bins[left] = t
                    left += 1
            for draw in draws[used : used + abs(change)]:
                if change > 0:
                    counts[w, int(draw * bins), c] += 1
                else:
                    chosen = int(draw * left)
                    counts[w, spike_bins[chosen], c] -= 1
                    left -= 1
                    spike_bins[chosen] = spike_bins[left]
            used += abs(change)
