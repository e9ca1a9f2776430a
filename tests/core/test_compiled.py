import os
import subprocess
import sys

from spikeloop.core.compiled import kernel, offline_kernel, with_imports
from support import ROOT


@kernel
def multiply_add(a, b, c):
    return a * b + c


@offline_kernel
def caller_that_may_fuse(a, b, c):
    return multiply_add(a, b, c)


def test_a_kernel_rounds_the_same_whichever_caller_compiles_it_first():
    a, b, c = 0.1, 10.0, -1.0  # fused, this is 5.6e-17
    assert caller_that_may_fuse(a, b, c) == multiply_add(a, b, c) == a * b + c == 0


CALLEE = "from spikeloop.decoders.api import kernel\n\n@kernel\ndef scale():\n    return {}\n"
CALLER = """
from spikeloop.decoders.api import kernel
{}

@kernel
def answer():
    return {}
"""
RUN = """
from lab.deep.caller import answer
print(answer(), sum(answer.stats.cache_hits.values()))
"""
# Where the callee lies, how the caller imports it, and how it calls it.
WAYS = {
    "re-export": ("lab/maths/inner.py", "from ..maths import scale", "scale()"),
    "package": ("lab/other/__init__.py", "from ..other import scale", "scale()"),
    "plain import": ("lab/plain.py", "import lab.plain", "lab.plain.scale()"),
    "absolute": ("lab/absolute.py", "from lab import absolute", "absolute.scale()"),
    "guarded": ("lab/guarded.py", "if True:\n    from ..guarded import scale", "scale()"),
    "neighbour": ("neighbour.py", "from neighbour import scale", "scale()"),
}


def write_lab(root, way, value):
    callee, importing, call = WAYS[way]
    for name, text in {
        "lab/__init__.py": "",
        "lab/maths/__init__.py": "from .inner import scale\n",
        "lab/deep/caller.py": CALLER.format(importing, call),
        callee: CALLEE.format(value),
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_a_callee_is_a_dependency_however_it_is_imported(tmp_path):
    for way in WAYS:
        write_lab(tmp_path / way, way, 1)
    script = (  # a fresh module for each way, since it remembers where each name was found
        f"import importlib, pathlib, sys, {with_imports.__module__} as module\n"
        "for way in sys.argv[1:]:\n"
        "    sys.path[0] = way\n"
        "    caller = pathlib.Path(way, 'lab/deep/caller.py')\n"
        "    print(*importlib.reload(module).with_imports(caller), sep='\\n')"
    )
    roots = [tmp_path.resolve() / way for way in WAYS]
    found = subprocess.check_output([sys.executable, "-c", script, *roots], text=True).splitlines()
    assert {str(root / WAYS[root.name][0]) for root in roots} <= set(found)


def answer_and_hits(root, value, cache):
    write_lab(root, "re-export", value)
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    printed = subprocess.check_output([sys.executable, "-B", "-c", RUN], cwd=root, env=env)
    return tuple(map(int, printed.split()))


def test_an_edit_behind_a_re_export_is_compiled_and_a_copy_elsewhere_is_not(tmp_path):
    cache = tmp_path / "cache"
    assert answer_and_hits(tmp_path / "first", 1, cache) == (1, 0)
    assert answer_and_hits(tmp_path / "copy", 1, cache) == (1, 1)
    assert answer_and_hits(tmp_path / "first", 22, cache) == (22, 0)


def test_with_nowhere_to_write_it_compiles_afresh(tmp_path):
    (tmp_path / "a file").touch()
    assert answer_and_hits(tmp_path, 1, tmp_path / "a file" / "cache") == (1, 0)


def test_rewording_an_error_about_a_file_does_not_recompile_the_loop():
    names = {path.name for path in with_imports(ROOT / "daemon" / "realtime" / "loop.py")}
    assert {"kernels.py", "binner.py", "ring.py", "native.py"} <= names
    assert not names & {"model.py", "model_file.py", "files.py", "plan.py", "recording.py"}
