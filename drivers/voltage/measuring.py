"""Thresholds and reference weights from a short block of voltage."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.protocol.thresholds import Method, Thresholds
from spikeloop.protocol.voltage import Voltage
from .front_end import FrontEnd
from .offline import filtered

BLOCK_S = 2.0

_MEDIAN_OF_RMS = 0.6745  # the median of |y| for Gaussian noise, which spikes hardly move
_LEAST_HEARD, _LEAST_S = 0.5, 0.05  # of the block, for a channel to count; and of all of it
_NOISIEST = 5.0  # times the array's median, to be part of its reference
_LOUDEST_MOMENT = 5.0  # times the usual, to be part of a regression
_RIDGE = 1e-3  # of each channel's variance
_LEAST_UV = 1e-9
_PLAUSIBLE_UV = 0.05, 1000  # the noise of an electrode
_AT_ONCE = 32  # channels


def measure(method: Method, rate_hz: float, block: Sequence[Voltage]) -> Thresholds:
    """Each level is `method.threshold` times the robust RMS of the referenced, filtered channel.

    `block` is pieces of samples × channels. The RMS is median(|y|) / 0.6745, and levels are in µV.
    """
    channels = block[0].values.shape[1]
    method = method.for_channels(channels)
    plain = FrontEnd(method.model_copy(update={"reference": "none"}), channels, rate_hz)
    plain.adopt(Thresholds(plain.method, np.full(channels, -1e9), np.ones(channels), np.zeros(0)))
    signal = filtered(plain, block, sum(len(piece.t_ns) for piece in block))
    heard = np.isfinite(signal).sum(axis=0)
    alive = heard >= max(_LEAST_HEARD * heard.max(), _LEAST_S * rate_hz)
    if not alive.any():
        raise InputError(
            "every channel is flat, saturated or missing in the block, or it is too short; check "
            "the headstage, `uv_per_unit` and `saturation_uv`"
        )
    rms, used = np.zeros(channels), alive.copy()
    weights: list[Floats] = [np.zeros(0)]
    for part in method.arrays:
        array = signal[:, part]
        if method.reference != "none" and alive[part].any():
            own = _robust_rms(array)
            used[part] &= own <= _NOISIEST * np.median(own[alive[part]])
        if method.reference == "regression":
            weights.append(_regression(array, used[part]).ravel())
        _rereference(array, used[part], method, weights[-1])
        rms[part] = _robust_rms(array)
    usual = float(np.median(rms[alive]))
    if not _PLAUSIBLE_UV[0] <= usual <= _PLAUSIBLE_UV[1]:
        raise InputError(
            f"the noise in the spike band is {usual:.2g} µV, which no electrode has; set "
            "`uv_per_unit` to the size of the values' unit, such as 1e6 for volts"
        )
    levels = method.threshold * np.where(alive & (rms > _LEAST_UV), rms, usual)
    return Thresholds(method, levels, used, np.concatenate(weights))


def _robust_rms(signal: Floats) -> Floats:
    """Over the samples that were heard; 0 if none was."""
    medians = []
    for first in range(0, signal.shape[1], _AT_ONCE):
        for channel in np.abs(signal[:, first : first + _AT_ONCE].T, order="C"):
            known = channel[channel == channel]
            medians.append(np.median(known, overwrite_input=True) if len(known) else 0.0)
    return np.asarray(np.divide(medians, _MEDIAN_OF_RMS))


def _chunks(signal: Floats) -> list[Floats]:
    return np.array_split(signal, len(signal) // 4096 + 1)


def _with_average(chunk: Floats, used: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The average of the heard channels in use, and the chunk with that in its blanks."""
    members = (chunk == chunk) & used
    count = members.sum(axis=1, keepdims=True)
    average = np.where(members, chunk, 0).sum(axis=1, keepdims=True) / np.maximum(count, 1)
    average = (average * (count > 1)).astype(np.float32)
    return average, np.where(chunk == chunk, chunk, average)


def _regression(signal: Floats, used: NDArray[np.bool_]) -> Floats:
    """P, whose row i predicts channel i from the others: with K the inverse covariance, Pᵢⱼ is
    -Kᵢⱼ / Kᵢᵢ. A channel that is not in use gets the average, and has no say in the others.
    """
    weights = np.outer(~used, used) / max(used.sum(), 1)
    if used.sum() > 1:
        parts = [_with_average(chunk, used)[1][:, used] for chunk in _chunks(signal)]
        sizes = np.concatenate([np.linalg.norm(part, axis=1) for part in parts])
        loudest = _LOUDEST_MOMENT * np.median(sizes[sizes > 0])
        calm = (part[np.linalg.norm(part, axis=1) <= loudest].astype(np.float64) for part in parts)
        covariance = np.sum([part.T @ part for part in calm], axis=0)
        inverse = np.linalg.inv(covariance + np.diag(_RIDGE * covariance.diagonal() + _LEAST_UV))
        weights[np.ix_(used, used)] = np.eye(len(inverse)) - inverse / inverse.diagonal()[:, None]
    return weights


def _rereference(signal: Floats, used: NDArray[np.bool_], method: Method, weights: Floats) -> None:
    for chunk in _chunks(signal) if method.reference != "none" else ():
        average, whole = _with_average(chunk, used)
        if method.reference == "regression":
            chunk -= whole @ weights.reshape(len(used), -1).T.astype(np.float32)
        else:
            chunk -= average
