"""Putting a file's digital inputs and markers on the neural data's timeline."""

from collections.abc import Iterator
from functools import partial

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.protocol.names import INPUT
from spikeloop.protocol.recording import Samples
from ..contents import SignalSource
from ..plan import Plan
from .behavior import LONGEST_TAIL_NS
from .timeline import Timeline


def build_inputs(plan: Plan, timeline: Timeline) -> list[SignalSource]:
    """Make the signals, and count what lies outside the recording. This may move its end."""
    if not (plan.inputs and timeline.end_ns):
        return []
    reach_ns = timeline.end_ns + (LONGEST_TAIL_NS if timeline.is_open_ended else 0)

    def placed(source: SignalSource) -> Iterator[Samples]:
        for samples in source():
            t_ns = timeline.place(samples.t_ns)
            yield samples._replace(t_ns=t_ns).take((t_ns >= 0) & (t_ns < reach_ns))

    kept = {}
    left_out = 0
    last_ns = 0
    for name, source in plan.inputs.items():
        count = 0
        try:
            for samples in placed(source):
                count += len(samples.t_ns)
                last_ns = max(last_ns, int(samples.t_ns.max(initial=0)))
        except InputError:  # the counts' clock starts again
            plan.report.warn(f"{name} is left out, since its times cannot be matched to the counts")
        left_out += sum(len(samples.t_ns) for samples in source()) - count
        if count:
            kept[name] = count
    if last_ns >= timeline.end_ns:
        timeline.end_ns = timeline.observed[-1, 1] = (last_ns // MS + 1) * MS
    counts = {name.removeprefix(INPUT): count for name, count in kept.items()}
    plan.report.note({"inputs": counts, "inputs_left_out": left_out})
    return [partial(placed, plan.inputs[name]) for name in kept]
