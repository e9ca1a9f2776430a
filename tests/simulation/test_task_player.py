"""The simulated subject at a task that it knows only from what the daemon was told."""

import threading
import time
from contextlib import closing
from itertools import count

import numpy as np
import pytest

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.task_view import TaskView
from spikeloop.simulation.cortex.electrodes import Conditions, Faults
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.cortex.tuning import STEP_NS
from spikeloop.simulation.driver import SteeredCortex
from spikeloop.simulation.subjects.intent import CLICK, Intent, IntentSender, intended_velocity
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.subjects.task_player import TaskPlayer

FRAME_NS = 10 * MS
UNBOUNDED = {"assist": 0.0, "low": None, "high": None}


def viewer(cursor=(0, 0), target=(8, 0), *, more=(), sending=True, **fields):
    signals = {"cursor": cursor, "target": target, **dict(more)}
    view = TaskView(signals, 0, UNBOUNDED, "cm", False, False)._replace(**fields)
    messages = count()
    return lambda: view._replace(messages=next(messages) if sending else min(next(messages), 1))


def played(view, seconds=2):
    player = TaskPlayer(view, 0, "typical")
    player.watch(-FRAME_NS, 0)  # it takes two looks to see that a task is sending
    frames = (player.watch(t, t + FRAME_NS) for t in range(0, seconds * SECOND, FRAME_NS))
    return np.vstack([np.zeros((0, 4)), *(f.rows[:, :4] for f in frames if f)])


@pytest.mark.parametrize(
    "view",
    [
        viewer(),
        viewer(target=(80, 0), units="mm"),
        viewer(target=(8,), cursor=(0,)),
        viewer(target=(0.4, 0), units="", more={"target_radius": 0.1}),
        viewer((20, 15), (28, 15), output=UNBOUNDED | {"low": [0, 0], "high": [40, 30]}),
    ],
)
def test_it_is_the_built_in_tasks_subject_in_any_units(view):
    expected = Subject(0, 0, "typical").watch(0j, 8 + 0j, 2 * SECOND).rows
    np.testing.assert_allclose(played(view), expected, atol=1e-9)
    assert expected[-100:, 2].mean() > 10


@pytest.mark.parametrize("view", [viewer(target=None), viewer(paused=True), viewer(cursor=None)])
def test_it_does_nothing_without_a_target_a_cursor_or_control(view):
    assert not len(played(view))


def test_it_comes_to_rest_when_the_task_hangs():
    speed = np.linalg.norm(played(viewer(sending=False))[:, 2:], axis=1)
    assert speed[:100].max() > 10 > 2 > speed[-100:].mean()


@pytest.mark.parametrize(
    ("asks", "clicks"), [({}, False), ({"more": {"click": 0}}, True), ({"has_click": True}, True)]
)
def test_it_clicks_on_the_target_if_the_task_or_the_model_has_clicks(asks, clicks):
    player = TaskPlayer(viewer((8, 0), **asks), 0, "ideal")
    frames = [player.watch(t, t + FRAME_NS) for t in range(0, 2 * SECOND, FRAME_NS)]
    efforts = np.vstack([frame.rows for frame in frames if frame])[:, CLICK:]
    assert (efforts > 0.5).any() == clicks


def test_it_reaches_in_depth():
    player = TaskPlayer(viewer((0, 0, 0), (0, 0, -8)), 0, "typical")
    player.watch(0, 0)
    velocity = intended_velocity(player.watch(0, 2 * SECOND).rows)[-100:].mean(axis=0)
    assert velocity[2] < -10 and np.abs(velocity[[0, 1, 3]]).max() < 2


def test_a_task_that_brings_its_own_subject_is_left_alone(tmp_path_factory):
    endpoint = f"ipc://{tmp_path_factory.mktemp('player')}/subject"
    player = TaskPlayer(viewer(), 0, "ideal")
    cortex = SteeredCortex(Cortex(4), Faults(Conditions(), 4, 0), endpoint, player)
    with closing(cortex), closing(IntentSender(endpoint)) as sender:
        started_ns = time.monotonic_ns()
        blocks = cortex.fire(threading.Event(), started_ns)
        while (block := next(blocks)).behavior[0].values[:, 0].max() < 10:
            assert block.end_ns < 60 * SECOND, "the player never pushed"
        overruled = []
        while len(overruled) < 100:
            sender.send(Intent(block.end_ns // STEP_NS, np.tile([0, 0, -5.0, 0], (10, 1))))
            block = next(blocks)
            pushes = block.behavior[0].values[:, 0].tolist()
            overruled += pushes if overruled or pushes[0] == -5 else []
    assert set(overruled) <= {-5, 0}
