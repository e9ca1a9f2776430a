"""Where the rows of binned counts lie in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_BIN_MS, MAX_LIVE_BIN_MS, MIN_BIN_MS, MS, bin_ns_from_ms
from spikeloop.core.native import Ints
from ...options import ImportOptions
from .arrays import Array, Piece
from .clocks import MICROSECONDS, MILLISECONDS, SECONDS, UNIT_CHOICES, TimeUnit, stated_unit
from .contents import Contents, key, unit_in
from .guards import check_duration
from .hints import Missing
from .stamps import verdict_on

_WIDTH_NAMES = ("bin", "binsize", "binwidth", "binlength", "binduration", "timebase", "dt")
_NO_CLOCK = "pass --time none with --bin-ms to take the rows as consecutive bins"
_MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Grid:
    """Runs of consecutive bins. A jump in the file's clock starts a new run.

    `first_rows` and `first_bins` say where each run begins: in the file, and on the timeline.
    """

    bin_ns: int
    rows: int
    first_rows: Ints
    first_bins: Ints
    clock_ns: Ints  # runs × 2: the file's time for each run's first and last row

    @property
    def end_ns(self) -> int:
        return int(self.starts_ns(np.array(self.rows - 1))) + self.bin_ns

    def starts_ns(self, rows: Ints) -> Ints:
        """Where the bins in these rows begin on the timeline, in the shape of `rows`."""
        run = np.searchsorted(self.first_rows, rows, side="right") - 1
        return np.asarray((self.first_bins[run] + rows - self.first_rows[run]) * self.bin_ns)

    def runs_ns(self) -> Ints:
        """Runs × 2: the start and end of each on the timeline."""
        last_rows = np.append(self.first_rows[1:], self.rows) - 1
        return np.column_stack(
            [self.starts_ns(self.first_rows), self.starts_ns(last_rows) + self.bin_ns]
        )

    def place(self, t_ns: Ints) -> Ints:
        """From the file's clock to the timeline, in the same shape.

        It follows the bins' own stamps, so a clock that drifts against them does no harm.
        """
        knots = (self.clock_ns - self.clock_ns[0, 0]).ravel()
        if (np.diff(knots) < 0).any():
            raise InputError(
                "the time of the counts starts again, so other times cannot be matched to it; "
                "give the behaviour one row per bin"
            )
        since = t_ns - self.clock_ns[0, 0]
        shifts = (self.runs_ns() - [0, self.bin_ns]).ravel() - knots
        return np.asarray(since + np.rint(np.interp(since, knots, shifts)).astype(np.int64))


def without_wild(clock: Array, bin_ns: int, read_as: dict[str, Any]) -> Array:
    """A bin with a wild time is sound itself, and takes its place from its neighbours.

    `clock` and the result are bins × 1, in ns.
    """
    verdict = verdict_on(clock)
    if not verdict.wild_rows:
        return clock
    read_as["wild_stamps_replaced"] = verdict.wild_rows

    def read(_: int) -> Iterator[Piece]:
        return (verdict.counted(first, t[:, 0], bin_ns)[:, None] for first, t in clock.numbered())

    return replace(clock, read=read)


def make_grid(rows: int, bin_ns: int, clock: Array | None) -> Grid:
    """`clock` is rows × 1, in ns. Without one, the rows are consecutive bins from time zero."""
    check_duration(rows * bin_ns, "check --bin-ms and --time-axis, or split it")
    if clock is None:
        zero = np.zeros(1, np.int64)
        return Grid(bin_ns, rows, zero, zero, np.array([[0, (rows - 1) * bin_ns]]))
    last_ns = int(clock.head()[0, 0])
    first_rows, edges_ns, last_ns = [0], [last_ns], last_ns - bin_ns
    for first, piece in clock.numbered():
        t_ns = np.append(last_ns, piece)
        steps = np.diff(t_ns)
        crowded = (steps >= 0) & (steps < bin_ns // 2)
        if crowded.any() or len(first_rows) > _MOST_RUNS:
            raise InputError(
                f"its times are not {bin_ns / MS:g} ms apart near row "
                f"{first + crowded.argmax() + 1}; remove repeated rows, or {_NO_CLOCK}"
            )
        jumps = np.flatnonzero((steps < 0) | (steps > bin_ns * 1.5))
        first_rows += (first + jumps).tolist()
        edges_ns += np.column_stack([t_ns[jumps], t_ns[jumps + 1]]).ravel().tolist()
        last_ns = int(t_ns[-1])
    clock_ns = np.array([*edges_ns, last_ns]).reshape(-1, 2)
    skipped = np.maximum(np.rint((clock_ns[1:, 0] - clock_ns[:-1, 1]) / bin_ns) - 1, 0)
    check_duration((rows + skipped.sum()) * bin_ns)
    first_bins = np.array(first_rows) + np.append(0, skipped.cumsum()).astype(np.int64)
    return Grid(bin_ns, rows, np.array(first_rows), first_bins, clock_ns)


def stated_width(contents: Contents, hints: ImportOptions) -> int | None:
    """The bin width from the user or from a number in the file, which must agree."""
    widths = {} if hints.bin_ms is None else {"--bin-ms": bin_ns_from_ms(hints.bin_ms)}
    for name in contents.arrays:
        value = contents.scalar(name) if key(name) in _WIDTH_NAMES else None
        if value is None:
            continue
        unit = stated_unit(name, None)
        if unit:
            widths[name] = bin_ns_from_ms(value * float(unit.ns) / MS)
        elif key(name) != "bin" and not unit_in(name) and _fits(value, SECONDS, not widths):
            widths[name] = bin_ns_from_ms(value * 1000)
        elif (
            key(name) in ("binsize", "binwidth") and _fits(value, MILLISECONDS, True) and not widths
        ):
            widths[name] = bin_ns_from_ms(value)
    if len(set(widths.values())) > 1:
        claims = " but ".join(f"{name} says {ns / MS:g} ms" for name, ns in widths.items())
        raise InputError(
            f"{claims}; give the width of the file's own bins, and re-bin with `fit --bin-ms`"
        )
    return next(iter(widths.values()), None)


def typical_step(times: Array) -> float:
    """The mean of the steps near the median one, in the unit of `times`, which is samples × 1.

    Only the first piece is read.
    """
    steps = np.diff(times.head()[:, 0]).astype(np.float64)
    steps = steps[steps > 0]
    if not len(steps):
        raise InputError(f"its times do not advance; {_NO_CLOCK}")
    middle = np.sort(steps)[(len(steps) - 1) // 2]
    return float(steps[np.abs(steps - middle) < middle / 2].mean())


def unit_of_bin_times(
    name: str, times: Array, bin_ns: int | None, hints: ImportOptions
) -> TimeUnit:
    """As stated, or else the one in which the step of `times`, bins × 1, is a bin's width."""
    if unit := stated_unit(name, hints.time_unit):
        return unit
    step = typical_step(times)
    if bin_ns:
        for unit in (SECONDS, MILLISECONDS, MICROSECONDS):
            if abs(step * float(unit.ns) / bin_ns - 1) < 0.01:
                return unit
    elif _fits(step, SECONDS, True):
        return SECONDS
    # A step of 1 may be a row number, and a multiple of 30 may be ticks of 30 kHz.
    elif _fits(step, MILLISECONDS, True) and step != 1 and step % 30:
        return MILLISECONDS
    example = {"time": "none"} if bin_ns or step < 1 else {"time_unit": "ms"}
    raise Missing(
        f"{name} advances by {step:g} a row, in no clear unit; pass --time-unit with "
        f"{UNIT_CHOICES}, or {_NO_CLOCK}",
        **example,
    )


def _fits(value: float, unit: TimeUnit, or_wide: bool) -> bool:
    most_ms = MAX_BIN_MS / 2 if or_wide else MAX_LIVE_BIN_MS  # a 1 must not pass for a second
    return MIN_BIN_MS <= round(value * float(unit.ns) / MS, 3) <= most_ms
