"""Whether what was read makes sense as a recording. Each doubt names its remedy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.protocol.names import CROSSINGS, POWER
from spikeloop.protocol.recording import Block, RecordingInfo
from ...options import ImportOptions
from ..binning import bin_recording
from .judging import change_per_unit, is_smooth
from .timeline import ImportedRecording

_CHECKED_NS, _LATEST_NS, _BIN_NS = 240 * SECOND, 900 * SECOND, 50 * MS
_MOST_CHANNELS = 256
_PLAUSIBLE_HZ = 0.1, 250.0  # as the mean of the channels that fire
_SCALE_WITHIN = 1.25
_LEAST_COVERED = 0.5
_USUAL_LAG_S, _FURTHEST_LAG_S, _SHORTEST_S = (-0.3, 0.1, 0.45), 15.0, 20.0
_BETTER, _ABOVE_CHANCE, _FAR_ABOVE = 1.3, 2.0, 6.0
_REPEATING = 0.3  # the correlation of a movement with itself, over two seconds later


@dataclass(frozen=True)
class _Beginning:
    name: str
    info: RecordingInfo
    whole: ImportedRecording

    def blocks(self) -> Iterator[Block]:
        seen_ns = 0
        for block in self.whole.blocks():
            if seen_ns >= _CHECKED_NS or (seen_ns and block.end_ns > _LATEST_NS):
                return
            seen_ns += block.end_ns - block.start_ns
            yield block


def doubts(recording: ImportedRecording, hints: ImportOptions) -> Iterator[str]:
    """The spans are judged whole, and the rest on the first four minutes."""
    spikes = recording.spikes
    if not len(spikes.observed) or spikes.observed[0, 0] > _LATEST_NS:
        return
    yield from _spans(recording)
    if spikes.voltage:  # finding its spikes twice would take as long again
        silent = replace(spikes, pieces=tuple, power=tuple, voltage=None, features=CROSSINGS)
        recording = replace(recording, spikes=silent)
    step_ns = spikes.resolution_ns or _BIN_NS
    beginning = _Beginning(recording.name, recording.info, recording)
    data = bin_recording(
        beginning, max(_BIN_NS // step_ns, 1) * step_ns, (), spikes.features == POWER
    )
    inputs = data.counts if data.power is None else np.nan_to_num(data.power)
    if data.power is None and data.valid.any() and inputs.any():
        yield from _rates(data, bool(spikes.resolution_ns))
    if {"position", "velocity"} <= data.signals.keys():
        yield from _scale(data)
    if {"position", "velocity"} & data.signals.keys():
        yield from _lag(inputs, data, hints.behavior_offset_s)


def _spans(recording: ImportedRecording) -> Iterator[str]:
    spikes = recording.spikes
    for role, (first_ns, last_ns) in spikes.spans_ns.items():
        covered_ns = np.diff(np.clip(spikes.observed, first_ns, last_ns)).sum()
        shares = (
            covered_ns / np.diff(spikes.observed).sum(),
            spikes.end_ns / max(last_ns - first_ns, 1),
        )
        if role in ("position", "velocity") and min(shares) < _LEAST_COVERED:
            yield (
                f"the {role} runs from {first_ns / SECOND:.4g} to {last_ns / SECOND:.4g} s, but "
                f"the spikes from 0 to {spikes.end_ns / SECOND:.4g} s; check --time-unit, "
                "--bin-ms, --behavior-hz and --behavior-offset-s"
            )
            return


def _rates(data: Binned, binned: bool) -> Iterator[str]:
    rates_hz = data.counts[data.valid].mean(axis=0) / data.bin_s
    rate_hz = rates_hz[rates_hz > 0].mean() if rates_hz.any() else 1
    if not _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]:
        remedy = "--bin-ms, and whether it holds --rates" if binned else "--time-unit"
        yield f"a mean rate of {rate_hz:.3g} Hz for each channel is implausible; check {remedy}"


def _scale(data: Binned) -> Iterator[str]:
    position, velocity = data.signals["position"].copy(), data.signals["velocity"]
    position[data.segment_starts()] = np.nan
    within = np.diff(position, axis=0)
    if (finite_rows(within) & finite_rows(velocity[1:])).sum() < 100 or not is_smooth(position):
        return
    if not (row_s := change_per_unit(position, velocity)):
        yield (
            "the velocity does not follow the change of the position; check their columns and "
            "times, or pass --velocity none to derive it"
        )
    elif not 1 / _SCALE_WITHIN < (scale := data.bin_s / row_s) < _SCALE_WITHIN:
        yield (
            f"the velocity is {scale:.{2 + (scale > 99)}g} times the change of the position; check "
            "their units and the bin width, or pass --velocity none to derive it"
        )


def _lag(inputs: Floats, data: Binned, offset_s: float) -> Iterator[str]:
    """At which shift the channels correlate best with the velocity."""
    velocity = data.velocity()
    known = finite_rows(velocity)
    if (known & data.valid).sum() * data.bin_s < _SHORTEST_S or not is_smooth(velocity):
        return
    busiest = np.argsort(-inputs[data.valid].var(axis=0, dtype=np.float64))[:_MOST_CHANNELS]
    x, y = _standard(inputs[:, busiest], data.valid), _standard(velocity, known)
    if not x.size or not y.size:
        return
    most = min(round(_FURTHEST_LAG_S / data.bin_s), len(x) // 3)
    size, lags = 1 << (len(x) + most).bit_length(), np.arange(-most, most + 1)
    spectra = np.fft.rfft(x, size, axis=0).conj()
    products = (np.fft.irfft(spectra * np.fft.rfft(d, size)[:, None], size, axis=0) for d in y.T)
    # One is what chance gives.
    fit = sum((each[lags] ** 2).mean(axis=1) for each in products) / y.shape[1] / known.sum()
    lags_s, fit = lags * data.bin_s, np.asarray(fit)
    usual = (_USUAL_LAG_S[0] - data.bin_s <= lags_s) & (lags_s <= _USUAL_LAG_S[2])
    chance = max(float(np.median(fit)), 1.0)
    # Nothing stands out from the other lags of a movement that repeats itself.
    repeats = _repeats(y, data.bin_s)
    stands_out = fit.max() > (_ABOVE_CHANCE if repeats else _FAR_ABOVE) * chance
    if not stands_out and (chance < _ABOVE_CHANCE or not repeats) and x.shape[1] >= 8:
        yield (
            "the rates show no relation to the movement; check with `info --plot` that the two "
            "belong together, and are on one clock"
        )
    elif stands_out and fit.max() > _BETTER * fit[usual].max():
        lag_s = lags_s[fit.argmax()]
        yield (
            f"the movement {'follows' if lag_s > 0 else 'precedes'} the spikes by {abs(lag_s):.3g} "
            f"s, where it usually follows by {_USUAL_LAG_S[1]}; if their clocks differ, pass "
            f"--behavior-offset-s {offset_s + _USUAL_LAG_S[1] - lag_s:.2f}"
        )


def _repeats(scores: Floats, bin_s: float) -> bool:
    power = np.abs(np.fft.rfft(scores, 2 * len(scores), axis=0)) ** 2
    alike = np.fft.irfft(power, axis=0).sum(axis=1)
    later = alike[round(2 / bin_s) : round(_FURTHEST_LAG_S / bin_s)]
    return bool(np.abs(later).max() > _REPEATING * alike[0])


def _standard(values: Floats, known: np.ndarray) -> Floats:
    """The columns that vary, with mean 0 and variance 1, and 0 where they are not known."""
    values = np.clip(values.astype(np.float64), -1e100, 1e100)
    spread = values[known].std(axis=0)
    scores = (values - values[known].mean(axis=0))[:, spread > 0] / spread[spread > 0]
    return np.where(known[:, None], scores, 0)
