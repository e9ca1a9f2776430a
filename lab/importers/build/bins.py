"""Putting binned counts, rates or power on the timeline, with their gaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT, MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.names import POWER
from spikeloop.protocol.signals import Crossings, Power
from ...formats.intervals import merged, without
from ..clocks import repair_of
from ..contents import Array, Piece, changes, computed
from ..limits import check_duration
from ..plan import Bins, PowerRows, Report
from .spikes import longest_silence_ns
from .timeline import Timeline

_MAX_RUNS = 1_000_000
_ROUNDING = 0.01  # of a count, in rates that were saved with few digits


@dataclass(frozen=True)
class _Grid:
    """Runs of consecutive bins. A jump in the file's clock starts a new run."""

    bin_ns: int
    rows: int
    first_rows: Ints  # where each run begins in the file
    first_bins: Ints  # and on the timeline
    clock_ns: Ints  # runs × 2: the file's time for each run's first and last row

    def starts_ns(self, rows: Ints) -> Ints:
        run = np.searchsorted(self.first_rows, rows, side="right") - 1
        return np.asarray((self.first_bins[run] + rows - self.first_rows[run]) * self.bin_ns)

    def intervals_ns(self, ranges: Ints) -> Ints:
        """Place rows of a first row and the one after a last, as rows of start and end."""
        return np.asarray(self.starts_ns(ranges - np.arange(2)) + np.array([0, self.bin_ns]))

    def runs_ns(self) -> Ints:
        ends = np.append(self.first_rows[1:], self.rows)
        return self.intervals_ns(np.column_stack([self.first_rows, ends]))

    def place(self, t_ns: Ints) -> Ints:
        """Go from the file's clock to the timeline, along the bins' stamps, which may drift."""
        knots = (self.clock_ns - self.clock_ns[0, 0]).ravel()
        if (np.diff(knots) < 0).any():
            raise InputError(
                "the time of the counts starts again, so other times cannot be matched to it; "
                "give the behaviour one row per bin"
            )
        since = t_ns - self.clock_ns[0, 0]
        shifts = (self.runs_ns() - [0, self.bin_ns]).ravel() - knots
        return np.asarray(since + np.rint(np.interp(since, knots, shifts)).astype(np.int64))


def _make_grid(bins: Bins, report: Report) -> _Grid:
    rows = len(bins.values)
    bin_ns = bins.bin_ns
    check_duration(rows * bin_ns, "check --bin-ms and --time-axis, or split it")
    if bins.clock is None:
        zero = np.zeros(1, np.int64)
        return _Grid(bin_ns, rows, zero, zero, np.array([[0, (rows - 1) * bin_ns]]))
    repair = repair_of(bins.clock.pieces())  # a bin with a wild time is sound itself
    report.note({"wild_stamps_replaced": repair.wild_rows})
    tolerance_ns = max(bin_ns // 2, bins.jitter_ns)
    first_rows = [0]
    edges_ns: list[int] = []
    last_ns = None
    for first, piece in bins.clock.numbered():
        t_ns = repair.counted(first, piece[:, 0], bin_ns)
        edges_ns = edges_ns or [int(t_ns[0])]
        t_ns = np.append(t_ns[0] - bin_ns if last_ns is None else last_ns, t_ns)
        steps_ns = np.diff(t_ns)
        is_crowded = (steps_ns >= 0) & (steps_ns < bin_ns - tolerance_ns)
        if is_crowded.any() or len(first_rows) > _MAX_RUNS:
            raise InputError(
                f"its times are not {bin_ns / MS:g} ms apart near row "
                f"{first + is_crowded.argmax() + 1}; pass --time none with --bin-ms to ignore them"
            )
        jumps = np.flatnonzero(np.abs(steps_ns - bin_ns) > tolerance_ns)
        first_rows += (first + jumps).tolist()
        edges_ns += np.column_stack([t_ns[jumps], t_ns[jumps + 1]]).ravel().tolist()
        last_ns = int(t_ns[-1])
    clock_ns = np.array([*edges_ns, last_ns]).reshape(-1, 2)
    skipped = np.maximum(np.rint((clock_ns[1:, 0] - clock_ns[:-1, 1]) / bin_ns) - 1, 0)
    check_duration((rows + skipped.sum()) * bin_ns)
    report.note({"clock_jumps": len(skipped)})
    first_bins = np.array(first_rows) + np.append(0, skipped.cumsum()).astype(np.int64)
    return _Grid(bin_ns, rows, np.array(first_rows), first_bins, clock_ns)


def build_bins(bins: Bins, continuous: bool, report: Report, progress: Progress) -> Timeline:
    grid = _make_grid(bins, report)
    missing = _check_values(bins, report, progress)
    if bins.valid is not None:
        missing += [_row_ranges(first, piece[:, 0] == 0) for first, piece in bins.valid.numbered()]
    runs_ns = grid.runs_ns()
    end_ns = int(runs_ns[-1, 1])
    timeline = Timeline(
        bins.channels,
        lambda: _crossings(bins, grid),
        end_ns,
        without(merged(runs_ns), grid.intervals_ns(np.vstack(missing)), end_ns),
        grid.place,
        runs_ns[1:, 0],
        bins.bin_ns,
        grid.starts_ns,
        computed(grid.rows, lambda rows: grid.starts_ns(rows) + bins.bin_ns // 2),
    )
    if bins.segment is not None:
        timeline.add_breaks(grid.starts_ns(changes(bins.segment)))
    if bins.values.lengths is not None and not continuous:
        joins = np.cumsum(bins.values.lengths)
        timeline.add_breaks(grid.starts_ns(joins[joins < grid.rows]))
    if bins.role == POWER:
        timeline.features = POWER
        timeline.crossings = tuple
        timeline.power = place_power(PowerRows(bins.name, bins.values, bins.bin_ns), timeline)
    return timeline


def _check_values(bins: Bins, report: Report, progress: Progress) -> list[Ints]:
    """Check every value, and return the ranges of rows that are missing time."""
    missing = []
    silences = np.zeros((0, 2), np.int64)
    totals = np.zeros(bins.channels)
    has_values = False
    is_rounded = bins.role == "rates" and bins.is_whole
    for first, piece in bins.values.numbered():
        progress("check", first + len(piece), len(bins.values))
        if bins.role == POWER:
            missing.append(_row_ranges(first, ~np.isfinite(piece).any(axis=1)))
            continue
        is_blank = np.isnan(piece).all(axis=1)
        missing.append(_row_ranges(first, is_blank))
        counts = _as_counts(bins, piece)
        is_sound = (counts >= 0) & (counts <= MAX_COUNT)
        if bins.is_whole and counts.dtype.kind == "f":
            # Rates that were rounded to whole Hz miss a count by up to half a hertz.
            slack = _ROUNDING + bins.bin_ns / SECOND / 2 if is_rounded else 0
            is_sound &= np.abs(counts - np.rint(counts)) <= slack
        if not is_sound.all():
            row, channel = np.unravel_index(is_sound.argmin(), is_sound.shape)
            raise InputError(
                f"{bins.name} holds {piece[row, channel]} at bin {first + row}, channel {channel}, "
                f"which gives no spike count; correct it, or pass --power {bins.name}"
            )
        totals += (np.rint(counts) if is_rounded else counts).sum(axis=0, dtype=np.float64)
        has_values |= bool(counts.any())
        ranges = np.vstack([silences, _row_ranges(first, ~counts.any(axis=1) & ~is_blank)])
        silences = merged(ranges * bins.bin_ns) // bins.bin_ns
        is_open = silences[:, 1] == first + len(piece)
        silences = silences[is_open | (np.diff(silences)[:, 0] * bins.bin_ns >= SECOND)]
    if has_values and totals.max() < 0.5:
        raise InputError(
            f"as rates in Hz, {bins.name} would give no spike at all; check --bin-ms, or pass "
            f"--counts {bins.name} or --power {bins.name}"
        )
    if bins.silence_is_missing and totals.any():
        lengths_ns = np.diff(silences)[:, 0] * bins.bin_ns
        interval_ns = (len(bins.values) * bins.bin_ns - lengths_ns.sum()) / totals.sum()
        is_long = lengths_ns > longest_silence_ns(interval_ns, int((totals > 0).sum()))
        if is_long.any():
            missing.append(silences[is_long])
            report.warn(
                f"for {lengths_ns[is_long].sum() / SECOND:.3g} s {bins.name} is zero on every "
                "channel, which counts as missing time; pass --valid none if that was true silence"
            )
    return missing


def _as_counts(bins: Bins, piece: Piece) -> Piece:
    if piece.dtype.kind == "f":
        piece = np.where(np.isnan(piece).all(axis=1, keepdims=True), 0, piece)
    return piece.astype(np.float64) * (bins.bin_ns / SECOND) if bins.role == "rates" else piece


def _row_ranges(first: int, marked: Any) -> Ints:
    return first + np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _crossings(bins: Bins, grid: _Grid) -> Iterator[Crossings]:
    carried = np.full(bins.channels, 0.5)
    for first, piece in bins.values.numbered():
        counts = _as_counts(bins, piece)
        if not bins.is_whole:
            running = carried + counts.cumsum(axis=0)
            counts = np.diff(np.floor(running), axis=0, prepend=0)
            carried = running[-1] % 1
        elif bins.role == "rates":
            counts = np.rint(counts)
        rows, channel = np.nonzero(counts)
        starts_ns = grid.starts_ns(first + np.arange(len(counts)))
        yield Crossings.of(starts_ns[rows], channel, counts[rows, channel])


def place_power(
    power: PowerRows, timeline: Timeline
) -> Callable[[], Iterator[tuple[Power, Crossings]]]:
    """Place rows of power, unrounded. One that is not later than all before it is left out."""
    if power.clock is None:
        assert timeline.bin_starts
        starts: Array = computed(len(power.values), timeline.bin_starts)
    else:
        starts = power.clock.map(lambda t_ns: (timeline.place(t_ns) + 500) // 1000 * 1000)

    def pieces() -> Iterator[tuple[Power, Crossings]]:
        latest_ns = np.array([-1])
        for t_ns, piece in zip(starts.pieces(), power.values.pieces(), strict=True):
            latest_ns = np.maximum.accumulate(np.append(latest_ns[-1], t_ns))
            rows = Power.of(t_ns[:, 0], power.width_ns, piece)
            yield rows.take(np.diff(latest_ns) > 0), Crossings.of()

    return pieces
