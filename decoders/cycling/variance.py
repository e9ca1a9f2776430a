"""How much of the trial-averaged activity lies in the decoder's dimensions, and in others."""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.native import Floats
from .alignment import Aligned, average, sampled
from .rates import Rates

_MARGIN_S = 0.5  # of rest before and after each bout


def variance_captured(
    decoder_basis: Floats,
    directions: Sequence[Sequence[Aligned]],
    rates: Rates,
    velocity_hz: Floats,
    bin_s: float,
) -> Floats:
    """Shares of the decoder's dimensions, the kinematic ones, and as many principal components.

    Each of the three is tr(Qᵀ Σ Q) / tr Σ, for an orthonormal Q and the covariance Σ of the average
    rates. `decoder_basis` is channels × n, and `velocity_hz` has a value for each bin.
    """
    margin = np.arange(1, round(_MARGIN_S / bin_s / rates.stride) + 1)
    averages = []
    for aligned in directions:
        ends = np.array([sampled(one, rates)[0][[0, -1]] for one in aligned])
        around = np.hstack([ends[:, :1] - margin, ends[:, 1:] + margin])
        averages.append(rates.values[np.clip(around, 0, len(rates.values) - 1)].mean(axis=0))
        averages.append(average(aligned, rates, rates.values).values)
    covariance = np.cov(np.vstack(averages).T)
    principal = np.linalg.eigh(covariance)[1][:, -decoder_basis.shape[1] :]
    bases = decoder_basis, _kinematic_basis(directions, rates, velocity_hz), principal
    spans = (np.linalg.qr(basis)[0] for basis in bases)
    return np.array([np.trace(q.T @ covariance @ q) / np.trace(covariance) for q in spans])


def _kinematic_basis(
    directions: Sequence[Sequence[Aligned]], rates: Rates, velocity_hz: Floats
) -> Floats:
    """Single-trial regressions of the hand's position and velocity, and of the pedal's velocity."""
    bouts = [(one, *sampled(one, rates)) for aligned in directions for one in aligned]
    mean = sum(rates.values[samples].sum(axis=0) for _, samples, _ in bouts)
    mean /= sum(len(samples) for _, samples, _ in bouts)
    channels = rates.values.shape[1]
    with_itself, with_kinematics = np.zeros((channels, channels)), np.zeros((channels, 5))
    for one, samples, cycles in bouts:
        hand = np.exp(2j * np.pi * one.bout.sign * cycles)
        pedal = velocity_hz[rates.last_bins(samples)]
        kinematics = [hand.real, hand.imag, -pedal * hand.imag, pedal * hand.real, pedal]
        activity = rates.values[samples] - mean
        with_itself += activity.T @ activity
        with_kinematics += activity.T @ np.transpose(kinematics)
    return np.asarray(np.linalg.lstsq(with_itself, with_kinematics)[0])
