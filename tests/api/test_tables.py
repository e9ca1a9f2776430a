"""A recording's tables, and its cuts by time, block and trial."""

import numpy as np
import pytest

from spikeloop import api
from support import KEPT

BIN_MS = 20


@pytest.fixture(scope="module")
def reaches():
    return api.simulate("center-out", channels=16, trials=12, cortex="ideal")


def test_the_trials_are_those_that_the_task_scored(reaches):
    trials = reaches.recording.trials
    assert trials["number"].tolist() == list(range(12))
    assert set(trials["task"]) == {"center-out"}
    assert (trials["outcome"] == "success").mean() == reaches.scores["success_rate"]
    assert trials["on_task_s"].sum() == pytest.approx(reaches.scores["duration_s"], abs=1e-6)
    assert {round(np.hypot(*target)) for target in trials["target"]} == {0, 12}
    events = reaches.recording.events
    assert list(events.columns) == ["time_s", "name", "value"]
    assert events[events["name"] == "success"]["time_s"].tolist() == trials["stop_s"].tolist()


def test_a_cut_by_time_has_the_same_bins(reaches, tmp_path):
    whole = api.bin(reaches.recording, BIN_MS)
    reaches.recording.between(2, 5).save(tmp_path / "part.mcap")
    for part in (reaches.recording.between(2, 5), api.read(tmp_path / "part.mcap")):
        bins = api.bin(part, BIN_MS)
        np.testing.assert_array_equal(bins.counts, whole.counts[100:250])
        for name in ("position", "target", "trial"):
            np.testing.assert_array_equal(bins.signals[name][1:-1], whole.signals[name][101:249])
        assert bins.valid.all() and not bins.segment.any()
    inner = api.bin(reaches.recording.between(2).between(1, 2), BIN_MS)
    np.testing.assert_array_equal(inner.counts, whole.counts[150:200])


def test_a_cut_by_trials_has_just_those_with_a_break_between(reaches):
    recording = reaches.recording
    trials = recording.trials
    chosen = trials.iloc[[1, 4, 5, 9]]
    for rows in (chosen, [9, 1, 4, 5], trials["number"].isin(chosen["number"])):
        part = recording.in_trials(rows)
        for column in ("task", "number", "outcome", "target"):
            assert part.trials[column].tolist() == chosen[column].tolist()
        np.testing.assert_allclose(part.trials["on_task_s"], chosen["on_task_s"], atol=1e-3)
    counts = api.bin(recording, 1).counts
    edges = np.rint(1000 * chosen[["start_s", "stop_s"]].to_numpy()).astype(int)
    bins = api.bin(part, 1)
    np.testing.assert_array_equal(bins.counts, np.vstack([counts[a:b] for a, b in edges]))
    assert len(set(bins.segment)) == 3


def test_binned_trials_with_power_are_cut_at_their_own_bins():
    rng = np.random.default_rng(0)
    counts, power = rng.poisson(1, (300, 4)), rng.random((300, 4)).astype(np.float32)
    trial = np.repeat([7, 8, 9], 100)
    recording = api.Recording.from_arrays(counts, 0.045, power=power, trial=trial)
    assert recording.trials["stop_s"].tolist() == [4.5, 9, 13.5]
    part = recording.in_trials([0, 2])
    bins = api.bin(part)
    np.testing.assert_array_equal(bins.counts, counts[trial != 8])
    np.testing.assert_array_equal(bins.power, power[trial != 8])
    assert part.trials["number"].tolist() == [7, 9]


def test_a_daemons_commands_and_blocks_and_a_cut_of_them(tmp_path):
    recording = api.read(KEPT / "0.2.0" / "daemon.mcap")
    commands = recording.commands
    assert commands["seq"].tolist() == list(range(recording.describe()["commands"]))
    assert commands["paused"].iloc[0] and not commands["paused"].iloc[-1]
    ((start_s, stop_s, name),) = recording.blocks.to_numpy()
    recording.in_block(name).save(tmp_path / "block.mcap")
    part = api.read(tmp_path / "block.mcap")
    assert part.describe()["duration_s"] == pytest.approx(stop_s - start_s, abs=1e-3)
    assert part.blocks["name"].tolist() == [name] and "go" in part.events["name"].tolist()
    same = commands.set_index("seq").loc[part.commands["seq"]]
    np.testing.assert_array_equal(part.commands["vel_x"], same["vel_x"])
    np.testing.assert_allclose(
        part.commands["time_s"][:-1], same["time_s"][:-1] - start_s, atol=1e-3
    )
    assert api.bin(part, 10).valid[:-1].all()


def test_a_recording_with_no_task_has_empty_tables():
    recording = api.Recording.from_arrays(np.ones((50, 2)), 0.02)
    for table in (recording.trials, recording.events, recording.blocks, recording.commands):
        assert table.empty and len(table.columns) > 2


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        (lambda r: r.between(500, 600), "no bin between those times; it lasts"),
        (lambda r: r.between(3, 2), "no bin between"),
        (lambda r: r.in_trials([]), "no bin in those trials"),
        (lambda r: r.in_trials([99]), "not among its 12 trials"),
        (lambda r: r.in_trials([True, False]), "a boolean for each"),
        (lambda r: r.in_block("morning"), "no block 'morning'"),
    ],
)
def test_a_cut_of_nothing_is_refused(reaches, cut, message):
    with pytest.raises(api.InputError, match=message):
        cut(reaches.recording)
