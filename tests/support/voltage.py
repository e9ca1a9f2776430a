"""Voltage made apart from the simulator, and what SciPy finds in it, in float64."""

import gc
import warnings

import numpy as np
from scipy.signal import butter, sosfilt

from spikeloop.core.limits import MS, SECOND
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.offline import Extractor, measure
from spikeloop.protocol.signals import Crossings, Power, Voltage
from spikeloop.protocol.thresholds import ThresholdMethod

SETTLED_MS = 20  # the start is blanked


def noisy_voltage(channels, seconds, rate_hz=30_000, spike_hz=40, seed=0):
    """In µV, in steps of a quarter: spikes, noise, offsets, and common noise and hum."""
    rng, samples = np.random.default_rng(seed), round(seconds * rate_hz)
    t_s = np.arange(samples)[:, None] / rate_hz
    common = rng.normal(0, 12, (samples, 1)) + 60 * np.sin(2 * np.pi * 50 * t_s)
    uv = rng.normal(rng.normal(0, 400, channels), 9, (samples, channels))
    uv += common * rng.uniform(0.8, 1.2, channels)
    fired = rng.random((samples, channels)) < spike_hz / rate_hz
    phase = np.arange(round(rate_hz / 1000)) / rate_hz * 1000
    for lag, size in enumerate(-170 * np.sin(2 * np.pi * phase) * np.exp(-2 * phase)):
        uv[lag:] += size * fired[: samples - lag]
    return np.round(uv * 4) / 4


def times_ns(samples, rate_hz=30_000):
    return np.arange(samples) * SECOND // rate_hz


def band_passed(uv, method, rate_hz=30_000):
    sections = butter(4, method.band_hz, "bandpass", output="sos", fs=rate_hz)
    forward = sosfilt(sections, uv - uv[0], axis=0)
    if method.filter == "causal":
        return forward
    edges = np.searchsorted(
        times_ns(len(uv), rate_hz), np.arange(0, len(uv) * SECOND // rate_hz + 1, MS)
    )
    frames = [
        sosfilt(sections, forward[first:last][::-1], axis=0)[::-1][: end - first]
        for first, end, last in zip(edges, edges[1:], edges[1 + method.lag_ms :], strict=False)
    ]
    return np.vstack(frames)


def referenced(y, thresholds):
    y, method = y.copy(), thresholds.method
    for i, part in enumerate(method.arrays):
        if method.reference == "average":
            y[:, part] -= y[:, part][:, thresholds.used[part] > 0].mean(axis=1, keepdims=True)
        elif method.reference == "regression":
            y[:, part] -= y[:, part] @ thresholds.matrices()[i].T.astype(float)
    return y


def expected_features(uv, thresholds, rate_hz=30_000):
    """The (time, channel) of each crossing, and power as milliseconds × channels."""
    y = referenced(band_passed(uv, thresholds.method, rate_hz), thresholds)
    t_ns, below = times_ns(len(y), rate_hz), y < thresholds.levels_uv
    dead, last, crossings = round(thresholds.method.dead_ms * rate_hz / 1000), {}, set()
    for row, channel in np.argwhere(below[1:] & ~below[:-1]) + np.array([1, 0]):
        if row - last.get(channel, -dead) >= dead:
            last[channel] = row
            crossings.add((int(t_ns[row]), int(channel)))
    firsts = np.flatnonzero(np.diff(t_ns // MS, prepend=-1))
    return crossings, np.add.reduceat(y**2, firsts) / np.diff(firsts, append=len(y))[:, None]


def settled(crossings, from_ms=SETTLED_MS, to_ms=1 << 40):
    if isinstance(crossings, Crossings):
        crossings = zip(crossings.t_ns.tolist(), crossings.channel.tolist(), strict=True)
    return {(round(t, -2), channel) for t, channel in crossings if from_ms * MS <= t < to_ms * MS}


def thresholds_of(uv, rate_hz=30_000, **settings):
    return measure(ThresholdMethod(**settings), rate_hz, [Voltage(times_ns(len(uv), rate_hz), uv)])


def extract(uv, thresholds, rate_hz=30_000, cuts=(), t_ns=None):
    """Through the kernels, cut into pieces at these rows. Also returns the counters."""
    front_end = FrontEnd(thresholds.method, uv.shape[1], rate_hz)
    front_end.adopt(thresholds)
    extractor, t_ns = Extractor(front_end), times_ns(len(uv), rate_hz) if t_ns is None else t_ns
    pieces = map(Voltage, np.split(t_ns, cuts), np.split(uv, cuts))
    found = [each for piece in pieces for each in extractor.extract(piece)]
    powers, crossings = zip(*found, strict=True)
    return Crossings.join(crossings), Power.join(powers), front_end.counters()


def read_by_neo(path):
    """The first stretch of an NSx file, in µV."""
    from neo.rawio import BlackrockRawIO

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it leaves its file open
        (neo := BlackrockRawIO(str(path), gap_tolerance_ms=1e6)).parse_header()
        raw = neo.get_analogsignal_chunk(0, 0, stream_index=0)
        uv = neo.rescale_signal_raw_to_float(raw, "f8", 0)
        del neo, raw
        gc.collect()
    return uv
