"""Running the front end on stored voltage, with the very kernels that run live.

That is also how thresholds and reference weights are measured, from a short block.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.lanes import WIDTH
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Ints, Records, floats32_at
from spikeloop.protocol.signals import Crossings, Power, Voltage
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds
from .. import ring as rings
from .filtering import filtered_at
from .frames import emitted_slots
from .front_end import FrontEnd
from .state import FRAME, next_sample, take_stamped, tiles_at

_MAX_MS = 100  # at a time, so that the ring cannot fill

BLOCK_S = 2.0

_MEDIAN_OF_RMS = 0.6745  # the median of |y| for Gaussian noise, which spikes hardly move
_MIN_HEARD = 0.5  # of the block, for a channel to count
_MIN_S = 0.05  # of the whole block
_NOISIEST = 5.0  # times the array's median, to be part of its reference
_LOUDEST_MOMENT = 5.0  # times the usual, to be part of a regression
_RIDGE = 1e-3  # of each channel's variance
_MIN_UV = 1e-9
_PLAUSIBLE_UV = 0.05, 1000  # the noise of an electrode
_AT_ONCE = 32  # channels


class Extracted(NamedTuple):
    """What the front end made of some voltage. The power is milliseconds × channels, in µV²."""

    power: Power  # a row for each millisecond
    crossings: Crossings  # in order of time; the first may lie just before the power


@kernel
def feed_voltage(
    fronts: Records, t_ns: Ints, values: NDArray[Any], scales: Floats, zero_ns: int
) -> None:
    """Each sample counts as arriving at the end of its period, on a clock with this zero.

    `values` is samples × channels, and `scales` is each channel's µV per unit.
    """
    for row in range(len(values)):
        sample = next_sample(fronts)
        for channel in range(len(sample)):
            sample[channel] = scales[channel] * np.float32(values[row, channel])
        take_stamped(fronts, t_ns[row], zero_ns + t_ns[row] + fronts[0].period_ns)


class Extractor:
    """Takes a stream in pieces of any length. The front end must have its thresholds."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = front_end
        self._rows = round(_MAX_MS * front_end.rate_hz / 1000)
        most_events = (
            front_end.channels * self._rows // max(front_end.records["dead_samples"][0], 2)
        )
        self._ring = rings.spare_ring(1 << int(most_events + self._rows).bit_length())
        self._power = rings.add_power(self._ring, front_end.channels)
        self._end_ns = 0
        front_end.attach(self._ring)

    def extract(self, voltage: Voltage) -> Iterator[Extracted]:
        for first in range(0, len(voltage.t_ns), self._rows):
            some = voltage.take(slice(first, first + self._rows))
            feed_voltage(self.front_end.records, *some.for_kernels(), 0)
            yield self._drain()

    def discard(self) -> None:
        """Make room in the ring."""
        cursor = self._ring.cursor
        cursor[[rings.TAIL, rings.POWER_TAIL]] = cursor[[rings.HEAD, rings.POWER_HEAD]]

    def _drain(self) -> Extracted:
        rows = rings.peek(self._ring)
        frames = rows[rows["kind"] == rings.POWER]
        events = rows[rows["kind"] == rings.EVENT]
        self.discard()
        latest_ns = np.maximum.accumulate(np.append(self._end_ns, frames["t_ns"] + MS))
        frames = frames[frames["t_ns"] >= latest_ns[:-1]]
        self._end_ns = int(latest_ns[-1])
        events = events[np.lexsort((events["channel"], events["t_ns"]))]
        power = Power.of(frames["t_ns"], MS, self._power[frames["value"] % len(self._power)])
        return Extracted(power, Crossings.of(events["t_ns"], events["channel"]))


def filtered(front_end: FrontEnd, pieces: Iterable[Voltage], samples: int) -> NDArray[np.float32]:
    """Up to so many samples × channels in µV, before any reference. NaN where blanked."""
    trace = np.empty((samples + FRAME, front_end.channels), np.float32)
    done = 0
    for piece in pieces:
        done = _trace(front_end.records, *piece.for_kernels(), trace, done)
    return trace[:done]


@kernel
def _trace(
    fronts: Records, t_ns: Ints, values: NDArray[Any], scales: Floats, trace: Floats, done: int
) -> int:
    front = fronts[0]
    for row in range(len(values)):
        before = front.emitted_samples
        feed_voltage(fronts, t_ns[row : row + 1], values[row : row + 1], scales, 0)
        count = min(front.emitted_samples - before, len(trace) - done)
        for i in range(front.tiles if count else 0):
            tile = tiles_at(front.tiles_at, front.tiles)[i]
            frame = floats32_at(filtered_at(front, emitted_slots(front)[1], i), FRAME * WIDTH)
            for t in range(count):
                for lane in range(WIDTH):
                    if tile.present[lane]:
                        value = frame[t * WIDTH + lane] if tile.heard[lane] else np.nan
                        trace[done + t, tile.first + lane] = value
        done += count
    return done


def measure(method: ThresholdMethod, rate_hz: float, block: Sequence[Voltage]) -> Thresholds:
    """Each level is `method.threshold` times the robust RMS of the referenced, filtered channel.

    `block` is pieces of samples × channels. The RMS is median(|y|) / 0.6745, and levels are in µV.
    """
    channels = block[0].values.shape[1]
    method = method.for_channels(channels)
    plain = FrontEnd(method.model_copy(update={"reference": "none"}), channels, rate_hz)
    plain.adopt(Thresholds(plain.method, np.full(channels, -1e9), np.ones(channels), np.zeros(0)))
    signal = filtered(plain, block, sum(len(piece.t_ns) for piece in block))
    heard = np.isfinite(signal).sum(axis=0)
    alive = heard >= max(_MIN_HEARD * heard.max(), _MIN_S * rate_hz)
    if not alive.any():
        raise InputError(
            "every channel is flat, saturated or missing in the block, or it is too short; check "
            "the headstage, `uv_per_unit` and `saturation_uv`"
        )
    rms = np.zeros(channels)
    used = alive.copy()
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
    levels = method.threshold * np.where(alive & (rms > _MIN_UV), rms, usual)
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
        inverse = np.linalg.inv(covariance + np.diag(_RIDGE * covariance.diagonal() + _MIN_UV))
        weights[np.ix_(used, used)] = np.eye(len(inverse)) - inverse / inverse.diagonal()[:, None]
    return weights


def _rereference(
    signal: Floats, used: NDArray[np.bool_], method: ThresholdMethod, weights: Floats
) -> None:
    for chunk in _chunks(signal) if method.reference != "none" else ():
        average, whole = _with_average(chunk, used)
        if method.reference == "regression":
            chunk -= whole @ weights.reshape(len(used), -1).T.astype(np.float32)
        else:
            chunk -= average
