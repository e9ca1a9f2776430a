"""The console's own figures, against those of the task and of `evaluate`."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest

from spikeloop.console.performance import Performance
from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.daemon.network.behavior import Behavior
from spikeloop.decoders.base import Options
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.lab.analysis.block_fit import fit_and_score
from spikeloop.lab.analysis.evaluation import mean_r_squared
from spikeloop.lab.analysis.fitting import fit_recordings
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.protocol.names import OUTCOMES
from spikeloop.protocol.recording import Samples
from spikeloop.simulation.recordings.reaching import SimulatedReaching
from spikeloop.simulation.tasks import metrics


class AsOneBlock:
    def __init__(self, recording, without=()):
        self.name, self.info = recording.name, recording.info
        self._recording, self._without = recording, without

    def blocks(self):
        marks = [Samples("block/all", np.zeros(1, np.int64), np.ones((1, 1)))]
        for block in self._recording.blocks():
            kept = [samples for samples in block.behavior if samples.name not in self._without]
            yield replace(block, behavior=kept + marks)
            marks = []


def test_running_scores_are_the_tasks_own_and_leave_out_a_pause():
    behavior, performance = Behavior(), Performance()

    def observe(now_s, event=None, state="running"):
        if event:
            behavior.receive(msgpack.packb({"event": event}), round(now_s * SECOND))
        status = {"run": 1, "state": state, "paused": state == "paused", "assisted_bins": 0}
        performance.observe(status | {"behavior": behavior.health()}, now_s)

    rng, trials, paused_s = np.random.default_rng(0), [], 0
    observe(0, "task grid")
    for number in range(30):
        shown_ns = trials[-1].ended_ns if trials else 0
        ended_ns = shown_ns + int(rng.integers(SECOND, 3 * SECOND))
        outcome = str(rng.choice(OUTCOMES, p=[0.7, 0.15, 0.15]))
        trials.append(metrics.Trial(0j, shown_ns, ended_ns, outcome, (shown_ns,)))
        if number == 25:
            paused_s = 100
            for t_s in np.linspace(0, paused_s, 1000):  # a task may go on sending its cursor
                behavior.receive(msgpack.packb({"cursor": [0.0, 0.0]}), round(t_s * SECOND))
                observe(shown_ns / SECOND + t_s, state="paused" if t_s < paused_s else "running")
        observe(ended_ns / SECOND + paused_s, outcome)
    shown, expected = performance.describe(), metrics.keyboard(trials[-20:], 36)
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


def test_the_held_out_score_is_that_of_a_fit_for_control_against_the_later_hand():
    reaches = SimulatedReaching(96, 30)
    model, score = fit_and_score("kalman", AsOneBlock(reaches), "all", 15)
    same = fit_recordings("kalman", [reaches], Options(lead_ms=80, blend=1), split=0.8)
    data = bin_recording(reaches, 15_000_000)
    expected = mean_r_squared(data.velocity()[1605:], decode(same, data).velocity[1600:-5])
    assert score.held_out_r2 == pytest.approx(expected)
    assert model.meta.version == 2  # tuned
    assert score.held_out_r2 > 0.4
    assert score.held_out_s == pytest.approx(6, abs=0.05)


def test_a_block_with_no_hand_is_fitted_to_the_intention():
    watched = Simulation(Setup("center-out", 40, assist=1))
    model, score = fit_and_score("kalman", AsOneBlock(watched), "all", 15)
    assert model.meta.options["relabel"] == score.relabel == "cursor"
    assert score.held_out_r2 > 0.2
    with pytest.raises(InputError, match="learns from the hand"):
        fit_and_score("cycling", AsOneBlock(watched), "all", 15)
    with pytest.raises(InputError, match="no movement to learn from"):
        fit_and_score("kalman", AsOneBlock(watched, without=["cursor"]), "all", 15)
