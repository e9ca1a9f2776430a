"""Running a command in a fork of a process that has already imported spikeloop.

Imports take most of a short command's time, and the tests run hundreds. Run as a script, this file
is that parent process.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_idle = []


class _Parent:
    def __init__(self, surroundings):
        self.surroundings = surroundings
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen([sys.executable, __file__], process_group=0, **pipes)

    def run(self, arguments, cwd):
        with tempfile.TemporaryDirectory() as folder:
            outputs = [f"{folder}/stdout", f"{folder}/stderr"]
            print(json.dumps([arguments, cwd, outputs]), file=self._process.stdin, flush=True)
            code = int(self._process.stdout.readline())
            printed = (Path(name).read_text() for name in outputs)
            return subprocess.CompletedProcess(arguments, code, *printed)

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()


def run_forked(arguments, cwd="."):
    """As `subprocess.run` of `spikeloop ARGUMENTS`, with its output captured as text."""
    parent = _parent_here()
    try:
        done = parent.run(arguments, str(Path(cwd).absolute()))
    except BaseException:  # such as a test's timeout
        parent.close()
        raise
    _idle.append(parent)
    return done


def _parent_here():
    """One with this thread's network namespace, cores and environment, as a child would have."""
    environment = os.environ | {"PYTEST_CURRENT_TEST": ""}
    here = Path("/proc/thread-self/ns/net").readlink(), os.sched_getaffinity(0), environment
    while _idle:
        if (parent := _idle.pop()).surroundings == here:
            return parent
        parent.close()
    return _Parent(here)


@atexit.register
def _close_all():
    while _idle:
        _idle.pop().close()


def _serve():
    del sys.path[0]
    gc.disable()
    from numba.core.registry import cpu_target

    import spikeloop.api
    import spikeloop.cli.main  # noqa: F401

    cpu_target.target_context.refresh()  # what the first kernel would import
    gc.freeze()
    gc.enable()
    for request in sys.stdin:
        if not (child := os.fork()):
            return _become_the_command(*json.loads(request))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
    return None


def _become_the_command(arguments, cwd, outputs):
    for number, name in enumerate([os.devnull, *outputs]):
        os.dup2(opened := os.open(name, os.O_RDWR | os.O_CREAT), number)
        os.close(opened)
    os.chdir(cwd)
    sys.path.insert(0, cwd)
    sys.argv[1:] = arguments
    runpy.run_module("spikeloop.cli", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _serve()
