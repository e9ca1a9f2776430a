"""The second stage of an import: from a file's arrays and the user's options to a plan.

It changes nothing that it is given. An option comes first, then what the format states, then a
usual name. A guess from content is used only if a second, independent fact agrees with it.
Whatever is still open is asked, all at once.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.protocol.names import POWER, parse_names
from spikeloop.protocol.recording import Samples
from ...options import ImportOptions
from ..contents import Contents, Piece, SignalSource, SortedSpikes, in_memory
from ..limits import about
from ..plan import (
    KINEMATICS,
    Behavior,
    Bins,
    Incomplete,
    Neural,
    Plan,
    PowerRows,
    Report,
    Signal,
    SpikeTimes,
)
from .behavior import find_jumps, resolve_behavior
from .bins import resolve_bins
from .names import LabFile
from .neural import (
    FOR_VOLTAGE,
    choose_neural,
    resolve_device_spikes,
    resolve_power,
    resolve_voltage,
)
from .spike_times import resolve_spike_times


def resolve(
    path: Path, contents: Contents, behavior: Contents | None, options: ImportOptions
) -> Plan:
    """Plan the import of a file, with any second file that holds its `behavior`."""
    report = Report()
    try:
        with about(path):
            second = LabFile(behavior, options, report) if behavior else None
            plan = _plan(LabFile(contents, options, report), second)
    except InputError:
        if not report.is_open:  # otherwise the cause may be a stand-in for an answer
            raise
    if report.is_open:
        raise Incomplete(path, options, report.questions)
    return plan


def _plan(file: LabFile, second: LabFile | None) -> Plan:
    role, name = choose_neural(file)
    file.taken = frozenset(part for part in file.names_in(name) if "[" not in name or part == name)
    if second and _are_trials(second, second.contents.names()) and _are_trials(file, file.taken):
        file.contents = _merged(file.contents, second.contents)
        second = None
    neural: Neural
    if role == "voltage":
        neural = resolve_voltage(file, name)
    elif isinstance(file.contents.neural, SortedSpikes):
        neural = resolve_device_spikes(file, file.contents.neural)
    elif role == "spike_times":
        neural = resolve_spike_times(file, second, name)
    else:
        neural = resolve_bins(file, role, name)
    options = file.options
    power = None
    if isinstance(neural, Bins | SpikeTimes):
        options.refuse("a file that is not read as voltage", *FOR_VOLTAGE)
        power = resolve_power(file, neural)
    file.report.note(file.contents.notes)
    if second and options.behavior:
        with about(options.behavior):
            behavior = resolve_behavior(second, neural, is_second_file=True)
        file.report.note({"behavior": options.behavior.name, **second.contents.notes})
    else:
        behavior = resolve_behavior(file, neural, is_second_file=False)
    times = file.contents.times
    if options.trial == "none":
        times = replace(times, trials=times.trials[:0])
    simulated = bool(file.contents.scalar("simulated"))
    plan = Plan(
        neural, behavior, power, options.continuous, times, simulated, options.map, file.report
    )
    others = second.contents.inputs if second else {}
    moved = {name: partial(_later, source, behavior.offset_ns) for name, source in others.items()}
    return replace(plan, inputs=moved | file.contents.inputs)


def _later(source: SignalSource, by_ns: int) -> Iterable[Samples]:
    return (samples._replace(t_ns=samples.t_ns + by_ns) for samples in source())


def _are_trials(file: LabFile, names: Iterable[str]) -> bool:
    """Tell whether any of these arrays is a list or has three axes."""
    return any(name not in file.arrays or len(file.arrays[name].shape) == 3 for name in names)


def _merged(contents: Contents, other: Contents) -> Contents:
    arrays = other.arrays | contents.arrays
    lists = other.lists | contents.lists
    return replace(contents, arrays=arrays, lists=lists, texts=other.texts | contents.texts)


def plan_of_arrays(arrays: dict[str, Piece], options: ImportOptions) -> Plan:
    """Plan a recording whose arrays are named by their roles, and have a row for each bin."""
    report = Report({name: name for name in arrays})
    given = {name: in_memory(array).along(0) for name, array in arrays.items()}
    role = "counts" if "counts" in given else POWER
    bins = Bins(role, role, given.pop(role), bin_ns_from_ms(options.bin_ms or 0))
    power = PowerRows(POWER, given.pop(POWER), bins.bin_ns) if POWER in given else None
    behavior = Behavior({name: Signal(name, values) for name, values in given.items()})
    behavior.units = options.units or ""
    if "click" in arrays and not np.isin(np.nan_to_num(arrays["click"]), (0, 1)).all():
        raise InputError("click is not 0 or 1 in each bin; give 1 during a click, and else 0")
    if options.dim_names:
        dims = max((given[name].shape[1] for name in KINEMATICS if name in given), default=0)
        behavior.dim_names = parse_names(options.dim_names, dims)
    if "position" in given and not options.continuous:
        behavior.jumps = find_jumps(given["position"])
    return Plan(bins, behavior, power, options.continuous, report=report)
