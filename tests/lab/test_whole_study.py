"""Two subjects on one rig for three simulated days, with the example task and a digital line."""

import re
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pynwb
import pytest

from spikeloop import api
from spikeloop.core.limits import SECOND
from support import ROOT, Emulator, eventually, result_of

CONFIG = """state = "rig.state"
units = "cm"
[[source]]
driver = "cerebus"
backend = "listen"
device = "nplay"
channels = 96
simulated = true
wait_ms = 200
[realtime]
priority = 0
stale_ms = 1000
[adapt]
method = "auto"
[subject]
id = "J"
species = "Macaca mulatta"
"""
ARRAYS = {"J": 1, "L": 2}
DAYS = ["JL", "LJ", "JL"]  # who has the rig, in turn
TRIALS = 4
LINE = 51020


def do_task(live, client, log):
    def counters():
        return client.status()["sources"][0]["counters"]

    eventually(lambda: counters()["spikes"] > 100)
    ready = live.ready
    words = [ready["commands"], ready["behavior"], "--control", ready["control"]]
    words += ["--trials", TRIALS, "--log", log, "--digital-port", LINE]
    subprocess.run([sys.executable, ROOT / "examples/task.py", *map(str, words)], check=True)
    eventually(lambda: counters()["inputs"] == 2 * TRIALS)
    outcomes = pd.read_csv(log)["outcome"].tolist()
    eventually(lambda: client.status()["trials"]["outcomes"] == outcomes)  # as the console has them


def row_of(page, first_cell):
    (row,) = re.findall(rf"<tr>(<td>{first_cell}</td>(?:<td>[^<]*</td>)*)", page)
    return re.findall(r"<td>([^<]*)</td>", row)


def check_session(path, log, subject, model):
    recording = api.read(path)
    trials = recording.trials
    assert recording.subject == subject and set(trials["model"]) == {model}
    for column in ("number", "outcome"):
        assert trials[column].tolist() == log[column].tolist()
    np.testing.assert_allclose(trials["target"].tolist(), log[["target_x", "target_y"]], atol=1e-9)
    edges = recording.events.query("name == 'digital'")
    assert edges["value"].tolist() == [word for number in log["number"] for word in (number, 0)]
    own_s = log[["start_ns", "stop_ns"]].to_numpy().ravel() / SECOND
    bounds_s = trials[["start_s", "stop_s"]].to_numpy().ravel()
    for times_s in (bounds_s, edges["time_s"]):
        assert np.median(np.abs(np.diff(times_s) - np.diff(own_s))) < 0.02
    assert np.median(np.abs(edges["time_s"] - bounds_s)) < 0.02

    result_of("report", path, "-o", path.with_suffix(".html"))
    page = path.with_suffix(".html").read_text()
    counts = Counter(log["outcome"]).most_common()
    assert row_of(page, "example")[3:5] == [str(TRIALS), ", ".join(f"{n} {o}" for o, n in counts)]
    count, first_s, last_s = map(float, row_of(page, "digital")[1:])
    assert count == len(edges)
    assert [first_s, last_s] == pytest.approx(edges["time_s"].iloc[[0, -1]].tolist(), rel=0.01)

    result_of("export", path, "-o", path.with_suffix(".nwb"))
    with pynwb.NWBHDF5IO(path.with_suffix(".nwb")) as stream:
        file = stream.read()
        assert file.subject.subject_id == subject
        for column in ("number", "outcome", "reward_ml", "condition"):
            assert file.trials[column][:].tolist() == trials[column].tolist()
        assert np.array_equal(file.trials["target"][:], trials["target"].tolist())
        assert np.array_equal(file.trials["start_time"][:], trials["start_s"])
        assert np.array_equal(file.trials["stop_time"][:], trials["stop_s"])
        line = file.processing["behavior"]["input_digital"]
        assert np.ravel(line.data[:]).tolist() == edges["value"].tolist()
        assert np.array_equal(line.timestamps[:], edges["time_s"])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_tasks_log_python_the_report_and_nwb_agree(loopback_only, daemon, tmp_path):
    models = {}
    visits = []
    for day, subjects in enumerate(DAYS):
        live = daemon(CONFIG)
        with live.client() as client:
            for subject in subjects:
                client.set_subject(subject, species="Macaca mulatta")
                if not day:
                    assert client.status()["model"] is None
                    path = tmp_path / f"{subject}.model"
                    flags = "--array", ARRAYS[subject], "--channels", 96, "--seconds", 40
                    result_of("calibrate", "--simulate", *flags, "-o", path)
                    client.load(path.read_bytes())
                    models[subject] = client.status()["model"]["id"]
                client.note(f"day {day}")
                log = tmp_path / f"{subject}{day}.csv"
                array = "--array", ARRAYS[subject], "--day", day
                with ExitStack() as cleanup:
                    wires = "--daemon", live.ready["control"], "--digital-port", LINE
                    assert Emulator(cleanup, "cerebus", *array, *wires).ready["event"] == "ready"
                    do_task(live, client, log)
                visits.append((subject, day, pd.read_csv(log)))
        live.stop()

    folder = tmp_path / "sessions"
    sessions = result_of("study", folder, "-o", tmp_path / "study.html")["sessions"]
    for session, (subject, day, log) in zip(sessions, visits, strict=True):
        assert (session["subject"], session["models"]) == (subject, [models[subject]])
        assert [note["text"] for note in session["notes"]] == [f"day {day}"]
        (run,) = session["tasks"]
        assert (run["trials"], run["success_rate"]) == (
            TRIALS,
            (log["outcome"] == "success").mean(),
        )
        (path,) = session["paths"]
        check_session(folder / path, log, subject, models[subject])
    outcomes = pd.concat(log for _, _, log in visits)["outcome"]
    assert (outcomes == "success").mean() > 0.5
