"""The third stage of an import: following the plan to a recording. Nothing is guessed here."""

from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from spikeloop.core.progress import Progress
from spikeloop.protocol.array_map import first_of_headstage, map_metadata, read_maps
from spikeloop.protocol.names import BOTH
from spikeloop.protocol.recording import RecordingInfo
from ...formats.intervals import without
from ..limits import about
from ..plan import Bins, Plan, RawVoltage, SpikeTimes
from .behavior import build_behavior
from .bins import build_bins, place_power
from .inputs import build_inputs
from .spikes import build_spikes, trials_end_to_end
from .timeline import ImportedRecording


def build(path: Path, plan: Plan, progress: Progress) -> ImportedRecording:
    with about(path):
        plan = replace(plan, report=deepcopy(plan.report))  # it gains what is met on the way
        if isinstance(plan.neural, SpikeTimes) and plan.neural.times.lengths is not None:
            plan = trials_end_to_end(plan, plan.neural)
        if isinstance(plan.neural, Bins):
            timeline = build_bins(plan.neural, plan.continuous, plan.report, progress)
        elif isinstance(plan.neural, RawVoltage):
            from .voltage import build_voltage  # only this needs the front end

            timeline = build_voltage(plan.neural, plan.report, progress)
        else:
            timeline = build_spikes(plan.neural, plan.times, plan.report, progress)
        if plan.power:
            timeline.features = BOTH
            timeline.power = place_power(plan.power, timeline)
        times = plan.times
        if len(times.stretches):
            timeline.add_breaks(timeline.place(times.stretches[1:, 0]))
        signals = build_behavior(plan, timeline) + build_inputs(plan, timeline)
        if len(times.invalid):  # after the behaviour, which may move the end
            timeline.observed = without(
                timeline.observed, timeline.place(times.invalid), timeline.end_ns
            )
        unobserved_ns = timeline.end_ns - int(np.diff(timeline.observed).sum())
        origin = {
            "file": path.name,
            "read_as": plan.report.read_as(),
            "unobserved_ns": unobserved_ns,
        }
        if times.started:
            origin["started"] = times.started.isoformat()
        if times.zero:
            moved_ns = -int(timeline.place(np.zeros(1, np.int64))[0])
            origin["started"] = (times.zero + timedelta(microseconds=moved_ns // 1000)).isoformat()
        if plan.map:
            ids = (timeline.voltage and timeline.voltage.ids) or range(1, timeline.channels + 1)
            origin |= map_metadata(read_maps({first_of_headstage(min(ids)): plan.map}, ids))
    info = RecordingInfo(
        channels=timeline.channels,
        resolution_ns=timeline.resolution_ns,
        units=plan.behavior.units,
        simulated=plan.simulated,
        origin=origin,
        features=timeline.features,
        dim_names=plan.behavior.dim_names,
    )
    return ImportedRecording(str(path), info, timeline, signals)
