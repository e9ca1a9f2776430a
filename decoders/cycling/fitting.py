"""Fitting what both cycling decoders share."""

from collections.abc import Callable, Sequence

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ..base import Arrays
from ..data import Binned
from ..linear.kalman import expand_channels
from ..pipeline.program import Program
from .bouts import Aligned, Pedalling, Rates, align, beta_kernel, find_pedalling, highpass
from .features import ROTATING, as_arrays, fit_gaussians, row_size, trace
from .options import SharedOptions, in_bins
from .subspaces import (
    Starts,
    fit_for_any_angle,
    fit_initial,
    fit_moving,
    fit_planes,
    init_bins,
    variance_captured,
)

_SIGNS = {1: "forward", -1: "backward"}
_MIN_BOUTS = 8  # in each direction
_MIN_REST_S = 5.0
_MAX_PEDAL_HZ = 5.0  # a higher median speed means that the units are wrong
_LOW_VARIANCE = 0.2  # warn if a plane captures a smaller share of the variance
_STAGES = 4  # of the fit, for reporting progress
_ADVICE = "record about 25 bouts of 7 cycles each way, with a second or more of rest between"


def fit_cycling(
    data: Binned,
    options: SharedOptions,
    rules: Arrays,
    build: Callable[[Arrays, int, int], Program],
    progress: Progress,
) -> Arrays:
    """Fit the arrays of `features.program`. `rules` and `build` are those of the state machine.

    The velocity is bins × 1: the pedal's, signed. For reports it adds `forward_path`,
    `backward_path` and `plane_variance`, as in `Planes`, and `variance_captured`.
    """
    pedalling = find_pedalling(data, options)
    used = data.informative_channels()
    _check_recording(data, used, pedalling, options)
    progress("fitting", 0, _STAGES)
    moving = fit_moving(data, used, pedalling, options)
    rates = Rates.of(data, used, options)
    kernel = beta_kernel(options, data.bin_s)
    progress("fitting", 1, _STAGES)

    bouts = [[bout for bout in pedalling.bouts if bout.sign == sign] for sign in _SIGNS]
    position = data.signals.get("position")
    angle = None if position is None else position[:, 0] / options.units_per_cycle
    directions = [align(some, pedalling.velocity_hz, angle, rates, data) for some in bouts]
    floor = data.noise_floor * (kernel**2).sum() / rates.scale_hz**2
    planes = fit_planes(directions, rates, floor)
    _report_planes(planes.captured)
    progress("fitting", 2, _STAGES)

    def projection(initial: Floats) -> Arrays:
        """Fold the normalisation into the weights, so that they apply to counts."""
        weights = np.vstack([planes.gain, initial.T]) / rates.scale_hz
        offset = -weights @ rates.mean_hz * data.bin_s
        return {"projection": expand_channels(weights.T, used, data.channels).T, "offset": offset}

    arrays = {
        **rules,
        **moving,
        **_shared_rules(pedalling, options, data.bin_s),
        **projection(np.zeros((len(used), options.initial_dims))),
        "kernel": kernel,
        "highpass": highpass(options, data.bin_s),
        "transition": planes.transition,
        "momenta": np.zeros((3, row_size(2))),
        "initials": np.zeros((2, row_size(options.initial_dims))),
    }
    # The remaining parts are learned from what the step itself computes.
    traced = trace(build(arrays, data.channels, 1), data)
    settled = data.bins_since_break() >= len(kernel)
    labels = *(pedalling.going(sign) for sign in _SIGNS), pedalling.stopped
    momenta = [traced.momentum[label & settled] for label in labels]
    if min(map(len, momenta)) < _MIN_BOUTS:
        raise InputError(f"the stretches between breaks are too short; {_ADVICE}")
    progress("fitting", 3, _STAGES)

    starts = [_starts(traced.p_move, aligned, rates, used, data, options) for aligned in directions]
    if options.any_angle:
        fitted = fit_for_any_angle(starts, options.initial_dims, directions, rates, floor)
    else:
        fitted = fit_initial(starts, options.initial_dims)
    initial, initials = fitted
    moving_basis = moving["moving_weights"][used] * rates.scale_hz
    basis = np.column_stack([moving_basis, planes.basis, initial])
    shares = variance_captured(basis, directions, rates, pedalling.velocity_hz, data.bin_s)
    progress("fitting", _STAGES, _STAGES)
    return {
        **arrays,
        **projection(initial),
        "momenta": fit_gaussians(momenta),
        "initials": initials,
        "forward_path": planes.paths[0],
        "backward_path": planes.paths[1],
        "plane_variance": planes.captured,
        "variance_captured": shares,
    }


def _shared_rules(pedalling: Pedalling, options: SharedOptions, bin_s: float) -> Arrays:
    forward, backward = (pedalling.velocity_hz[pedalling.going(sign)].mean() for sign in _SIGNS)
    return as_arrays(
        start_above=options.start_above,
        stop_below=options.stop_below,
        init_bins=in_bins(options.init_ms, bin_s),
        early_bins=in_bins(options.early_ms, bin_s),
        forward_speed=forward * options.units_per_cycle,
        backward_speed=-backward * options.units_per_cycle,
    )


def _check_recording(
    data: Binned, used: Ints, pedalling: Pedalling, options: SharedOptions
) -> None:
    if (dims := data.velocity().shape[1]) != 1:
        raise InputError(
            f"the velocity has {dims} dimensions, but a pedal's has one; give a recording of "
            "signed pedal velocity, such as one from `simulate --task cycling`"
        )
    if len(used) < (needed := 1 + ROTATING + options.initial_dims):
        raise InputError(f"only {len(used)} channels fire; record at least {needed}")
    speeds_hz = np.abs(pedalling.velocity_hz[pedalling.moving])
    if len(speeds_hz) and np.median(speeds_hz) > _MAX_PEDAL_HZ:
        raise InputError(
            f"the pedal would turn {np.median(speeds_hz):.0f} times a second; give "
            "--units-per-cycle, such as 6.2832 for radians or 360 for degrees"
        )
    if (rest_s := pedalling.stopped.sum() * data.bin_s) < _MIN_REST_S:
        raise InputError(
            f"the pedal rests (below {options.stopped_hz:g} Hz) for only {rest_s:.1f} s, and a "
            f"fit needs {_MIN_REST_S:g} s; {_ADVICE}"
        )
    found = {name: sum(b.sign == sign for b in pedalling.bouts) for sign, name in _SIGNS.items()}
    if min(found.values()) < _MIN_BOUTS:
        raise InputError(
            f"there are {found['forward']} forward and {found['backward']} backward bouts of "
            f"pedalling, and a fit needs {_MIN_BOUTS} of each; {_ADVICE}"
        )
    for sign, name in _SIGNS.items():
        if pedalling.going(sign).sum() * data.bin_s < 1:
            raise InputError(
                f"the pedal hardly exceeds {options.moving_hz:g} Hz {name}; record faster "
                "pedalling, or lower --moving-hz"
            )


def _starts(
    p_move: Floats,
    aligned: Sequence[Aligned],
    rates: Rates,
    used: Ints,
    data: Binned,
    options: SharedOptions,
) -> Starts:
    """Gather the starts of those bouts of one direction before which the machine enters INIT."""
    entries = init_bins(p_move, [one.bout for one in aligned], options, data.bin_s)
    if len(entries) < _MIN_BOUTS // 2:
        raise InputError(
            f"the activity shows the start of only {len(entries)} of {len(aligned)} "
            f"{_SIGNS[aligned[0].bout.sign]} bouts; check that spikes and pedal share a clock, "
            "rest longer between bouts, or raise --hmm-ms"
        )
    kernel = beta_kernel(options, data.bin_s)

    def rates_at(bins: Ints) -> Floats:
        lagged = np.clip(bins[..., None] - np.arange(len(kernel)), 0, len(data) - 1)
        rates_hz = np.array([kernel @ data.counts[rows] for rows in lagged])[..., used]
        return np.asarray((rates_hz - rates.mean_hz) / rates.scale_hz)

    window = np.linspace(0, in_bins(options.initial_ms, data.bin_s), 11).round().astype(np.int64)
    firsts = np.array(list(entries.values()))
    wait = max(in_bins(options.init_ms, data.bin_s), 1)
    cycles = [
        one.cycles.take(entries[one.bout] + wait - one.bout.start, mode="clip")
        for one in aligned
        if one.bout in entries
    ]
    return Starts(rates_at(firsts[:, None] + window), rates_at(firsts + wait), np.array(cycles))


def _report_planes(captured: Floats) -> None:
    shares = {name: round(float(c), 2) for name, c in zip(_SIGNS.values(), captured, strict=True)}
    if captured.min() < _LOW_VARIANCE:
        log.warning(
            "the rotational planes capture little of the variance, so direction will be poor; "
            "record more bouts, with the pedal's angle as `position`",
            **shares,
        )
    else:
        log.info("share of the variance that the rotational planes capture", **shares)
