"""The second stage of an import: from a file's arrays and the user's options to a plan.

It changes nothing that it is given. An option comes first, then what the format states, then a
usual name. A guess from content is used only if a second, independent fact agrees with it.
Whatever is still open is asked, all at once.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.protocol.names import POWER, parse_names
from ...options import ImportOptions
from ..contents import Array, Contents, Piece, SortedSpikes, VoltageStream, in_memory
from ..limits import about
from ..plan import KINEMATICS, Behavior, Bins, Incomplete, Neural, Plan, RawVoltage, Report, Signal
from .behavior import find_jumps, resolve_behavior
from .bins import resolve_bins
from .names import full_name, names_in
from .neural import FOR_VOLTAGE, choose_neural, device_spikes, power_beside, resolve_voltage
from .spike_times import resolve_spike_times


def resolve(
    path: Path, contents: Contents, behavior: Contents | None, options: ImportOptions
) -> Plan:
    """Plan the import of a file, with any second file that holds its `behavior`."""
    report = Report()
    try:
        with about(path):
            plan = _plan(contents, behavior, options, report)
    except InputError:
        if not report.is_open:  # otherwise the cause may be a stand-in for an answer
            raise
    if report.is_open:
        raise Incomplete(path, options, report.questions)
    return plan


def _plan(
    contents: Contents, other: Contents | None, options: ImportOptions, report: Report
) -> Plan:
    role, name, options = choose_neural(contents, options, report)
    parts = [part for part in names_in(contents, name) if "[" not in name or part == name]
    if other and _has_trials(other) and _has_trials(contents, parts):
        contents = _merged(contents, other)
        other = None
    contents = replace(contents, taken=frozenset(parts))
    neural: Neural
    if role == "voltage":
        stream = contents.neural if isinstance(contents.neural, VoltageStream) else None
        neural = resolve_voltage(contents, name, stream, options, report)
    elif isinstance(contents.neural, SortedSpikes):
        neural = device_spikes(contents, contents.neural, options)
    elif role == "spike_times":
        neural, contents, other = resolve_spike_times(contents, other, name, options, report)
        if full_name(contents, options.trial or "") in contents.taken:  # it numbers the spikes
            options = replace(options, trial=None)
    else:
        neural, contents = resolve_bins(contents, role, name, options, report)
    power = None
    power_ns = 0
    if not isinstance(neural, RawVoltage):
        options.refuse("a file that is not read as voltage", *FOR_VOLTAGE)
        power, power_ns = power_beside(contents, neural, options, report)
    report.note(contents.notes)
    if other:
        with about(options.behavior):
            behavior = resolve_behavior(other, neural, options, report, is_second_file=True)
        report.note({"behavior": options.behavior and options.behavior.name, **other.notes})
    else:
        behavior = resolve_behavior(contents, neural, options, report)
    times = contents.times
    if options.trial:
        times = replace(times, trials=times.trials[:0])
    simulated = bool(contents.scalar("simulated"))
    return Plan(
        neural, behavior, power, power_ns, options.continuous, times, simulated, options.map, report
    )


def _has_trials(contents: Contents, names: list[str] | None = None) -> bool:
    """Tell whether any of these arrays, by default all, is a list or has three axes."""
    arrays = contents.arrays
    chosen = contents.names() if names is None else names
    return any(name not in arrays or len(arrays[name].shape) == 3 for name in chosen)


def _merged(contents: Contents, other: Contents) -> Contents:
    arrays = other.arrays | contents.arrays
    lists = other.lists | contents.lists
    return replace(contents, arrays=arrays, lists=lists, texts=other.texts | contents.texts)


def plan_of_arrays(arrays: dict[str, Piece], options: ImportOptions) -> Plan:
    """Plan a recording whose arrays are named by their roles, and have a row for each bin."""
    report = Report({name: name for name in arrays})
    given: dict[str, Array] = {name: in_memory(array).along(0) for name, array in arrays.items()}
    role = "counts" if "counts" in given else POWER
    bins = Bins(role, role, given.pop(role), bin_ns_from_ms(options.bin_ms or 0))
    power = Signal(POWER, given.pop(POWER)) if POWER in given else None
    behavior = Behavior({name: Signal(name, values) for name, values in given.items()})
    behavior.units = options.units or ""
    if "click" in arrays and not np.isin(np.nan_to_num(arrays["click"]), (0, 1)).all():
        raise InputError("click is not 0 or 1 in each bin; give 1 during a click, and else 0")
    if options.dim_names:
        dims = max((given[name].shape[1] for name in KINEMATICS if name in given), default=0)
        behavior.dim_names = parse_names(options.dim_names, dims)
    if "position" in given and not options.continuous:
        behavior.jumps = find_jumps(given["position"])
    return Plan(bins, behavior, power, bins.bin_ns, options.continuous, report=report)
