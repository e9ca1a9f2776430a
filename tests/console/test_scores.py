"""The console's own figures, against those of the task and of `evaluate`."""

import msgpack
import numpy as np
import pytest

from spikeloop.console.status_cache import Performance
from spikeloop.core.limits import SECOND
from spikeloop.daemon.health.recent_trials import RecentTrials
from spikeloop.daemon.network.behavior import Behavior
from spikeloop.protocol.messages import COMMAND, PAUSED
from spikeloop.protocol.names import OUTCOMES
from spikeloop.simulation.tasks import metrics


@pytest.mark.parametrize(
    ("task", "told", "keys"),
    [("grid", {}, 36), ("grid", {"choices": 144}, 144), ("my-speller", {"choices": 28}, 28)],
)
def test_running_scores_are_the_tasks_own_and_leave_out_a_pause(task, told, keys):
    behavior, recent, performance = Behavior(), RecentTrials(), Performance()
    commands = np.zeros(1, COMMAND)

    def observe(now_s, state="running", **message):
        """One command covers the time since the last call."""
        now_ns = round(now_s * SECOND)
        if message:
            behavior.receive(msgpack.packb(message), now_ns)
        commands["bin_ns"] = now_ns - commands["end_ns"]
        commands["end_ns"] = now_ns
        commands["flags"] = PAUSED * (state == "paused")
        recent.add(commands, behavior.take(0), 0.0)
        status = {"run": 1, "state": state, "behavior": behavior.health(), "trials": recent.status}
        performance.observe(status, now_s)

    rng, trials, paused_s = np.random.default_rng(0), [], 0
    observe(0, event=f"task {task}")
    observe(0, target=[0.0, 0.0], **told)
    for number in range(30):
        shown_ns = trials[-1].ended_ns if trials else 0
        ended_ns = shown_ns + int(rng.integers(SECOND, 3 * SECOND))
        outcome = str(rng.choice(OUTCOMES, p=[0.7, 0.15, 0.15]))
        trials.append(metrics.Trial(0j, shown_ns, ended_ns, outcome, (shown_ns,)))
        if number == 25:
            paused_s = 100
            for t_s in np.linspace(0, paused_s, 1000):  # a task may go on sending its cursor
                state = "paused" if t_s < paused_s else "running"
                observe(shown_ns / SECOND + t_s, state, cursor=[0.0, 0.0])
        observe(ended_ns / SECOND + paused_s, event=outcome)
    observe(ended_ns / SECOND + paused_s, target=[np.nan, np.nan])
    shown, expected = performance.describe(), metrics.keyboard(trials[-20:], keys)
    assert expected["wrong_selections"]
    assert shown["bits_per_s"] == pytest.approx(expected["bits_per_s"])
    assert shown["success_rate"] == metrics.overall(trials[-20:])["success_rate"]
    observe(1000)
    assert performance.describe() is None


def test_the_daemon_counts_only_so_many_event_names():
    behavior = Behavior()
    for number in range(100):
        for event in (f"trial {number}", "success"):
            behavior.receive(msgpack.packb({"event": event}), number * SECOND)
    events = behavior.health()["events"]
    assert (len(events), events["success"]) == (32, 100)
