"""A folder of sessions as a study, and what a subject means for a fit and an export."""

import shutil
from datetime import UTC, datetime, timedelta

import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile, load_config

from spikeloop import api
from spikeloop.lab.analysis.study import read_study
from spikeloop.lab.importers import write_session
from spikeloop.protocol.session import reader
from support import KEPT, refusal_of, result_of, spikeloop

MONKEY = {"species": "Macaca mulatta", "sex": "M", "age": "P9Y", "area": "M1"}
FIRST_DAY = datetime(2026, 3, 1, 12, tzinfo=UTC)


class Owned:
    def __init__(self, recording, subject, day):
        source = recording._source
        origin = source.info.origin | {"started": (FIRST_DAY + timedelta(day)).isoformat()}
        self.info = source.info.model_copy(update={"subject": subject, "origin": origin})
        self.name = source.name
        self.blocks = source.blocks


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    scores = {}
    for array, subject in enumerate(("Jenkins", "Larry")):
        (folder / subject).mkdir()
        for day in (7, 0):
            run = api.simulate("center-out", channels=16, trials=40, array=array, day=day, seed=day)
            owned = Owned(run.recording, {"id": subject, **MONKEY}, day)
            write_session(owned, folder / subject / f"{day}.mcap")
            scores[subject, day] = run.scores
    return folder, scores


def test_each_session_is_listed_with_its_tasks_own_score_from_its_outline(study, monkeypatch):
    folder, scores = study
    monkeypatch.setattr(reader, "unpack_block", None)
    sessions = read_study(folder).describe()["sessions"]
    assert [(each["subject"], each["paths"]) for each in sessions[:2]] == [
        ("Jenkins", ["Jenkins/0.mcap"]),
        ("Larry", ["Larry/0.mcap"]),
    ]
    for session, day in zip(sessions, (0, 0, 7, 7), strict=True):
        (run,) = session["tasks"]
        own = scores[session["subject"], day]
        assert (run["task"], run["trials"]) == ("center-out", 40)
        assert run["score"] == pytest.approx(own[run["measure"]])


def test_older_cut_off_and_damaged_sessions_and_the_page(study, tmp_path):
    folder = shutil.copytree(study[0], tmp_path / "<b>study")
    for path in KEPT.glob("0.2.0/networks*.mcap"):
        shutil.copy(path, folder)
    whole = (folder / "Larry/7.mcap").read_bytes()
    (folder / "Larry/7.mcap").write_bytes(whole[: len(whole) // 2])
    (folder / "<i>.mcap").write_text("not a session")
    found = result_of("study", folder, "-o", tmp_path / "study.html")
    by_name = {session["paths"][0]: session for session in found["sessions"]}
    assert len(by_name["networks.mcap"]["paths"]) == 3
    assert len(by_name["networks.mcap"]["models"]) == 2
    cut = by_name["Larry/7.mcap"]
    assert not cut["finished"] and 0 < cut["tasks"][0]["trials"] < 40
    assert list(found["unreadable"]) == ["<i>.mcap"]
    page = (tmp_path / "study.html").read_text()
    for title in ("Performance in center-out", "Drift", "Each channel&#x27;s health", "&lt;i&gt;"):
        assert title in page
    assert page.count("<h2>") == 4 and "<b>study" not in page
    assert "center-out: 40 trials, 100% success" in spikeloop("study", folder).stdout
    assert "is not a folder" in refusal_of("study", tmp_path / "absent")


def test_a_fit_pools_two_subjects_only_when_asked(study):
    days = [study[0] / "Jenkins/0.mcap", study[0] / "Jenkins/7.mcap", study[0] / "Larry/0.mcap"]
    assert api.fit("ole", days[:2], purpose="control").describe()["subject"] == "Jenkins"
    with pytest.raises(api.InputError, match=r"of Jenkins and Larry.*--pool-subjects"):
        api.fit("ole", days)
    assert api.fit("ole", days, purpose="control", pool_subjects=True).describe()["subject"] is None


@pytest.mark.filterwarnings("ignore")
def test_an_export_has_what_dandi_requires(study, tmp_path):
    path = tmp_path / "day.nwb"
    result_of("export", study[0] / "Larry/0.mcap", "-o", path, "--experimenter", "Doe, J; Roe, R")
    options = {
        "config": load_config("dandi"),
        "importance_threshold": Importance.BEST_PRACTICE_VIOLATION,
    }
    assert [finding.message for finding in inspect_nwbfile(path, **options)] == []
    with pynwb.NWBHDF5IO(path) as stream:
        file = stream.read()
        assert (file.subject.subject_id, file.subject.age) == ("Larry", "P9Y")
        assert file.experimenter == ("Doe, J", "Roe, R")
        assert set(file.electrodes["location"][:]) == {"M1"}
        assert file.trials["outcome"][:].tolist() == ["success"] * 40
