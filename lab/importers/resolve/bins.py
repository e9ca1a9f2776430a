"""Planning binned counts, rates or power: which axis is time, how wide the bins are, and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS, METRES, MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Floats
from spikeloop.protocol.names import POWER
from ...options import flag
from ..clocks import MILLISECONDS, SECONDS, TimeUnit, ticks
from ..contents import Array, Piece, key, unit_in
from ..limits import check_channels
from ..plan import KINEMATICS, Bins, Origin, Report
from . import content, search, times
from .content import MIN_ROWS, clock_step, sample, usual_step
from .names import LabFile
from .neural import FOR_EVENT_ROWS
from .times import is_near, is_usual_width
from .trials import block_order, join_lists, split_blocks, trial_bins

_WIDTH_NAMES = ("bin", "binsize", "binwidth", "binlength", "binduration")
_STEP_NAMES = ("dt", "timebase")  # which may be those of something else
_USUAL_MS = (1, 2, 4, 5, 8, 10, 15, 16, 20, 25, 30, 32, 40, 45, 50, 60, 64, 70, 80, 100)
_MANY_BINS = 1100  # no recording has this many channels,
_TIMES_MORE = 8  # and so many times fewer bins
_USUAL_HZ = 0.5, 150  # the channels' mean rate
_MAX_HZ = 300  # as the mean of counts that only a name vouches for
_SLIDING = 0.45  # from one bin to the next, rates over a sliding window correlate at least so
_SMOOTHED = 0.7  # and smoothed rates so
_FLOOR_SHARE = 0.15  # of its mean, below which a rate often falls
_STRAY_SHARE = 0.01  # with fewer values that are no counts, it is a damaged array of counts
_ODD_STEP = 0.45  # of a clock's usual step, by which an odd one differs from it
_MIN_ODD_STEPS = 10  # with fewer, they are gaps
_MAX_TICKS = 3.5  # usual steps, by which no coarse clock is off
_PRECISION = 0.0005  # a width that is this near whole ms is taken for them


def resolve_bins(file: LabFile, role: str, name: str) -> Bins:
    options = file.options
    options.refuse(f"the binned {role} in {name}", *FOR_EVENT_ROWS)
    _join_trials(file, next(iter(file.names_in(name)), name))
    stored = file.matrix(name, role)
    if not stored.size:
        raise InputError(f"{name} is empty; pass {flag(role)} with an array of bins × channels")
    array = stored.along(_time_axis(file, name, stored))
    check_channels(array.shape[1], f"check --time-axis, or pick columns as in {name}[0:96]")
    file.report.note(array.notes)
    may_hold_clock = name in file.arrays and array.shape[1] > 2 and array.times() is None
    if own_step := clock_step(sample(array)[:, 0]) if may_hold_clock else None:
        array = array.columns(range(1, array.shape[1]))
        file.report.note({"not_a_channel": f"column 0 of {name}, which is a clock"})
    if options.channels not in (None, array.shape[1]):
        raise InputError(f"{name} has {array.shape[1]} channels; check --channels and --time-axis")
    values = sample(array)
    is_rates = content.is_spiking(values) and content.rate_step(values)
    if role == "counts" and is_rates and name != "counts" and not options.counts:
        file.report.retract(role)
        file.decide(role := "rates", name, "content")
    bins = Bins(role, name, array, _stated_width(file, array.rate_hz))
    if options.time != "none" and len(array) > 1:
        bins = _with_clock(file, bins, values, has_own_clock=own_step not in (None, 1))
    if role == "rates":
        bins = replace(bins, bin_ns=_width_of_rates(bins, values, file.report))
    if not bins.bin_ns and not file.report.asks("time_unit"):
        bins = replace(bins, bin_ns=_implied_width(file, bins, values))
    if role == "counts":
        _check_counts(file, bins, values)
    elif role == "rates" and not _give_whole_counts(values, bins.bin_ns / SECOND):
        _check_rates(file, name, values)
        bins = replace(bins, is_whole=False)
    return _with_gaps(file, bins)


def _join_trials(file: LabFile, name: str) -> None:
    """If the array `name` is stored trial by trial, join it and all that shares its trials."""
    if name in file.arrays and len(shape := file.arrays[name].shape) == 3:
        file.options.refuse("an array of three axes, which takes --axes", "time_axis")
        if not all(shape):
            raise InputError(f"{name} is empty; give an array of trials, time and channels")
        order = block_order(file, name)
        file.contents = split_blocks(file.contents, shape[order[0]], shape[order[1]], order)
    else:
        file.options.refuse("an array of two axes, which takes --time-axis", "axes")
    if name in file.contents.lists:
        joined = trial_bins(file, name)
        assert joined.lengths is not None
        file.report.note({"empty_trials": int((joined.lengths == 0).sum())})
        file.contents = join_lists(file.contents, len(joined.lengths), joined.lengths)
        file.arrays[name] = joined


def _time_axis(file: LabFile, name: str, array: Array) -> int:
    """Decide whether `array` is stored as bins × channels, which is 0, or the other way round."""
    given = file.options.time_axis
    if array.lengths is not None:
        return 0
    longer = int(array.shape[1] > array.shape[0])
    may_be_transposed = array.rate_hz and array.clock is None and longer  # against its format
    if array.time_axis is not None and not may_be_transposed:
        if given not in (None, array.time_axis) and not array.notes:
            raise InputError(f"the rows of {name} are time in this file; drop --time-axis")
        return array.time_axis
    if given is not None:
        file.report.decide("time_axis", given, "option")
        return given
    axes = _axes_like_behavior(file, array)
    axes = axes or [axis for axis in (0, 1) if array.shape[1 - axis] <= MAX_CHANNELS]
    is_plain = name in ("counts", POWER) and not longer
    is_long = max(array.shape) >= max(_MANY_BINS, _TIMES_MORE * min(array.shape))
    if len(axes) == 2 and not (
        is_plain or is_long or clock_step(sample(array.along(longer))[:, 0])
    ):
        file.report.ask(
            f"either axis of {file.listing([name])} could be time; pass --time-axis 0 if rows "
            "are bins, or 1 if it is transposed",
            time_axis="AXIS",
        )
    axis = axes[0] if len(axes) == 1 else longer
    if array.time_axis not in (None, axis):
        file.report.warn(
            f"{name} is transposed, so its second axis is read as time; check `info --plot`"
        )
    file.report.decide("time_axis", axis, "content")
    return axis


def _axes_like_behavior(file: LabFile, array: Array) -> list[int]:
    """List the axes that are as long as an array with a role, or else as any narrow one."""
    roles = (*KINEMATICS, "trial", "time")
    texts = [text for role in roles for text in (file.given(role), *file.named_like(role)) if text]
    names = {name for text in ("segment", *texts) for name in file.names_in(text)}
    lengths = {max(file.arrays[name].shape) for name in names & file.arrays.keys()}
    if not lengths & {*array.shape}:
        shapes = {other.shape for other in file.arrays.values()} - {array.shape}
        lengths = {max(shape) for shape in shapes if 1 < min(shape) <= MAX_DIMS} & {
            max(array.shape)
        }
    return [axis for axis in (0, 1) if array.shape[axis] in lengths]


def _stated_width(file: LabFile, rate_hz: float) -> int:
    """Return the bins' width as the user or the file states it, or 0. They must agree."""
    widths = {}
    if file.options.bin_ms is not None:
        widths["--bin-ms"] = bin_ns_from_ms(file.options.bin_ms)
    elif rate_hz:
        widths["its rate"] = bin_ns_from_ms(1000 / rate_hz)
    widths |= {name: bin_ns_from_ms(ns / MS) for name, ns in widths_named(file).items()}
    if len(set(widths.values())) > 1:
        claims = " but ".join(f"{name} says {ns / MS:g} ms" for name, ns in widths.items())
        raise InputError(
            f"{claims}; give the width of the file's own bins, and re-bin with `fit --bin-ms`"
        )
    if not (source := next(iter(widths), None)):
        return 0
    return _decided(
        file.report, widths[source], source, "option" if file.options.bin_ms else "file"
    )


def _decided(report: Report, width_ns: float, source: str, origin: Origin) -> int:
    report.decide("bin_ms_from", source, origin)
    return bin_ns_from_ms(width_ns / MS)


def widths_named(file: LabFile, keys: tuple[str, ...] = _WIDTH_NAMES) -> dict[str, float]:
    """Read lone numbers as widths in ns. With no stated unit, only s or ms gives a usual one."""
    widths = {}
    for name in file.arrays:
        value = file.contents.scalar(name) if key(name) in keys and name != "bin" else None
        if value is not None:
            usual = (u for u in (SECONDS, MILLISECONDS) if is_usual_width(value * float(u.ns)))
            if unit := times.unit_named(name) if unit_in(name) else next(usual, None):
                widths[name] = value * float(unit.ns)
    return widths


def _with_clock(file: LabFile, bins: Bins, values: Floats, has_own_clock: bool) -> Bins:
    """Add each bin's time, if the file has them, and the width that they give."""
    rows = len(bins.values)
    clock = None if file.options.time else bins.values.times()
    if clock is None:
        if name := file.choose("time", file.vectors_like("time", rows)):
            file.decide("time", name)
        elif has_own_clock:
            file.decide("time", name := f"{bins.name}[0]", "content")
        elif not bins.bin_ns and (found := search.clock_candidates(file, rows)):
            file.decide("time", name := found[0], "content")
        else:
            return bins
        file.report.note({"bin_times": "taken as the bins' starts"})
        stamps = times.unwrapped(file.vector(name, "time", rows))
        if not (unit := _unit_of_bins(file, name, stamps, bins, values)):
            return bins
        bins = replace(bins, unit=unit)
        clock = times.in_ns(name, stamps, unit)
    elif bins.values.is_live:  # counts are stamped at the end of their bin
        clock = clock.map(lambda t_ns: t_ns - bins.bin_ns)
    bin_ns, jitter_ns = _width_of_clock(clock, bins.bin_ns, file.report)
    return replace(bins, bin_ns=bin_ns, clock=clock, jitter_ns=jitter_ns, runs_on=True)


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
    file: LabFile, name: str, stamps: Array, bins: Bins, values: Floats
) -> TimeUnit | None:
    """Find the unit in which a step of `stamps` is a bin's width."""
    head = sample(stamps)[:, 0]
    steps = _Steps.of(head)
    is_whole = content.is_whole(head)
    numbers_bins = is_whole and steps.widths[-1] == 1
    step_hz = content.rate_step(values) if bins.role == "rates" and is_whole else None
    known_ns = bins.bin_ns or (SECOND / step_hz if step_hz else 0)

    def fits(unit: TimeUnit) -> bool:
        widths_ns = [width * float(unit.ns) for width in steps.widths]
        if known_ns:
            return any(is_near(width_ns, known_ns, 0.02) for width_ns in widths_ns)
        if not is_usual_width(widths_ns[0]) or numbers_bins:
            return False
        # Whole numbers may be ticks, so more must agree.
        is_round = any(_whole_ms(width_ns, steps.precision) for width_ns in widths_ns)
        return not is_whole or (is_round and _has_usual_rates(bins, values, widths_ns[0]))

    if unit := times.find_unit(file, "time_unit", name, stamps, fits):
        if file.report.origins["time_unit"] == "content" and is_whole and not known_ns:
            file.report.warn(
                f"{name} has no stated unit, and only {unit.name} fits; check --time-unit"
            )
        return unit
    if numbers_bins and known_ns:
        file.decide("time_unit", "bins", "content")
        return ticks(SECONDS.ns / round(known_ns))
    if not numbers_bins:  # otherwise only their width is open
        cause = f"{name} advances by {steps.widths[0]:g} a row, in no clear unit"
        times.ask_unit(file, "time_unit", f"{cause} (--time none ignores it)")
    return None


def _has_usual_rates(bins: Bins, values: Floats, width_ns: float) -> bool:
    if bins.role != "counts" or not np.isfinite(values).any():
        return True
    return bool(_USUAL_HZ[0] <= np.nanmean(values) * SECOND / width_ns <= _USUAL_HZ[1])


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


def _width_of_rates(bins: Bins, values: Floats, report: Report) -> int:
    """Find or confirm the width from the rates' smallest step, which is one spike in a bin."""
    step_hz = content.rate_step(values) if len(values) >= MIN_ROWS else None
    if not step_hz or step_hz > 1000 or content.autocorrelation(values) > _SLIDING:
        return bins.bin_ns
    implied_ms = float(f"{1000 / step_hz:.3g}")
    if not bins.bin_ns and implied_ms.is_integer():
        return _decided(report, implied_ms * MS, f"the steps of {bins.name}", "content")
    if not bins.bin_ns or bins.clock is not None or is_near(SECOND / step_hz, bins.bin_ns, 0.02):
        return bins.bin_ns
    report.ask(
        f"{bins.name} comes in steps of {step_hz:.4g} Hz, which means {implied_ms:g} ms bins, "
        f"not {bins.bin_ns / MS:g}; pass --bin-ms {implied_ms:g}",
        bin_ms=implied_ms,
    )
    return round(implied_ms * MS)


def _implied_width(file: LabFile, bins: Bins, values: Floats) -> int:
    """Find the width from two facts that agree, or else ask for it and return 0."""
    rows = len(bins.values)
    position, velocity, row_s = search.find_movement(file, rows)
    row_ns = (row_s or 0) * SECOND
    lengths = [unit_in(name or "").partition("/")[0].lower() for name in (position, velocity)]
    if all(length in METRES for length in lengths):
        row_ns *= METRES[lengths[0]] / METRES[lengths[1]]
    doubts = ""
    for name, step_ns in widths_named(file, _STEP_NAMES).items():
        is_in_each_trial = file.arrays[name].lengths is not None
        spans_agree = any(is_near(rows * step_ns, ns, 0.02) for ns in times.other_spans_ns(file))
        if is_in_each_trial or spans_agree or is_near(row_ns, step_ns, 0.05):
            return _decided(file.report, step_ns, name, "name")
        doubts += f" ({name} is {step_ns / MS:g} ms, but may be another step)"
    for width_ms in _USUAL_MS:
        if is_near(row_ns, width_ms * MS, 0.02) and _has_usual_rates(bins, values, row_ns):
            file.report.warn(
                f"it does not state its bin width, so {width_ms} ms was taken from how far "
                f"{position} moves in a bin; if its velocity is in other units, pass --bin-ms"
            )
            source = f"the change of {position} over its velocity"
            return _decided(file.report, width_ms * MS, source, "content")
    file.report.ask(
        f"it does not state its bin width{doubts}; import it with --bin-ms", bin_ms="MS"
    )
    return 0


def _ask_role(file: LabFile, role: str, name: str, text: str) -> None:
    others = {"counts": "none" if role == POWER else None, "rates": None}
    file.report.ask(text, **others | {role: name})


def _check_counts(file: LabFile, bins: Bins, values: Floats) -> None:
    """Ask if what is named as counts looks like something else."""
    name = bins.name
    bin_s = bins.bin_ns / SECOND
    known = values[np.isfinite(values)]
    step_hz = content.rate_step(values)
    mean_hz = known.mean() / bin_s if known.size and bin_s else 0
    if ((known < 0) | (known != np.rint(known))).sum() > _STRAY_SHARE * known.size:
        text = (
            f"{name} holds numbers that are not spike counts; pass --power {name} if it holds "
            f"continuous features, such as band power or z-scores, --rates {name} if it holds "
            f"rates in Hz, --spike-times {name} if it holds times, or --counts with another array"
        )
        are_times = not (np.diff(values, axis=0) < 0).any() and np.isnan(values[-1]).any()
        _ask_role(file, "spike_times" if are_times else "rates" if step_hz else POWER, name, text)
    elif step_hz and is_near(step_hz * bin_s, 1, 0.02) and np.count_nonzero(known) >= 10:
        text = (
            f"every value in {name} is a multiple of {1 / bin_s:.4g}, as rates in Hz are with "
            f"{bins.bin_ns / MS:g} ms bins; pass --rates {name}"
        )
        _ask_role(file, "rates", name, text)
    elif mean_hz > _MAX_HZ and name != "counts" and not file.options.counts:
        text = (
            f"as counts, {name} would mean {mean_hz:.0f} Hz per channel; pass --rates {name} if it "
            f"holds rates in Hz, or --counts {name} to insist"
        )
        _ask_role(file, "rates" if mean_hz > 3 * _MAX_HZ else "counts", name, text)


def _give_whole_counts(rates_hz: Floats, bin_s: float) -> bool:
    if (step_hz := content.rate_step(rates_hz)) and (
        not bin_s or is_near(step_hz * bin_s, 1, 0.02)
    ):
        return True
    counts = rates_hz[np.isfinite(rates_hz) & (rates_hz != 0)] * bin_s
    return bool((np.abs(counts - np.rint(counts).clip(1)) <= 0.01).all())


def _check_rates(file: LabFile, name: str, values: Floats) -> None:
    """Ask about rates that give no whole counts, unless the user has said what they are."""
    rows = content.known_rows(values)
    is_rough = len(rows) > 10 and content.autocorrelation(rows) < _SMOOTHED
    has_floor = is_rough and np.mean(rows.min(axis=0) > _FLOOR_SHARE * rows.mean(axis=0)) > 0.5
    is_poisson = is_rough and rows.var(axis=0).sum() < 4 * rows.mean(axis=0).sum()
    if is_poisson and content.looks_like_counts(values) and not file.options.rates:
        text = (
            f"{name} is named like rates, but holds small whole numbers, as counts do; pass "
            f"--counts {name}, or --rates {name} if they are in Hz"
        )
        _ask_role(file, "counts", name, text)
    elif has_floor or (values < 0).any():
        text = (
            f"{name} is neither whole spikes nor smoothed rates, but a continuous feature such as "
            f"band power; pass --power {name}, which keeps it as it is"
        )
        _ask_role(file, POWER, name, text)
    elif not file.options.rates:
        text = (
            f"{name} gives no whole counts; pass --rates {name} to make up spikes that match rates "
            f"in Hz, or --power {name} to keep it as it is"
        )
        is_in_hz = np.nanmean(values) > 4 * _USUAL_HZ[0] and not is_poisson
        _ask_role(file, "rates" if is_in_hz else POWER, name, text)
    file.report.note({"rounding": "rates became whole counts, with remainders carried on"})
    file.report.warn(
        f"{name} is not whole spikes in each bin, so spikes were made up to match it; "
        f"--power {name} keeps it as it is"
    )


def _with_gaps(file: LabFile, bins: Bins) -> Bins:
    """Add what marks missing bins and breaks. Where nothing does, a long silence is missing."""
    rows = len(bins.values)
    is_export = "segment" in file.arrays and file.arrays["segment"].shape in ((rows, 1), (1, rows))
    if name := file.choose("valid", file.vectors_like("valid", rows)):
        valid = file.vector(name, "valid", rows)
        bins = replace(bins, valid=valid)
        file.decide("valid", name)
        values = np.nan_to_num(bins.values.head()).astype(np.float64)
        is_out = valid.head()[:, 0] == 0
        has_spikes = is_out.mean() > 0.01 and 2 * values[is_out].mean() > values.mean()
        if has_spikes and not (file.options.valid or is_export):
            file.report.ask(
                f"the bins where {name} is 0 hold spikes; pass --valid {name} if they are missing, "
                "or --valid none if it is about something else, such as a tracker",
                valid="NAME",
            )
    elif file.options.valid != "none":
        bins = replace(bins, silence_is_missing=True)
    if is_export:
        bins = replace(bins, runs_on=True, silence_is_missing=False)  # an export marks its gaps
        if not file.options.continuous:
            bins = replace(bins, segment=file.vector("segment", "trial"))
            file.report.decide("breaks", "where segment changes", "name")
    return bins
