"""The trials of a session, recovered from the events that the task sent."""

import math
from collections.abc import Mapping, Sequence

from spikeloop.decoders.data import Binned
from spikeloop.protocol.names import ENTER, OUTCOMES, SHOWN, SUCCESS, TASK_EVENT
from spikeloop.simulation.tasks import TASKS
from spikeloop.simulation.tasks.metrics import Trial


def recorded_runs(
    events: Mapping[str, Sequence[int]], data: Binned
) -> list[tuple[str, list[Trial]]]:
    """The name and trials of each run of a cursor task, given each event's times in ns."""
    target = data.signals.get("target")
    if target is None or target.shape[1] != 2:
        return []
    runs: list[tuple[str, list[Trial]]] = []
    entries_ns: list[int] = []
    shown_ns, known = 0, False
    # An entry at the moment a trial ends belongs to the next one.
    moments = sorted((t, name == ENTER, name) for name, times in events.items() for t in times)
    for t_ns, _, name in moments:
        if name.startswith(TASK_EVENT):
            known = name.removeprefix(TASK_EVENT) in TASKS
            runs.append((name.removeprefix(TASK_EVENT), []))
            shown_ns, entries_ns = t_ns, []
        elif name == SHOWN:
            shown_ns = t_ns
        elif name == ENTER:
            entries_ns.append(t_ns)
        elif name in OUTCOMES and known:
            x, y = target[min(max((shown_ns + t_ns) // 2 // data.bin_ns, 0), len(target) - 1)]
            if t_ns > shown_ns and math.isfinite(x + y) and (entries_ns or name != SUCCESS):
                runs[-1][1].append(Trial(complex(x, y), shown_ns, t_ns, name, tuple(entries_ns)))
            shown_ns, entries_ns = t_ns, []
    return [run for run in runs if run[1]]
