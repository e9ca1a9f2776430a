"""Planning binned counts, rates or power: which axis is time, how wide the bins are, and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS, METRES, MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Floats
from spikeloop.protocol.names import POWER
from ...options import ImportOptions, flag
from ..clocks import MILLISECONDS, SECONDS, SPELLINGS, TimeUnit, ticks
from ..contents import Array, Contents, Piece, key, unit_in
from ..limits import check_channels
from ..plan import KINEMATICS, Bins, Origin, Report
from . import content, search
from .content import MIN_ROWS, clock_step, sample, usual_step
from .names import choose, listing, matrix, named_like, names_in, origin_of, vector, vectors_like
from .neural import FOR_EVENT_ROWS
from .times import (
    ask_unit,
    find_unit,
    in_ns,
    is_near,
    is_usual_width,
    other_spans_ns,
    unwrapped,
)
from .trials import block_order, join_lists, split_blocks, trial_bins

_WIDTH_NAMES = ("bin", "binsize", "binwidth", "binlength", "binduration")
_STEP_NAMES = ("dt", "timebase")  # which may be those of something else
_USUAL_MS = (1, 2, 4, 5, 8, 10, 15, 16, 20, 25, 30, 32, 40, 45, 50, 60, 64, 70, 80, 100)
_MANY_BINS = 1100  # no recording has this many channels,
_TIMES_MORE = 8  # and so many times fewer bins
_USUAL_HZ = 0.5, 150  # the channels' mean rate
_MAX_HZ = 300
_SLIDING = 0.45  # from one bin to the next, rates over a sliding window correlate at least so
_SMOOTHED = 0.7  # and smoothed rates so
_FLOOR_SHARE = 0.15  # of its mean, below which a rate often falls
_STRAY_SHARE = 0.01  # with fewer values that are no counts, it is a damaged array of counts
_ODD_STEP = 0.45  # of a clock's usual step, by which an odd one differs from it
_MIN_ODD_STEPS = 10  # with fewer, they are gaps
_MAX_TICKS = 3.5  # usual steps, by which no coarse clock is off
_PRECISION = 0.0005  # a width that is this near whole ms is taken for them


def resolve_bins(
    contents: Contents, role: str, name: str, options: ImportOptions, report: Report
) -> tuple[Bins, Contents]:
    """Plan the bins. The contents come back with any trials joined."""
    options.refuse(f"the binned {role} in {name}", *FOR_EVENT_ROWS)
    contents = _with_trials_joined(contents, name, options, report)
    stored = matrix(contents, name, role)
    if not stored.size:
        raise InputError(f"{name} is empty; pass {flag(role)} with an array of bins × channels")
    array = stored.along(_time_axis(contents, name, stored, options, report))
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    report.note(array.notes)
    has_clock_column = name in contents.arrays and array.shape[1] > 2 and array.times() is None
    own_step = clock_step(sample(array)[:, 0]) if has_clock_column else None
    own_clock = array.columns([0]) if own_step not in (None, 1) else None
    if own_step:
        array = array.columns(range(1, array.shape[1]))
        report.note({"not_a_channel": f"column 0 of {name}, which is a clock"})
    if options.channels not in (None, array.shape[1]):
        raise InputError(f"{name} has {array.shape[1]} channels; check --channels and --time-axis")
    values = sample(array)
    is_rates = content.is_spiking(values) and content.rate_step(values)
    if role == "counts" and is_rates and name != "counts" and not options.counts:
        del report.notes[role], report.origins[role]
        report.decide(role := "rates", name, "content")
    bins = Bins(role, name, array, stated_width(contents, options, report, array.rate_hz))
    bins = _with_clock(bins, contents, own_clock, values, options, report)
    bins = replace(bins, bin_ns=_width(bins, contents, values, report))
    if role != POWER:
        bins = replace(bins, is_whole=_check_role(bins, values, options, report))
    return _with_gaps(bins, contents, options, report), contents


def _with_trials_joined(
    contents: Contents, name: str, options: ImportOptions, report: Report
) -> Contents:
    first = next(iter(names_in(contents, name)), name)
    if first in contents.arrays and len(contents.arrays[first].shape) == 3:
        options.refuse("an array of three axes, which takes --axes", "time_axis")
        if not contents.arrays[first].size:
            raise InputError(f"{name} is empty; give an array of trials, time and channels")
        order = block_order(contents, first, options, report)
        trials, bins, _ = (contents.arrays[first].shape[axis] for axis in order)
        contents = split_blocks(contents, trials, bins, order)
    else:
        options.refuse("an array of two axes, which takes --time-axis", "axes")
    if first not in contents.lists:
        return contents
    joined = trial_bins(contents, first, options, report)
    assert joined.lengths is not None
    report.note({"empty_trials": int((joined.lengths == 0).sum())})
    contents = join_lists(contents, len(joined.lengths), joined.lengths)
    return replace(contents, arrays=contents.arrays | {first: joined})


def _time_axis(
    contents: Contents, name: str, array: Array, options: ImportOptions, report: Report
) -> int:
    """Decide whether `array` is stored as bins × channels, which is 0, or the other way round."""
    if array.lengths is not None:
        return 0
    longer = int(array.shape[1] > array.shape[0])
    is_long = max(array.shape) >= max(_MANY_BINS, _TIMES_MORE * min(array.shape))
    if array.time_axis is not None and not (array.rate_hz and array.clock is None and longer):
        if options.time_axis not in (None, array.time_axis) and not array.notes:
            raise InputError(f"the rows of {name} are time in this file; drop --time-axis")
        return array.time_axis
    if options.time_axis is not None:
        report.decide("time_axis", options.time_axis, "option")
        return options.time_axis
    roles = (*KINEMATICS, "trial", "time")
    texts = [
        text for r in roles for text in [getattr(options, r), *named_like(contents, r)] if text
    ]
    named = [
        n for text in ["segment", *texts] for n in names_in(contents, text) if n in contents.arrays
    ]
    narrow = [
        a
        for a in contents.arrays.values()
        if 1 < min(a.shape) <= MAX_DIMS and a.shape != array.shape
    ]
    axes = [
        axis
        for axis in (0, 1)
        if any(array.shape[axis] == max(contents.arrays[n].shape) for n in named)
    ]
    if not axes and any(max(other.shape) == array.shape[longer] for other in narrow):
        axes = [longer]
    axes = axes or [axis for axis in (0, 1) if array.shape[1 - axis] <= MAX_CHANNELS]
    is_plain = name in ("counts", POWER) and not longer
    if len(axes) == 2 and not (
        is_plain or is_long or clock_step(sample(array.along(longer))[:, 0])
    ):
        report.ask(
            f"either axis of {listing(contents, [name])} could be time"
            f"{', as it may be transposed' if array.rate_hz else ''}; "
            "pass --time-axis 0 if rows are bins, or 1 if columns are",
            time_axis="AXIS",
        )
    axis = axes[0] if len(axes) == 1 else longer
    if array.time_axis not in (None, axis):
        report.warn(
            f"{name} is transposed, so its second axis is read as time; check `info --plot`"
        )
    report.decide("time_axis", axis, "content")
    return axis


def stated_width(
    contents: Contents, options: ImportOptions, report: Report, rate_hz: float = 0
) -> int:
    """Return the bins' width as the user or the file states it, or 0. They must agree."""
    widths = {} if options.bin_ms is None else {"--bin-ms": bin_ns_from_ms(options.bin_ms)}
    widths |= {"its rate": bin_ns_from_ms(1000 / rate_hz)} if rate_hz and not widths else {}
    for name, width_ns in _numbers_named(contents, _WIDTH_NAMES).items():
        if unit_in(name) or key(name) != "bin":
            widths[name] = bin_ns_from_ms(width_ns / MS)
    if len(set(widths.values())) > 1:
        claims = " but ".join(f"{name} says {ns / MS:g} ms" for name, ns in widths.items())
        raise InputError(
            f"{claims}; give the width of the file's own bins, and re-bin with `fit --bin-ms`"
        )
    for source, width_ns in widths.items():
        return _decided(report, width_ns, source, "option" if options.bin_ms else "file")
    return 0


def _decided(report: Report, width_ns: float, source: str, origin: Origin) -> int:
    report.decide("bin_ms_from", source, origin)
    return bin_ns_from_ms(width_ns / MS)


def _numbers_named(contents: Contents, keys: tuple[str, ...]) -> dict[str, float]:
    """Read lone numbers as widths in ns. With no stated unit, only s or ms gives a usual one."""
    widths = {}
    for name in contents.arrays:
        if key(name) in keys and (value := contents.scalar(name)) is not None:
            units = [u for u in (SECONDS, MILLISECONDS) if is_usual_width(value * float(u.ns))]
            unit = (
                SPELLINGS.get(unit_in(name).lower()) if unit_in(name) else next(iter(units), None)
            )
            if unit:
                widths[name] = value * float(unit.ns)
    return widths


def _with_clock(
    bins: Bins,
    contents: Contents,
    times: Array | None,
    values: Floats,
    options: ImportOptions,
    report: Report,
) -> Bins:
    """Add each bin's time, if the file has them, and the width that they give.

    `times` is any column of the bins' own array that is a clock.
    """
    rows = len(bins.values)
    if options.time == "none" or rows < 2:
        return bins
    clock = None if options.time else bins.values.times()
    unit = SECONDS
    if clock is None:
        name = choose(contents, "time", options, report, vectors_like(contents, "time", rows))
        origin = origin_of(options, "time") if name else "content"
        if not (name or times or bins.bin_ns):
            name = next(iter(search.clock_candidates(contents, rows)), None)
        times = vector(contents, name, "time") if name else times
        if times is None:
            return bins
        name = name or f"{bins.name}[0]"
        if len(times) != rows:
            raise InputError(f"{name} does not have one time per bin; check --time")
        report.decide("time", name, origin)
        report.note({"bin_times": "taken as the bins' starts"})
        if not (
            found := _unit_of_bins(name, times := unwrapped(times), bins, values, options, report)
        ):
            return bins
        unit = found
        clock = in_ns(name, times, unit)
    elif bins.values.is_live and bins.bin_ns:  # counts are stamped at the end of their bin
        clock = clock.map(lambda t_ns: t_ns - bins.bin_ns)
    bin_ns, jitter_ns = _width_of_clock(clock, bins.bin_ns, report)
    return replace(bins, bin_ns=bin_ns, clock=clock, unit=unit, jitter_ns=jitter_ns, runs_on=True)


class _Steps(NamedTuple):
    """How a clock advances, in its own unit.

    One with coarse ticks or jitter has many odd steps, as one with many gaps has. But its stamps
    stay near a straight line, and that line's slope is the width.
    """

    widths: list[float]  # that it may mean, with any such slope first
    jitter: float  # how far the stamps are from that line; 0 if there is none
    precision: float  # of the first width, as a share of it

    @staticmethod
    def of(times: Piece) -> "_Steps":
        steps = np.diff(times[np.isfinite(times)]).astype(np.float64)
        usual = usual_step(times)
        is_cut = np.abs(steps) > _MAX_TICKS * usual
        if not usual or (mean := steps[~is_cut].mean()) <= 0:
            raise InputError(
                "its times do not advance; pass --time none and --bin-ms to ignore them"
            )
        off_line = np.append(0, np.cumsum(np.where(is_cut, 0, steps - mean)))
        jitter = max(map(np.ptp, np.split(off_line, np.flatnonzero(is_cut) + 1)))
        errors = steps[~is_cut] / usual - 1
        if (np.abs(errors) > _ODD_STEP).sum() < _MIN_ODD_STEPS or jitter > _MAX_TICKS * usual:
            return _Steps([usual], 0, _PRECISION)
        precision = max(jitter * np.sqrt(1 + is_cut.sum()) / mean / len(errors), _PRECISION)
        may_be_gaps = errors.min() > -_ODD_STEP  # since those only lengthen a step
        return _Steps([mean, usual] if may_be_gaps else [mean], float(jitter), precision)


def _unit_of_bins(
    name: str, times: Array, bins: Bins, values: Floats, options: ImportOptions, report: Report
) -> TimeUnit | None:
    """Find the unit in which a step of `times` is a bin's width."""
    head = sample(times)[:, 0]
    steps = _Steps.of(head)
    is_whole = content.is_whole(head)
    numbers_bins = is_whole and steps.widths[-1] == 1
    mean_count = float(np.nanmean(values)) if bins.role == "counts" else 0
    step_hz = content.rate_step(values) if bins.role == "rates" else None
    known_ns = bins.bin_ns or (SECOND / step_hz if step_hz and is_whole else 0)

    def fits(unit: TimeUnit) -> bool:
        widths_ns = [width * float(unit.ns) for width in steps.widths]
        if known_ns:
            return any(is_near(width_ns, known_ns, 0.02) for width_ns in widths_ns)
        if not is_usual_width(widths_ns[0]) or not is_whole:
            return is_usual_width(widths_ns[0])
        # Whole numbers may be ticks, so the firing rates must agree.
        rate_hz = mean_count * SECOND / widths_ns[0]
        is_plausible = not mean_count or _USUAL_HZ[0] <= rate_hz <= _USUAL_HZ[1]
        is_round = any(_whole_ms(width_ns, steps.precision) for width_ns in widths_ns)
        return is_plausible and is_round and not numbers_bins

    if unit := find_unit(name, times, "time_unit", options, report, fits):
        if report.origins["time_unit"] == "content" and is_whole and not known_ns:
            report.warn(f"{name} has no stated unit, and only {unit.name} fits; check --time-unit")
        return unit
    if numbers_bins and known_ns:
        report.decide("time_unit", "bins", "content")
        return ticks(SECONDS.ns / round(known_ns))
    if not numbers_bins:  # otherwise only their width is open
        cause = f"{name} advances by {steps.widths[0]:g} a row, in no clear unit"
        ask_unit(report, f"{cause} (--time none ignores it)", "time_unit")
    return None


def _whole_ms(width_ns: float, within: float) -> int:
    """Round a width to whole ms if it is that near them, and otherwise return 0."""
    whole_ns = round(width_ns / MS) * MS
    return whole_ns if is_near(width_ns, whole_ns, within) else 0


def _width_of_clock(clock: Array, stated_ns: int, report: Report) -> tuple[int, int]:
    """Find the bins' width, and how far a step of their clock may be from it without a gap."""
    widths_ns, jitter_ns, precision = _Steps.of(clock.head()[:, 0])
    fitting = [width_ns for width_ns in widths_ns if _whole_ms(width_ns, precision)]
    if stated_ns:
        fitting = sorted(widths_ns, key=lambda width_ns: abs(width_ns - stated_ns))[:1]
        if not is_near(fitting[0], stated_ns, 0.01):
            raise InputError(
                f"its times are {fitting[0] / MS:g} ms apart, not {stated_ns / MS:g}; check "
                "--bin-ms and --time-unit, or pass --time none to ignore the times"
            )
    elif len(fitting) != 1 and len(widths_ns) == 2:
        report.ask(
            f"its times fit unbroken bins of {widths_ns[0] / MS:.5g} ms on a coarse clock, or bins "
            f"of {widths_ns[1] / MS:.5g} ms with gaps; pass --bin-ms",
            bin_ms="MS",
        )
    width_ns = (fitting or widths_ns)[0]
    jitter_ns = jitter_ns if width_ns == widths_ns[0] else 0
    report.note({"clock_jitter_ms": round(jitter_ns / MS, 1)})
    width_ns = _whole_ms(width_ns, precision) or width_ns
    return stated_ns or _decided(report, width_ns, "the times", "file"), round(1.5 * jitter_ns)


def _width(bins: Bins, contents: Contents, values: Floats, report: Report) -> int:
    """Confirm the width, or find it from two facts that agree. 0 if it is left open."""
    step_hz = (
        content.rate_step(values) if bins.role == "rates" and len(values) >= MIN_ROWS else None
    )
    if step_hz and not is_near(SECOND / step_hz, bins.bin_ns, 0.02):
        implied_ms = float(f"{1000 / step_hz:.3g}")  # one spike in a bin gives the smallest step
        claim = (
            f"{bins.name} comes in steps of {step_hz:.4g} Hz, which means {implied_ms:g} ms bins"
        )
        is_sliding = content.autocorrelation(values) > _SLIDING or implied_ms < 1
        if not (bins.bin_ns or is_sliding) and implied_ms.is_integer():
            return _decided(report, implied_ms * MS, f"the steps of {bins.name}", "content")
        if bins.bin_ns and not is_sliding and bins.clock is None:
            text = f"{claim}, not {bins.bin_ns / MS:g}; pass --bin-ms {implied_ms:g}"
            report.ask(text, bin_ms=implied_ms)
            return round(implied_ms * MS)
    if bins.bin_ns or any("time_unit" in question.answers for question in report.questions):
        return bins.bin_ns
    rows = len(bins.values)
    movement = search.find_movement(contents, rows)
    row_ns = (movement.row_s or 0) * SECOND
    lengths = [
        unit_in(name or "").partition("/")[0].lower()
        for name in (movement.position, movement.velocity)
    ]
    if all(length in METRES for length in lengths):
        row_ns *= METRES[lengths[0]] / METRES[lengths[1]]
    rate_hz = np.nanmean(values) * SECOND / row_ns if bins.role == "counts" and row_ns else 1
    steps = _numbers_named(contents, _STEP_NAMES)
    for name, step_ns in steps.items():
        is_in_each_trial = contents.arrays[name].lengths is not None
        spans_agree = any(is_near(rows * step_ns, span, 0.02) for span in other_spans_ns(contents))
        if is_in_each_trial or spans_agree or is_near(row_ns, step_ns, 0.05):
            return _decided(report, step_ns, name, "name")
    for width_ms in _USUAL_MS:
        if is_near(row_ns, width_ms * MS, 0.02) and _USUAL_HZ[0] <= rate_hz <= _USUAL_HZ[1]:
            report.warn(
                f"it does not state its bin width, so {width_ms} ms was taken from how far "
                f"{movement.position} moves in a bin; if the two differ in unit, pass --bin-ms"
            )
            source = f"the change of {movement.position} over its velocity"
            return _decided(report, width_ms * MS, source, "content")
    doubts = "".join(
        f" ({n} is {ns / MS:g} ms, but may be another step)" for n, ns in steps.items()
    )
    report.ask(f"it does not state its bin width{doubts}; import it with --bin-ms", bin_ms="MS")
    return 0


def _check_role(bins: Bins, values: Floats, options: ImportOptions, report: Report) -> bool:
    """Ask if the values do not look like their role. Return whether they give whole counts."""
    name = bins.name
    bin_s = bins.bin_ns / SECOND
    known = values[np.isfinite(values)]
    is_given = bool(getattr(options, bins.role))
    step_hz = content.rate_step(values)

    def ask(text: str, role: str) -> None:
        others = {"counts": "none" if role == POWER else None, "rates": None}
        report.ask(text, **others | {role: name})

    if not known.size:
        return True
    if bins.role == "counts":
        if ((known < 0) | (known != np.rint(known))).mean() > _STRAY_SHARE:
            rises = not (np.diff(values, axis=0) < 0).any() and np.isnan(values[-1]).any()
            ask(
                f"{name} holds numbers that are not spike counts; pass --power {name} if it holds "
                f"continuous features, such as band power or z-scores, --rates {name} if it holds "
                f"rates in Hz, --spike-times {name} if it holds times, or another --counts",
                "spike_times" if rises else "rates" if step_hz else POWER,
            )
        elif step_hz and is_near(step_hz * bin_s, 1, 0.02) and (known > 0).sum() >= 10:
            text = f"every value in {name} is a multiple of {1 / bin_s:.4g}, as rates in Hz are"
            ask(f"{text} with {bins.bin_ns / MS:g} ms bins; pass --rates {name}", "rates")
        elif not is_given and name != "counts" and known.mean() > _MAX_HZ * bin_s > 0:
            mean_hz = known.mean() / bin_s
            ask(
                f"as counts, {name} would mean {mean_hz:.0f} Hz per channel; pass --rates {name} "
                f"if it holds rates in Hz, or --counts {name} to insist",
                "rates" if mean_hz > 3 * _MAX_HZ else "counts",
            )
        return True
    if step_hz and (not bin_s or is_near(step_hz * bin_s, 1, 0.02)):
        return True
    if bin_s and np.abs(known * bin_s - np.rint(known * bin_s)).max() <= 0.01:
        return True
    rows = content.known_rows(values)
    is_rough = len(rows) > 10 and content.autocorrelation(rows) < _SMOOTHED
    has_floor = is_rough and np.mean(rows.min(axis=0) > _FLOOR_SHARE * rows.mean(axis=0)) > 0.5
    is_poisson = is_rough and np.nanvar(values, axis=0).sum() < 4 * np.nanmean(values, axis=0).sum()
    if content.looks_like_counts(values) and is_poisson and not is_given:
        text = f"{name} is named like rates, but holds small whole numbers, as counts do"
        ask(f"{text}; pass --counts {name}, or --rates {name} if they are in Hz", "counts")
    elif has_floor or known.min() < 0:
        text = f"{name} is neither whole spikes nor smoothed rates, but a continuous feature"
        ask(f"{text} such as band power; pass --power {name}, which keeps it as it is", POWER)
    elif not is_given:
        ask(
            f"{name} gives no whole counts; pass --rates {name} to make up spikes that match rates "
            f"in Hz, or --power {name} to keep it as it is",
            "rates" if known.mean() > 4 * _USUAL_HZ[0] and not is_poisson else POWER,
        )
    report.note({"rounding": "rates became whole counts, with remainders carried to the next bin"})
    report.warn(
        f"{name} is not whole spikes in each bin, so spikes were made up to match it; "
        f"--power {name} keeps it as it is"
    )
    return False


def _with_gaps(bins: Bins, contents: Contents, options: ImportOptions, report: Report) -> Bins:
    """Add what marks missing bins and breaks. Where nothing does, a long silence is missing."""
    rows = len(bins.values)
    valid = segment = None
    if name := choose(contents, "valid", options, report, vectors_like(contents, "valid", rows)):
        if len(valid := vector(contents, name, "valid")) != rows:
            raise InputError(f"{name} does not have one value per bin; check --valid")
        report.decide("valid", name, origin_of(options, "valid"))
        values = np.nan_to_num(bins.values.head()).astype(np.float64)
        is_out = valid.head()[:, 0] == 0
        has_spikes = is_out.mean() > 0.01 and 2 * values[is_out].mean() > values.mean()
        if has_spikes and not options.valid:
            report.warn(
                f"the bins where {name} is 0 count as missing, though they hold spikes; if it is "
                "about something else, such as a tracker, pass --valid none"
            )
    if "segment" in contents.arrays and contents.arrays["segment"].shape in ((rows, 1), (1, rows)):
        bins = replace(bins, runs_on=True)
        if not options.continuous:
            segment = vector(contents, "segment", "trial")
            report.decide("breaks", "where segment changes", "name")
    is_unmarked = valid is None and options.valid != "none" and bins.role != POWER
    return replace(bins, valid=valid, segment=segment, silence_is_missing=is_unmarked)
