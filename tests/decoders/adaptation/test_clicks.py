"""A click that learns from its own decisions must neither breed false ones nor fall silent."""

import numpy as np
import pytest

from spikeloop.decoders.adaptation.baseline import CLICK, BinBatch
from spikeloop.decoders.adaptation.labels import shows_attempt, shows_no_click, task_labels
from spikeloop.decoders.adaptation.updates import click_bias

BIN_S, REACH = 0.02, 10.0
PUSH, STOP, ATTEMPT = [1, 0, 1, 0, 0], [0, 0, 0.1, 0, 0], [0, 0, 0.1, 1, 0]


def reach_with_a_click(at):
    """The cursor waits 10 bins, goes a reach in 50, and stays."""
    bins = BinBatch.unprompted(np.zeros((100, 1)), np.ones(100, bool), 2)
    cursor = np.outer(np.clip(np.arange(100) - 10, 0, 50) / 50, [REACH, 0])
    clicked = np.arange(100) == at
    return task_labels(
        bins._replace(cursor=cursor, selected=clicked, clicked=clicked), BIN_S, REACH, True, True
    )


def test_a_click_at_a_stop_is_a_goal_and_a_click():
    labels = reach_with_a_click(65).labels
    assert labels[66, CLICK] > 1
    assert labels[35, 0] > 0.5
    assert labels[35, CLICK] == 0


def test_a_click_in_flight_teaches_nothing():
    assert np.isnan(reach_with_a_click(45).labels[:, 0]).all()


def test_the_bias_is_what_pushes_read_whatever_the_clicks_and_drags():
    read = np.array([PUSH] * 2000 + [[1, 0, 1, 1, 0]] * 500 + [ATTEMPT] * 5000, float)
    read[:, CLICK] += 0.3
    assert click_bias(read) == pytest.approx(0.3, abs=0.01)
    assert click_bias(np.array([STOP], float)) == 0


def test_an_attempt_takes_two_windows_and_no_push():
    read = np.array([STOP, ATTEMPT, STOP, STOP, STOP, ATTEMPT, ATTEMPT, STOP, STOP], float)
    assert np.flatnonzero(shows_attempt(read)).tolist() == [5, 6]
    assert np.flatnonzero(~shows_no_click(read)).tolist() == [5, 6]
    assert not shows_attempt(read + PUSH).any()
