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
from ...options import ImportOptions, flag
from ..clocks import MILLISECONDS, SECONDS, SPELLINGS, TimeUnit, parse_unit
from ..contents import (
    Array,
    Contents,
    Piece,
    changes,
    end_to_end,
    in_parts,
    regular_clock,
    unit_in,
)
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
from . import search
from .bins import stated_width
from .content import is_whole, usual_step
from .names import choose, full_name, named_like, origin_of, parent_of, vector, vectors_like
from .neural import stated_rates_hz
from .times import (
    WHOLE_UNITS,
    ask_unit,
    ends_of,
    find_unit,
    in_ns,
    is_near,
    lasts_about,
    span_of,
    unwrapped,
)

_USUAL_HZ = (10, 20, 25, 30, 40, 50, 60, 100, 120, 200, 250, 500, 1000, 2000)
_KEPT_STEP_NS = MS  # behaviour that is several times faster is thinned to this
_MIN_THINNING = 3  # times
_MAX_THINNING = 1000
_FILTER_REACH = 5  # of the thinned samples, on either side
_FILTER_EDGE = 0.6  # of the highest frequency that those can hold
_MIN_COVERED = 0.25  # of the recording, by its trials' starts


class Timing:
    """Matches a file's behaviour to its neural data."""

    def __init__(
        self, contents: Contents, neural: Neural, options: ImportOptions, is_second_file: bool
    ) -> None:
        self.contents = contents
        self.options = options
        self._neural = neural
        self._is_second_file = is_second_file
        self._bins = len(neural.values) if isinstance(neural, Bins) else None
        self._unit = neural.unit if isinstance(neural, Bins | SpikeTimes) else SECONDS
        self._trials = neural.times.lengths if isinstance(neural, SpikeTimes) else None

    @cached_property
    def _span_ns(self) -> float:
        """How long the neural data last, or 0 while that depends on an open question."""
        neural = self._neural
        if isinstance(neural, Bins):
            first, last = (0, 0) if neural.clock is None else ends_of(neural.clock)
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
        return (
            self._neural.bin_ns
            if isinstance(self._neural, Bins) and len(values) == self._bins
            else 0
        )

    def signal(
        self,
        role: str,
        name: str,
        values: Array,
        report: Report,
        own_times: Signal | None = None,
        is_optional: bool = False,
    ) -> Signal | None:
        """Give samples their times, and thin them if they are fast. None if that is left open.

        `own_times` is any column of their own array that is a clock.
        """
        options = self.options
        if not values.size:
            raise InputError(f"{name} is empty; pass {flag(role)} with another array, or `none`")
        is_stated = options.behavior_hz or options.behavior_time or options.behavior_offset_s
        clock = None if options.behavior_time else values.times()
        is_per_bin = len(values) == self._bins
        if clock is None and is_per_bin and not (is_stated or self._is_second_file):
            return Signal(name, values)
        if self._trials is not None and values.lengths is not None and values.lengths.max() == 1:
            return Signal(name, values)  # one point for each trial
        if options.behavior_hz:
            report.decide("behavior_hz", options.behavior_hz, "option")
            start_ns = 0 if clock is None else int(clock.head()[0, 0])
            clock = self._regular(values, options.behavior_hz, start_ns)
        elif clock is None and (times := self._choose_times(name, values, own_times, report)):
            if (clock := self._in_ns(times, report)) is None:
                return Signal(name, values)
        elif clock is None and is_per_bin:
            return Signal(name, values)
        elif clock is None and (clock := self._by_rate(name, values, report)) is None:
            per_bin = f" for {self._bins} bins" if self._bins else ""
            ask = report.ask_or_warn if is_optional else report.ask
            ask(
                f"{name} has {len(values)} samples{per_bin} and no times; pass --behavior-time or "
                f"--behavior-hz, or {flag(role)} with another array or `none`",
                **{"behavior_hz": "HZ"} if role in MOVEMENTS or not is_optional else {},
            )
            return None
        return _thinned(role, Signal(name, values, clock), report)

    def _regular(self, values: Array, rate_hz: float, start_ns: int = 0) -> Array:
        """Make a clock. Beside spike times that start again in each trial, it does so too."""
        if self._trials is None or values.lengths is None:
            return regular_clock(len(values), SECOND / rate_hz, start_ns)
        return end_to_end([regular_clock(rows, SECOND / rate_hz) for rows in values.lengths])

    def _choose_times(
        self, name: str, values: Array, own_times: Signal | None, report: Report
    ) -> tuple[Signal, Origin] | None:
        contents = self.contents
        found = vectors_like(contents, "time", len(values))
        found = [other for other in found if parent_of(other) == parent_of(name)] or found
        origin = origin_of(self.options, "behavior_time")
        if own_times and not self.options.behavior_time:
            return own_times, "content"
        chosen = choose(contents, "behavior_time", self.options, report, found)
        if not chosen and len(values) != self._bins:
            clocks = search.clock_candidates(contents, len(values))
            chosen = next((each for each in clocks if each.partition("[")[0] != name), None)
            origin = "content"
        if not chosen:
            return None
        if len(times := vector(contents, chosen, "behavior_time")) != len(values):
            raise InputError(f"{chosen} and {name} differ in length; check --behavior-time")
        return Signal(chosen, times), origin

    def _in_ns(self, chosen: tuple[Signal, Origin], report: Report) -> Array | None:
        """Convert times, in the unit in which they last about as long as the neural data."""
        (name, times, _), origin = chosen
        times = unwrapped(times)
        span = span_of(times)
        report.decide("behavior_time", name, origin)

        def fits(unit: TimeUnit) -> bool:
            return lasts_about(span * float(unit.ns), self._span_ns)

        is_shared = not self._is_second_file and name == getattr(self._neural, "name", None)
        close = tuple(u for u in WHOLE_UNITS if is_near(span * float(u.ns), self._span_ns, 0.05))
        units = (self._unit,) if is_shared else close or WHOLE_UNITS
        if fits(self._unit) and self._unit not in WHOLE_UNITS:
            units = (self._unit,)
        option = "behavior_time_unit"
        if unit := find_unit(name, times, option, self.options, report, fits, units):
            return in_ns(name, times, unit)
        if self._span_ns:
            first, last = ends_of(times)
            cause = f"{name} runs from {first:g} to {last:g} in no stated unit"
            ask_unit(report, f"{cause}, beside {self._span_ns / SECOND:g} s of spikes", option)
        return None

    def _by_rate(self, name: str, values: Array, report: Report) -> Array | None:
        """Make a clock from a rate in the file at which the samples just cover the neural data."""
        neural = self._neural
        rates_hz = stated_rates_hz(self.contents)
        if width_ns := stated_width(self.contents, replace(self.options, bin_ms=None), Report()):
            rates_hz.append(SECOND / width_ns)
        start_ns = 0
        if (
            isinstance(neural, SpikeTimes)
            and self._trials is not None
            and values.lengths is not None
        ):
            rates_hz = self._covering_trials(name, neural, values.lengths, rates_hz, report)
        else:
            if isinstance(neural, RawVoltage):
                rates_hz.append(neural.stream.rate_hz)
                start_ns = int(neural.stream.observed[0, 0])
            rates_hz = [
                hz for hz in rates_hz if is_near(len(values) / hz * SECOND, self._span_ns, 0.02)
            ]
        if not rates_hz:
            return None
        report.decide("behavior_hz", rates_hz[0], "content")
        is_binned = width_ns and rates_hz[0] == SECOND / width_ns and self._trials is None
        return self._regular(values, rates_hz[0], start_ns + (width_ns // 2 if is_binned else 0))

    def _covering_trials(
        self, name: str, spikes: SpikeTimes, samples: Ints, stated_hz: list[float], report: Report
    ) -> list[float]:
        """List the rates at which each trial's samples end just after its last spike."""
        assert self._trials is not None
        trials = np.split(spikes.times.whole()[:, 0], np.cumsum(self._trials)[:-1])
        known = [
            (t, rows)
            for t, rows in zip(trials, samples, strict=True)
            if rows and np.isfinite(t).any()
        ]
        if not known or not spikes.span_ns:
            return []
        unit_s = float(spikes.unit.ns) / SECOND
        first_s = min(np.nanmin(t) for t, _ in known) * unit_s
        start_s = self.options.behavior_offset_s
        if first_s < 0 and not start_s:
            report.ask(
                f"its spikes begin {-first_s:.3g} s before zero, and {name} has no times; "
                "pass --behavior-offset-s with the time of each trial's first sample",
                behavior_offset_s="SECONDS",
            )
            start_s = first_s
        step_s = max((np.nanmax(t) * unit_s - start_s) / rows for t, rows in known)
        # The last spike of all comes this near its trial's end, give or take a sample.
        within = 8 / len(spikes.times) + 1 / np.median([rows for _, rows in known])
        usual_hz = [hz for hz in _USUAL_HZ if is_near(hz * step_s, 1, min(within, 0.03))]
        return [hz for hz in stated_hz if is_near(hz * step_s, 1, 0.03)] + usual_hz

    def trial_starts(self, report: Report) -> TrialStarts | None:
        """Read the trials' starts, as pulses, bin numbers or times."""
        contents = self.contents
        named = named_like(contents, "trial_starts") if self._bins else []
        named = [name for name in named if name in contents.arrays]
        pulses = vectors_like(contents, "trial_starts", self._bins or -1)[:1]
        if not (name := choose(contents, "trial_starts", self.options, report, pulses or named)):
            return None
        starts = vector(contents, name, "trial_starts")
        origin = origin_of(self.options, "trial_starts")
        if len(starts) == self._bins and all(np.isin(p, (0, 1)).all() for p in starts.pieces()):
            edges = np.append(np.zeros(int(starts.head()[0, 0]), np.int64), changes(starts))
            report.decide("trial_starts", f"{name} (pulses)", origin)
            return TrialStarts(edges[::2], are_bins=True)
        numbers = starts.whole()[:, 0].astype(np.float64)
        numbers = np.unique(numbers[np.isfinite(numbers)])
        first = 0 if 0 in numbers else contents.first_index
        reading = self._reading_of_starts(
            full_name(contents, name) or name, numbers - first, numbers
        )
        if isinstance(reading, TimeUnit):
            report.decide("trial_starts", f"{name} (times in {reading.name})", origin)
            return TrialStarts(reading.to_ns(numbers), are_bins=False)
        if reading:
            report.decide("trial_starts", f"{name} (bin numbers from {first})", origin)
            return TrialStarts(numbers.astype(np.int64) - first, are_bins=True)
        if self._span_ns:
            report.ask(
                f"{name} holds neither a 0 or 1 per bin, nor bin numbers or times that cover the "
                "recording; pass --behavior-time-unit with bins, s or ms, or --trial-starts with "
                "another array or `none`",
                trial_starts="none",
            )
        return None

    def _reading_of_starts(self, name: str, rows: Floats, numbers: Floats) -> TimeUnit | bool:
        """Find the unit, or True for bins, in which the starts best cover the recording."""
        bins = self._neural
        given = self.options.behavior_time_unit
        are_rows = is_whole(rows) and rows[0] >= 0 and rows[-1] < (self._bins or 0)
        if given == "bins":
            return are_rows
        if unit := parse_unit(given) if given else SPELLINGS.get(unit_in(name).lower()):
            return unit
        if not isinstance(bins, Bins) or not len(numbers):
            return self._unit
        zero_ns = 0 if bins.clock is None else int(bins.clock.head()[0, 0])
        reach: dict[TimeUnit | bool, float] = (
            {True: (rows[-1] + 1) / len(bins.values)} if are_rows else {}
        )
        for unit in (SECONDS, MILLISECONDS, self._unit):
            first_ns, last_ns = numbers[[0, -1]] * float(unit.ns) - zero_ns
            if -bins.bin_ns <= first_ns and last_ns <= self._span_ns:
                reach[unit] = last_ns / max(self._span_ns, 1)
        best = max(reach, key=reach.__getitem__, default=False)
        return best if reach.get(best, 0) >= _MIN_COVERED or len(numbers) == 1 else False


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
