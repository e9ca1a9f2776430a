"""The definition of a trial, on sessions whose trials are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.recording import Block, Samples
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.task_log import TaskLog
from spikeloop.protocol.trials import runs_in

NO_TARGET = math.nan, math.nan


def log_of(*sent, end_s=200):
    """Each is a time in seconds, a signal, and its values."""
    log = TaskLog()
    for t_s, name, *values in sent:
        samples = Samples(name, np.array([round(t_s * SECOND)]), np.array([values or [1.0]], float))
        log.add(Block(0, end_s * SECOND, Crossings.of(), [samples]))
    return TaskLog.model_validate(log.model_dump())


def spans_s(run):
    return [(trial.start_ns / SECOND, trial.stop_ns / SECOND) for trial in run.trials]


def test_a_trial_ends_at_its_outcome_and_a_new_number_alone_makes_none():
    first, second = runs_in(
        log_of(
            *[(1, "event/task reach"), (1, "trial", 0), (1, "target", 3, 4)],
            *[(2, "event/success"), (2, "trial", 1), (2, "target", 0, 0), (2.5, "event/shown")],
            *[(4, "event/timeout"), (4, "trial", 2), (4.5, "target", *NO_TARGET)],
            *[(133, "event/task other"), (133, "trial", 0), (135, "event/abort early")],
        )
    )
    assert (first.task, spans_s(first), spans_s(second)) == (
        "reach",
        [(1, 2), (2.5, 4)],
        [(133, 135)],
    )
    found = [(trial.number, trial.outcome, trial.target) for trial in first.trials + second.trials]
    assert found == [(0, "success", (3, 4)), (1, "timeout", (0, 0)), (0, "abort early", None)]


def test_a_value_belongs_to_the_trial_in_progress_up_to_its_outcome():
    (run,) = runs_in(
        log_of(
            *[
                (1, "event/task a"),
                (1, "value/side=left"),
                (2, "value/ml", 0.2),
                (2, "event/success"),
            ],
            *[(2.1, "value/side=a=b"), (2.2, "value/side=right"), (3, "event/wrong")],
            (3.5, "value/ml", 9),
        )
    )
    assert [trial.values for trial in run.trials] == [
        {"side": "left", "ml": 0.2},
        {"side": "right"},
    ]


def test_with_no_outcomes_a_trial_is_a_stretch_of_one_number():
    sent = (0, "trial", 5), (1, "trial", 5), (2, "trial", math.nan), (3, "trial", 6)
    (run,) = runs_in(log_of(*sent, end_s=7))
    assert spans_s(run) == [(0, 2), (3, 7)]
    assert [(trial.number, trial.outcome) for trial in run.trials] == [(5, None), (6, None)]


@given(st.lists(st.integers(1, 999), unique=True, max_size=8))
def test_a_moving_target_takes_no_room_however_it_is_cut_into_blocks(cuts):
    t_ns = 10 * MS * np.arange(1000)
    target = np.where((t_ns > 2 * SECOND) & (t_ns < 8 * SECOND), t_ns, t_ns // (8 * SECOND))
    log = TaskLog()
    for rows in np.split(np.arange(1000), sorted(cuts)):
        log.add(
            Block(0, 0, Crossings.of(), [Samples("target", t_ns[rows], target[rows, None] * 1.0)])
        )
    times_ns, values = log.changes("target")
    assert times_ns == [0, 2010 * MS, 8 * SECOND]
    assert np.ravel(values[1:]) == pytest.approx([0, math.nan, 1], nan_ok=True)
