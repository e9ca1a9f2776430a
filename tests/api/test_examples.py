"""Every example in the API's docstrings and in its page, run as written."""

import doctest
import inspect
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat

from spikeloop import api
from support import ROOT, result_of


def public_parts():
    yield "api", api
    for name in api.__all__:
        yield name, (value := getattr(api, name))
        members = vars(value) if inspect.isclass(value) else ()
        yield from ((f"{name}.{m}", getattr(value, m)) for m in members if not m.startswith("_"))


@pytest.fixture
def at_work(day, tmp_path, monkeypatch):
    shutil.copytree(day["folder"], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return {"api": api, **day}


@pytest.mark.parametrize(("name", "part"), dict(public_parts()).items(), ids=dict(public_parts()))
def test_each_public_name_has_an_example_that_holds(name, part, at_work):
    test = doctest.DocTestParser().get_doctest(part.__doc__, at_work, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert result.attempted
    assert not result.failed


def test_the_page_runs_and_prints_only_what_it_asks_for(at_work):
    code = "".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs/guides/python.md").read_text(), re.S)
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0
    assert all(line.startswith("spikeloop warning: ") for line in done.stderr.splitlines())
    assert len(done.stdout.splitlines()) == code.count("print(") > 0


@pytest.mark.slow
def test_a_real_recording_scores_as_with_the_commands(shared, at_work):
    path = shared / "data" / "stevenson2011.mat"
    result_of("fit", "ndf", path, "--split", 0.8, "--states", 20, "-o", "command.model")
    by_command = result_of("evaluate", "command.model", path, "--split", 0.8)

    recording = api.read(path)
    model = api.fit("ndf", recording, split=0.8, states=20)
    assert api.evaluate(model, recording, split=0.8).scores == by_command
    assert model.id == api.load_model("command.model").id

    file = loadmat(path)
    counts, velocity, position = file["spikes"].T, file["handVel"][:2].T, file["handPos"][:2].T
    arrays = api.Recording.from_arrays(counts, 0.05, velocity=velocity, position=position)
    again = api.evaluate(api.fit("ndf", arrays, split=0.8, states=20), arrays, split=0.8)
    assert again.velocity_r2 == pytest.approx(by_command["velocity_r2"], abs=0.005)
    first = int(len(counts) * 0.8)
    errors = (model.decode(counts).velocity[first:, :2] - velocity[first:]) ** 2
    r2 = np.mean(1 - errors.mean(axis=0) / velocity[first:].var(axis=0))
    assert r2 == pytest.approx(by_command["velocity_r2"], abs=1e-6)
