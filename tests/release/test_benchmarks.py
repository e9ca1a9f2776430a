"""The benchmarks take hours, so this checks only that none has been left behind by the code."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted((ROOT / "benchmarks").glob("*/*.py"))


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_what_a_benchmark_imports_of_ours_exists(path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and re.match(
            r"spikeloop|benchmarks\.harness", node.module
        ):
            names = [alias.name for alias in node.names]
            module = importlib.__import__(node.module, fromlist=names)
            assert [name for name in names if not hasattr(module, name)] == []


def test_each_benchmark_can_be_run_by_name_and_has_its_results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    group_of = importlib.import_module("benchmarks.run").GROUP_OF
    found = {path.stem: path.parent.name for path in SCRIPTS if path.parent.name != "harness"}
    del found["fault_audit"], found["faulty_device"]  # parts of `faults`
    assert group_of == found
    results = (ROOT / "docs" / "results.md").read_text()
    assert [name for name in found if not re.search(rf"`{name}[ `]", results)] == []
