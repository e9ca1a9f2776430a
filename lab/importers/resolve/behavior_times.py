"""Planning when each sample of the behaviour was taken, and where trials start."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import scipy  # its parts load when first used

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Ints
from ...options import flag
from ..clocks import MILLISECONDS, SECONDS, TimeUnit, parse_unit
from ..contents import Array, Piece, changes, end_to_end, in_parts, regular_clock
from ..plan import (
    MOVEMENTS,
    Bins,
    Neural,
    Origin,
    RawVoltage,
    Report,
    Signal,
    SpikeTimes,
    TrialStarts,
)
from . import search, times
from .bins import widths_named
from .content import is_whole, usual_step
from .names import LabFile, parent_of
from .times import is_near

_USUAL_HZ = (10, 20, 25, 30, 40, 50, 60, 100, 120, 200, 250, 500, 1000, 2000)
_KEPT_STEP_NS = MS  # behaviour that is several times faster is thinned to this
_MIN_THINNING = 3  # times
_MAX_THINNING = 1000
_FILTER_REACH = 5  # of the thinned samples, on either side
_FILTER_EDGE = 0.6  # of the highest frequency that those can hold
_MIN_COVERED = 0.25  # of the recording, by its trials' starts
_BINS = "bins"  # as the unit of trials' starts


class Timing:
    """Matches a file's behaviour to the neural data."""

    def __init__(self, file: LabFile, neural: Neural, is_second_file: bool) -> None:
        self._file = file
        self._neural = neural
        self._is_second_file = is_second_file
        self._bins = len(neural.values) if isinstance(neural, Bins) else None
        self._bin_ns = neural.bin_ns if isinstance(neural, Bins) else 0
        self._unit = neural.unit if isinstance(neural, Bins | SpikeTimes) else SECONDS
        self._has_trials = isinstance(neural, SpikeTimes) and neural.times.lengths is not None

    @cached_property
    def _span_ns(self) -> float:
        """How long the neural data last, or 0 while that depends on an open question."""
        neural = self._neural
        if isinstance(neural, Bins):
            first, last = (0, 0) if neural.clock is None else times.ends_of(neural.clock)
            return max(last - first + neural.bin_ns, len(neural.values) * neural.bin_ns)
        if isinstance(neural, RawVoltage):
            return float(np.ptp(neural.stream.observed))
        if isinstance(neural, SpikeTimes):
            return neural.span_ns
        edges_ns = [piece.t_ns[[0, -1]] for piece in neural.events.pieces()]
        return float(np.ptp(edges_ns)) if edges_ns else 0

    def oriented(self, stored: Array, max_columns: int) -> Array:
        is_per_bin = len(stored) == self._bins and stored.shape[1] <= max_columns
        return stored.along(0) if is_per_bin else stored.lengthwise()

    def step_ns(self, values: Array) -> float:
        """Return the time between its rows, if the format or the bins give it; or else 0."""
        if (clock := values.times()) is not None:
            return usual_step(clock.head()[:, 0])
        return self._bin_ns if len(values) == self._bins else 0

    def signal(
        self,
        role: str,
        untimed: Signal,
        origin: Origin,
        is_optional: bool,
        own_times: Signal | None = None,
    ) -> Signal | None:
        """Give samples their times, and thin them if they are fast. None if they have no times.

        `own_times` is any column of their own array that is a clock.
        """
        file = self._file
        name, values, _ = untimed
        if not values.size:
            raise InputError(f"{name} is empty; pass {flag(role)} with another array, or `none`")
        is_per_trial = self._has_trials and values.lengths is not None and values.lengths.max() == 1
        clock = None if is_per_trial else self._clock(name, values, own_times)
        has_place = clock is not None or is_per_trial or len(values) == self._bins
        if not has_place and not file.report.asks("behavior_time_unit", "time_unit"):
            per_bin = f" for {self._bins} bins" if self._bins else ""
            ask = file.report.ask_or_warn if is_optional else file.report.ask
            ask(
                f"{name} has {len(values)} samples{per_bin} and no times; pass --behavior-time or "
                f"--behavior-hz, or {flag(role)} with another array or `none`",
                **{"behavior_hz": "HZ"} if role in MOVEMENTS or not is_optional else {},
            )
            return None
        file.decide(role, name, origin)
        file.report.note(values.notes, f"{role}_")
        return (
            untimed if clock is None else _thinned(role, Signal(name, values, clock), file.report)
        )

    def _clock(self, name: str, values: Array, own_times: Signal | None) -> Array | None:
        """Take an option, or else the format's times, the bins, an array of times or a rate."""
        options = self._file.options
        clock = None if options.behavior_time else values.times()
        if options.behavior_hz:
            self._file.decide("behavior_hz", options.behavior_hz)
            start_ns = 0 if clock is None else int(clock.head()[0, 0])
            return self._regular(values, options.behavior_hz, start_ns)
        is_per_bin = len(values) == self._bins
        has_own_clock = options.behavior_time or options.behavior_offset_s or self._is_second_file
        if clock is not None or (is_per_bin and not has_own_clock):
            return clock
        if own_times and not options.behavior_time:
            self._file.decide("behavior_time", own_times.name, "content")
            return self._in_ns(own_times.name, own_times.values)
        if chosen := self._choose_times(name, len(values)):
            return self._in_ns(chosen, self._file.vector(chosen, "behavior_time", len(values)))
        return None if is_per_bin else self._by_rate(name, values)

    def _regular(self, values: Array, rate_hz: float, start_ns: int = 0) -> Array:
        """Make a clock. Beside spike times that start again in each trial, it does so too."""
        if not self._has_trials or values.lengths is None:
            return regular_clock(len(values), SECOND / rate_hz, start_ns)
        return end_to_end([regular_clock(rows, SECOND / rate_hz) for rows in values.lengths])

    def _choose_times(self, name: str, rows: int) -> str | None:
        file = self._file
        named = file.vectors_like("time", rows)
        siblings = [other for other in named if parent_of(other) == parent_of(name)]
        chosen = file.choose("behavior_time", siblings or named)
        if not chosen and rows != self._bins:
            clocks = search.clock_candidates(file, rows)
            chosen = next((each for each in clocks if each.partition("[")[0] != name), None)
        if chosen:
            file.decide("behavior_time", chosen, "name" if named else "content")
        return chosen

    def _in_ns(self, name: str, stamps: Array) -> Array | None:
        """Convert times, in the unit in which they last about as long as the neural data."""
        stamps = times.unwrapped(stamps)
        span = times.span_of(stamps)
        close = [u for u in times.USUAL_UNITS if is_near(span * float(u.ns), self._span_ns, 0.05)]

        def fits(unit: TimeUnit) -> bool:
            return (
                unit in close if close else times.lasts_about(span * float(unit.ns), self._span_ns)
            )

        option = "behavior_time_unit"
        if unit := times.find_unit(self._file, option, name, stamps, fits):
            return times.in_ns(name, stamps, unit)
        if times.lasts_about(span * float(self._unit.ns), self._span_ns):
            self._file.decide(option, self._unit.name, "content")
            return times.in_ns(name, stamps, self._unit)
        if self._span_ns:
            first, last = times.ends_of(stamps)
            cause = f"{name} runs from {first:g} to {last:g} in no stated unit"
            times.ask_unit(
                self._file, option, f"{cause}, beside {self._span_ns / SECOND:g} s of spikes"
            )
        return None

    def _by_rate(self, name: str, values: Array) -> Array | None:
        """Make a clock from a rate in the file at which the samples just cover the neural data."""
        neural = self._neural
        # Each rate, with the time of the first sample. That of a bin is its middle.
        starts_ns = dict.fromkeys(times.stated_rates_hz(self._file), 0)
        starts_ns |= {
            SECOND / ns: round(ns / 2) for ns in widths_named(self._file).values() if ns > 0
        }
        if isinstance(neural, RawVoltage):
            starts_ns[neural.stream.rate_hz] = 0
            starts_ns = {hz: int(ns + neural.stream.observed[0, 0]) for hz, ns in starts_ns.items()}
        if isinstance(neural, SpikeTimes) and self._has_trials and values.lengths is not None:
            fitting = self._covering_trials(name, neural, values.lengths, [*starts_ns])
        else:
            fitting = [
                hz for hz in starts_ns if is_near(len(values) / hz * SECOND, self._span_ns, 0.02)
            ]
        if not fitting:
            return None
        self._file.decide("behavior_hz", fitting[0], "content")
        return self._regular(values, fitting[0], starts_ns.get(fitting[0], 0))

    def _covering_trials(
        self, name: str, spikes: SpikeTimes, samples: Ints, stated_hz: list[float]
    ) -> list[float]:
        """List the rates at which each trial's samples end just after its last spike."""
        pairs = zip(spikes.times.parts(), samples, strict=True)
        known = [(stamps, rows) for stamps, rows in pairs if rows and np.isfinite(stamps).any()]
        if not known or not spikes.span_ns:
            return []
        unit_s = float(spikes.unit.ns) / SECOND
        first_s = min(np.nanmin(stamps) for stamps, _ in known) * unit_s
        start_s = self._file.options.behavior_offset_s
        if first_s < 0 and not start_s:
            self._file.report.ask(
                f"its spikes begin {-first_s:.3g} s before zero, and {name} has no times; "
                "pass --behavior-offset-s with the time of each trial's first sample",
                behavior_offset_s="SECONDS",
            )
            start_s = first_s
        step_s = max((np.nanmax(stamps) * unit_s - start_s) / rows for stamps, rows in known)
        # The last spike of all comes this near its trial's end, give or take a sample.
        within = 8 / len(spikes.times) + 1 / np.median([rows for _, rows in known])
        usual_hz = [hz for hz in _USUAL_HZ if is_near(hz * step_s, 1, min(within, 0.03))]
        return [hz for hz in stated_hz if is_near(hz * step_s, 1, 0.03)] + usual_hz

    def trial_starts(self) -> TrialStarts | None:
        """Read the trials' starts, as pulses, bin numbers or times."""
        file = self._file
        named = file.vectors_like("trial_starts", self._bins or -1)[:1]  # pulses have one reading
        if isinstance(self._neural, Bins) and self._neural.values.lengths is None:
            named = named or [*file.arrays_like("trial_starts")]
        elif named and not _are_pulses(file.arrays[named[0]]):  # such as each trial's own start
            named = []
        if not (name := file.choose("trial_starts", named)):
            return None
        starts = file.vector(name, "trial_starts")
        if len(starts) == self._bins and _are_pulses(starts):
            edges = np.append(np.zeros(int(starts.head()[0, 0]), np.int64), changes(starts))
            file.decide("trial_starts", f"{name} (pulses)")
            return TrialStarts(edges[::2], are_bins=True)
        numbers = starts.whole()[:, 0].astype(np.float64)
        numbers = np.unique(numbers[np.isfinite(numbers)])
        first = 0 if 0 in numbers else file.contents.first_index
        unit = self._unit_of_starts(name, numbers, numbers - first)
        if isinstance(unit, TimeUnit):
            file.decide("trial_starts", f"{name} (times in {unit.name})")
            return TrialStarts(unit.to_ns(numbers), are_bins=False)
        if unit == _BINS:
            file.decide("trial_starts", f"{name} (bin numbers from {first})")
            return TrialStarts(numbers.astype(np.int64) - first, are_bins=True)
        if self._span_ns:
            file.report.ask(
                f"{name} holds neither a 0 or 1 per bin, nor bin numbers or times that cover the "
                "recording; pass --behavior-time-unit with bins, s or ms, or --trial-starts with "
                "another array or `none`",
                trial_starts="none",
            )
        return None

    def _unit_of_starts(self, name: str, numbers: Floats, rows: Floats) -> TimeUnit | str | None:
        """Find the unit in which the starts best cover the recording. It may be bins."""
        bins = self._neural
        given = self._file.options.behavior_time_unit
        are_rows = is_whole(rows) and rows[0] >= 0 and rows[-1] < (self._bins or 0)
        if given == _BINS:
            return _BINS if are_rows else None
        if stated := parse_unit(given) if given else times.unit_named(name):
            return stated
        if not isinstance(bins, Bins) or not len(numbers):
            return self._unit
        covered: dict[TimeUnit | str, float] = {}
        if are_rows:
            covered[_BINS] = (rows[-1] + 1) / len(bins.values)
        zero_ns = 0 if bins.clock is None else int(bins.clock.head()[0, 0])
        for unit in (SECONDS, MILLISECONDS, self._unit):
            first_ns, last_ns = numbers[[0, -1]] * float(unit.ns) - zero_ns
            if -bins.bin_ns <= first_ns and last_ns <= self._span_ns:
                covered[unit] = last_ns / max(self._span_ns, 1)
        enough = [unit for unit in covered if covered[unit] >= _MIN_COVERED or len(numbers) == 1]
        return max(enough, key=covered.__getitem__, default=None)


def _are_pulses(values: Array) -> bool:
    return all(np.isin(piece, (0, 1)).all() for piece in values.pieces())


def _thinned(role: str, signal: Signal, report: Report) -> Signal:
    """Thin fast behaviour to about 1 kHz. A movement is low-pass filtered first, with no delay."""
    assert signal.clock is not None
    step_ns = usual_step(signal.clock.head()[:, 0])
    stride = round(_KEPT_STEP_NS / step_ns) if step_ns else 0
    if not _MIN_THINNING <= stride <= _MAX_THINNING or signal.values.lengths is not None:
        return signal
    is_regular = np.quantile(np.diff(signal.clock.head()[:, 0]), 0.9) < 2 * step_ns
    if not is_regular or signal.values.is_live:
        return signal
    low_pass = scipy.signal.firwin(2 * _FILTER_REACH * stride + 1, _FILTER_EDGE / stride)
    report.note({f"{role}_thinned_by": stride})
    values = _every(signal.values, stride, low_pass if role in MOVEMENTS else None)
    return Signal(signal.name, values, _every(signal.clock, stride, None))


def _every(array: Array, stride: int, taps: Floats | None) -> Array:
    """Keep every so many rows, filtered with any `taps` wherever all their samples are known."""

    def picked() -> Iterator[Piece]:
        return (piece[-first % stride :: stride] for first, piece in array.numbered())

    def filtered() -> Iterator[Piece]:
        assert taps is not None
        held = edge = np.full((len(taps) // 2, array.shape[1]), np.nan)
        for piece in chain(array.pieces(), [edge]):
            if len(held := np.vstack([held, piece])) >= len(taps):
                windows = np.lib.stride_tricks.sliding_window_view(held, len(taps), 0)[::stride]
                smooth = windows @ taps
                yield np.where(np.isfinite(smooth), smooth, windows[..., len(edge)])
                held = held[len(windows) * stride :]

    shape = (-(-len(array) // stride), array.shape[1])
    return replace(in_parts(shape, picked if taps is None else filtered), unit=array.unit)
