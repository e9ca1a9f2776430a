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

_CHUNK_MS = 100  # voltage fed at a time, so that the ring cannot fill

BLOCK_S = 2.0  # the voltage on which thresholds are measured, by default

_MEDIAN_OF_RMS = 0.6745  # the median of |y| for Gaussian noise, which spikes hardly move
_MIN_VALID_FRACTION = 0.5  # of the best channel's valid samples, for a channel to count
_MIN_VALID_S = 0.05  # the least valid voltage for a channel to count
_MAX_NOISE_RATIO = 5.0  # a channel's RMS over its array's median, to be part of the reference
_MAX_NORM_RATIO = 5.0  # a sample's norm over the median, to be part of the regression
_RIDGE = 1e-3  # the regression's penalty, as a fraction of each channel's variance
_MIN_UV = 1e-9  # a smaller RMS counts as zero
_PLAUSIBLE_UV = 0.05, 1000  # the range of an electrode's RMS noise
_CHANNELS_AT_ONCE = 32


class Extracted(NamedTuple):
    """What the front end made of some voltage. The power is milliseconds × channels, in µV²."""

    power: Power  # a row for each millisecond
    crossings: Crossings  # in order of time; the first may lie just before the power


@kernel
def feed_voltage(
    fronts: Records, t_ns: Ints, values: NDArray[Any], scales: Floats, zero_ns: int
) -> None:
    """Feed samples in. Each arrives at the end of its period, on a clock with this zero.

    `values` is samples × channels, and `scales` is each channel's µV per unit.
    """
    for row in range(len(values)):
        sample = next_sample(fronts)
        for channel in range(len(sample)):
            sample[channel] = scales[channel] * np.float32(values[row, channel])
        take_stamped(fronts, t_ns[row], zero_ns + t_ns[row] + fronts[0].period_ns)


class Extractor:
    """A front end fed with chunks of any length. It must already have its thresholds."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = front_end
        self._rows = round(_CHUNK_MS * front_end.rate_hz / 1000)
        min_interval = max(front_end.records["dead_samples"][0], 2)
        max_events = front_end.channels * self._rows // min_interval
        self._ring = rings.spare_ring(1 << int(max_events + self._rows).bit_length())
        self._power = rings.add_power(self._ring, front_end.channels)
        self._end_ns = 0
        front_end.attach(self._ring)

    def extract(self, voltage: Voltage) -> Iterator[Extracted]:
        for first in range(0, len(voltage.t_ns), self._rows):
            chunk = voltage.take(slice(first, first + self._rows))
            feed_voltage(self.front_end.records, *chunk.for_kernels(), 0)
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


def filtered(front_end: FrontEnd, chunks: Iterable[Voltage], samples: int) -> NDArray[np.float32]:
    """Filter up to so many samples × channels, in µV, before any reference. NaN where blanked."""
    trace = np.empty((samples + FRAME, front_end.channels), np.float32)
    done = 0
    for chunk in chunks:
        done = _trace(front_end.records, *chunk.for_kernels(), trace, done)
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
    """Measure the thresholds and the reference weights on `block`, chunks of samples × channels.

    A level, in µV, is `method.threshold` × median(|y|) / 0.6745 of the referenced, filtered y.
    """
    channels = block[0].values.shape[1]
    method = method.for_channels(channels)
    plain = FrontEnd(method.model_copy(update={"reference": "none"}), channels, rate_hz)
    plain.adopt(Thresholds(plain.method, np.full(channels, -1e9), np.ones(channels), np.zeros(0)))
    signal = filtered(plain, block, sum(len(chunk.t_ns) for chunk in block))
    valid_samples = np.isfinite(signal).sum(axis=0)
    alive = valid_samples >= max(_MIN_VALID_FRACTION * valid_samples.max(), _MIN_VALID_S * rate_hz)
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
            used[part] &= own <= _MAX_NOISE_RATIO * np.median(own[alive[part]])
        if method.reference == "regression":
            weights.append(_regression(array, used[part]).ravel())
        _rereference(array, used[part], method, weights[-1])
        rms[part] = _robust_rms(array)
    median_rms = float(np.median(rms[alive]))
    if not _PLAUSIBLE_UV[0] <= median_rms <= _PLAUSIBLE_UV[1]:
        raise InputError(
            f"the noise in the spike band is {median_rms:.2g} µV, which no electrode has; set "
            "`uv_per_unit` to the size of the values' unit, such as 1e6 for volts"
        )
    levels = method.threshold * np.where(alive & (rms > _MIN_UV), rms, median_rms)
    return Thresholds(method, levels, used, np.concatenate(weights))


def _robust_rms(signal: Floats) -> Floats:
    """Estimate each channel's RMS from the median of its unblanked samples; 0 if it has none."""
    medians = []
    for first in range(0, signal.shape[1], _CHANNELS_AT_ONCE):
        for channel in np.abs(signal[:, first : first + _CHANNELS_AT_ONCE].T, order="C"):
            valid = channel[channel == channel]
            medians.append(np.median(valid, overwrite_input=True) if len(valid) else 0.0)
    return np.asarray(np.divide(medians, _MEDIAN_OF_RMS))


def _chunks(signal: Floats) -> list[Floats]:
    return np.array_split(signal, len(signal) // 4096 + 1)


def _with_average(chunk: Floats, used: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Average the unblanked channels in use. Also return the chunk with that in its blanks."""
    members = (chunk == chunk) & used
    count = members.sum(axis=1, keepdims=True)
    average = np.where(members, chunk, 0).sum(axis=1, keepdims=True) / np.maximum(count, 1)
    average = (average * (count > 1)).astype(np.float32)
    return average, np.where(chunk == chunk, chunk, average)


def _regression(signal: Floats, used: NDArray[np.bool_]) -> Floats:
    """Fit P, whose row i predicts channel i from the others.

    With K the inverse covariance, Pᵢⱼ is -Kᵢⱼ / Kᵢᵢ. A channel that is not in use gets the
    average, and has no say in the others.
    """
    weights = np.outer(~used, used) / max(used.sum(), 1)
    if used.sum() > 1:
        parts = [_with_average(chunk, used)[1][:, used] for chunk in _chunks(signal)]
        norms = np.concatenate([np.linalg.norm(part, axis=1) for part in parts])
        max_norm = _MAX_NORM_RATIO * np.median(norms[norms > 0])
        kept = (part[np.linalg.norm(part, axis=1) <= max_norm].astype(np.float64) for part in parts)
        covariance = np.sum([part.T @ part for part in kept], axis=0)
        inverse = np.linalg.inv(covariance + np.diag(_RIDGE * covariance.diagonal() + _MIN_UV))
        weights[np.ix_(used, used)] = np.eye(len(inverse)) - inverse / inverse.diagonal()[:, None]
    return weights


def _rereference(
    signal: Floats, used: NDArray[np.bool_], method: ThresholdMethod, weights: Floats
) -> None:
    if method.reference == "none":
        return
    for chunk in _chunks(signal):
        average, whole = _with_average(chunk, used)
        if method.reference == "regression":
            chunk -= whole @ weights.reshape(len(used), -1).T.astype(np.float32)
        else:
            chunk -= average
