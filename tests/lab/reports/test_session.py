"""What the report of a session says, against what its tasks knew."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from spikeloop.core.limits import MS, SECOND
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.importers import write_session
from spikeloop.lab.reports import write_report
from spikeloop.lab.reports.page import Section, render
from spikeloop.lab.reports.session import session_sections
from spikeloop.protocol.messages import COMMAND, PAUSED, STALE
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.tasks.keyboard import DELETE, Keyboard
from spikeloop.simulation.tasks.track import OFF_ROAD
from support import KEPT, fit_offline

CHANNELS, BIN_NS = 16, 10 * MS


class Day:
    """Recordings one after the other, as one."""

    name, info = "the day", RecordingInfo(channels=CHANNELS)

    def __init__(self, *recordings):
        self._blocks = []
        for blocks in recordings:
            start_ns = self._blocks[-1].end_ns if self._blocks else 0
            self._blocks += [block.shifted(start_ns) for block in blocks]

    def blocks(self):
        return iter(self._blocks)


def simulated(task, trials, keys=None):
    """The blocks of a run by hand, and its task."""
    run = Simulation(Setup(task, trials, CHANNELS, rules=TaskRules(keys=keys)))
    return list(run.blocks()), run.task


def told(events, seconds, holds=()):
    """A daemon's block with these events, as seconds and name, and holds, as from, to and flag."""
    commands = np.zeros(seconds * SECOND // BIN_NS, COMMAND)
    commands["seq"] = np.arange(len(commands))
    commands["bin_ns"] = BIN_NS
    commands["end_ns"] = (commands["seq"] + 1) * BIN_NS
    commands["dims"] = 2
    for start_s, stop_s, flag in holds:
        commands["flags"][start_s * 100 : stop_s * 100 - 1] |= flag
    behavior = [
        Samples(f"event/{name}", np.array([round(t_s * SECOND)]), np.ones((1, 1)))
        for t_s, name in events
    ]
    return [Block(0, seconds * SECOND, Crossings.of(), behavior, commands)]


def sections(*recordings, model=None):
    return {each.title: each for each in session_sections(Day(*recordings), model, 0.0)}


def rows(section, table=0):
    header, *body = section.tables[table]
    return [dict(zip(header, row, strict=True)) for row in body]


def curves(section, title):
    """What is drawn in each plot of that title."""
    found = []
    for plot in section.plots:
        if plot.title == title:
            plot.draw(figure := Figure())
            found.append([line.get_xydata() for axes in figure.axes for line in axes.lines])
    return found


def test_every_task_gets_its_own_scores_and_spoils_no_other_plots():
    runs = {"grid": 6, "steering": 2, "arm": 3, "cycling": 2, "random-target": 4}
    blocks, tasks = zip(*(simulated(*run) for run in runs.items()), strict=True)
    report = sections(*blocks)
    for row, task in zip(rows(report["Tasks"]), tasks, strict=True):
        scores = task.scores()
        assert (row["task"], row["trials"]) == (task.name, scores["trials"])
        assert row["success rate"] == scores["success_rate"]
        assert row["on task (s)"] == pytest.approx(scores["duration_s"])
        if hasattr(task, "headline"):
            assert row["score"].startswith(f"{scores[task.headline]:.3g} ")
    assert [len(lines) for lines in curves(report["Tasks"], "Track")] == [4, 2]
    plane, arm = curves(report["Recording"], "Trajectories")
    assert (len(plane), len(arm)) == (2 * (6 + 4), 2 * 3)  # a path and a square for each trial
    assert not curves(sections(blocks[1])["Recording"], "Trajectories")

    model = fit_offline("kalman", [Day(blocks[4])])
    alone, mixed = (sections(*each, model=model)["Recording"] for each in (blocks[:1], blocks[:4]))
    assert curves(mixed, "Velocity")
    assert mixed.facts["velocity R²"] == pytest.approx(alone.facts["velocity R²"], abs=0.02)


def test_each_grid_is_scored_by_its_own_number_of_keys():
    blocks, tasks = zip(*(simulated("grid", 4, keys) for keys in (12, None, 3)), strict=True)
    report = sections(*blocks, told([(0, "task grid"), (1, "success")], 2))
    *own, unsaid = rows(report["Tasks"])
    assert [row["task"] for row in own] == ["grid, 144 keys", "grid", "grid, 9 keys"]
    for row, task in zip(own, tasks, strict=True):
        assert row["score"] == f"{task.scores()['bits_per_s']:.3g} achieved bits/s"
    assert unsaid["score"] == "5.17 achieved bits/s"


def test_a_cycling_model_is_scored_on_the_pedalling_of_a_mixed_day():
    model = load_model(KEPT / "0.2.0" / "cycling.model")
    runs = (Simulation(Setup(task, 3, 32)).blocks() for task in ("cycling", "random-target"))
    day = Day(*runs)
    day.info = RecordingInfo(channels=32)
    scores = evaluate(model, [day])
    assert (scores["against"], scores["bouts"] > 0) == ("the recorded movement", True)


def test_any_abort_is_a_trial_and_no_run_is_left_out():
    events = [(1, "success"), (2, "timeout"), (3, "task steering"), (4, "success"), (5, OFF_ROAD)]
    events += [(6, "task my-reach"), (8, "success"), (9, "abort-blink"), (10, "success")]
    events += [(11, "task silent"), (12, "task grid"), (13, "success")]
    tasks = sections(told(events, 14))["Tasks"]
    assert [(row["task"], row["outcomes"], row["score"]) for row in rows(tasks)] == [
        ("unnamed", "1 success, 1 timeout", "60 successes per minute"),
        ("steering", f"1 success, 1 {OFF_ROAD}", "30 successes per minute"),
        ("my-reach", "2 success, 1 abort-blink", "30 successes per minute"),
        ("silent", None, None),
        ("grid", "1 success", "5.17 achieved bits/s"),
    ]
    assert "no trials" in tasks.notes[0]


def test_a_pause_is_no_time_on_task_unless_the_trials_go_on():
    events = [(0, "task grid"), (1, "success"), (16.5, "enter"), (17, "success"), (20, "success")]
    events += [(22, "task by-hand"), (23, "success"), (27, "success")]
    holds = [(1, 16, PAUSED), (10, 12, STALE), (17, 19, STALE), (21, 28, PAUSED), (24, 26, STALE)]
    grid, by_hand = rows(sections(told(events, 28, holds))["Tasks"])
    assert (grid["on task (s)"], grid["score"]) == (3, "5.17 achieved bits/s")
    assert by_hand["on task (s)"] == 3


@pytest.mark.parametrize("text", ["hi a", ""])
def test_typing_shows_the_text_and_its_speed(text):
    task = Keyboard(select="click", text=text)
    places = {letter: place for place, letter in task.keys.items()}
    events = [(0, "task keyboard")]
    task.update(0, 99)
    for number, letter in enumerate(f"hx{DELETE}i a{DELETE}hiz", 1):
        for t_s, cursor, clicked in (
            (4 * number - 0.5, 99, False),
            (4 * number, places[letter], 1),
        ):
            events += [(t_s, name) for name in task.update(round(t_s * SECOND), cursor, clicked)]
    tasks, scores = sections(told(events, 41))["Tasks"], task.scores()
    (run,), (typed,) = rows(tasks), rows(tasks, 1)
    assert (run["trials"], run["success rate"]) == (10, scores["success_rate"])
    assert typed["text"] == task.text() == ("hi a hiz" if text else "hi hiz")
    assert typed["characters per minute"] == pytest.approx(scores["characters_per_minute"])


def test_a_session_that_is_not_whole_says_so(tmp_path):
    def notes(path):
        write_report([path], tmp_path / "page.html", overwrite=True)
        page = (tmp_path / "page.html").read_text()
        return html.unescape(" ".join(re.findall('<p class="note">(.*?)</p>', page)))

    blocks = simulated("grid", 6)[0]
    write_session(Day(blocks), whole := tmp_path / "whole.mcap")
    assert notes(whole) == ""
    blocks[0] = replace(blocks[0], changes=[{"seq": 0}, {"seq": 1, "output": 3}])
    write_session(Day(blocks), damaged := tmp_path / "damaged.mcap")
    damaged.write_bytes(damaged.read_bytes()[: damaged.stat().st_size // 2])
    assert re.search("was cut off.* 2 of its changes of settings are damaged", notes(damaged))


def test_control_characters_are_spelt_out():
    name = "a\x1b[2J\x00\x9b\u202e"
    page = render(name, [Section(name, {name: name}, tables=[[[name], [name]]], notes=[name])])
    assert page.count(r"a\x1b[2J\x00\x9b\u202e") == 8
    assert page.replace("\n", "").isprintable()
