"""Checking that what was read makes sense as a recording. Each warning names its remedy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.protocol.names import CROSSINGS, EVAL_MASK, POWER
from spikeloop.protocol.recording import Block, RecordingInfo
from ..formats.binning import bin_recording
from .build.timeline import ImportedRecording
from .resolve.content import change_per_unit, is_smooth

_CHECKED_NS = 240 * SECOND  # of observed time,
_LATEST_NS = 900 * SECOND  # within this much from the start
_BIN_NS = 50 * MS
_MAX_CHANNELS = 256  # that are correlated with the movement
_PLAUSIBLE_HZ = 0.1, 250.0  # as the mean of the channels that fire
_SCALE_WITHIN = 1.25  # the velocity over the position's change
_LEAST_COVERED = 0.5  # of the spikes' time by the movement, and the other way round
_USUAL_LAG_S = -0.3, 0.1, 0.45  # of the movement: the least, the likeliest and the most
_FURTHEST_LAG_S = 15.0
_SHORTEST_S = 20.0  # of data in which a lag is looked for
_BETTER = 1.3  # times the best usual lag's fit, for another to be reported
_ABOVE_CHANCE = 2.0  # times, for a fit to stand out if the movement repeats itself
_FAR_ABOVE = 6.0  # and if it does not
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


def sanity_warnings(recording: ImportedRecording, offset_s: float) -> Iterator[str]:
    """Check the spans whole, and the rest on the first four minutes."""
    spikes = recording.timeline
    if not len(spikes.observed) or spikes.observed[0, 0] > _LATEST_NS:
        return
    yield from _spans(recording)
    if spikes.voltage:  # finding its spikes twice would take as long again
        silent = replace(spikes, crossings=tuple, power=tuple, voltage=None, features=CROSSINGS)
        recording = replace(recording, timeline=silent)
    step_ns = spikes.resolution_ns or _BIN_NS
    beginning = _Beginning(recording.name, recording.info, recording)
    data = bin_recording(
        beginning, max(_BIN_NS // step_ns, 1) * step_ns, (), spikes.features == POWER
    )
    inputs = data.counts if data.power is None else np.nan_to_num(data.power)
    if data.power is None and data.valid.any() and inputs.any():
        yield from _rates(data, bool(spikes.resolution_ns))
    is_falcon = EVAL_MASK in data.signals  # its velocity is per bin, and is scored as it is
    if {"position", "velocity"} <= data.signals.keys() and not is_falcon:
        yield from _scale(data)
    if {"position", "velocity"} & data.signals.keys():
        yield from _lag(inputs, data, offset_s)


def _spans(recording: ImportedRecording) -> Iterator[str]:
    spikes = recording.timeline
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
    position = data.signals["position"].copy()
    velocity = data.signals["velocity"]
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
            f"the velocity is {float(f'{scale:.2g}'):g} times the change of the position; "
            "check their units and the bin width, or pass --velocity none to derive it"
        )


def _lag(inputs: Floats, data: Binned, offset_s: float) -> Iterator[str]:
    """Find the shift at which the channels correlate best with the velocity."""
    velocity = data.velocity()
    known = finite_rows(velocity)
    if (known & data.valid).sum() * data.bin_s < _SHORTEST_S or not is_smooth(velocity):
        return
    busiest = np.argsort(-inputs[data.valid].var(axis=0, dtype=np.float64))[:_MAX_CHANNELS]
    x = _z_scores(inputs[:, busiest], data.valid)
    y = _z_scores(velocity, known)
    if not x.size or not y.size:
        return
    most = min(round(_FURTHEST_LAG_S / data.bin_s), len(x) // 3)
    size = 1 << (len(x) + most).bit_length()
    lags = np.arange(-most, most + 1)
    spectra = np.fft.rfft(x, size, axis=0).conj()
    products = (np.fft.irfft(spectra * np.fft.rfft(d, size)[:, None], size, axis=0) for d in y.T)
    # One is what chance gives.
    fit = sum((each[lags] ** 2).mean(axis=1) for each in products) / y.shape[1] / known.sum()
    fit = np.asarray(fit)
    lags_s = lags * data.bin_s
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


def _z_scores(values: Floats, known: np.ndarray) -> Floats:
    """Standardise the columns that vary, with 0 where they are not known."""
    values = np.clip(values.astype(np.float64), -1e100, 1e100)
    spread = values[known].std(axis=0)
    scores = (values - values[known].mean(axis=0))[:, spread > 0] / spread[spread > 0]
    return np.where(known[:, None], scores, 0)
