import ctypes
import fcntl
import gc
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import structlog
from hypothesis import is_hypothesis_test, settings

from support import SHARED_MODELS, Daemon
from support.spoiling import OUTCOMES

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the processes that tests interrupt would too.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Hundreds of short processes share the cores: spare them idle BLAS threads and byte-compiling.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(20_000)  # as the command does: by default, numba's objects are swept far too often
# pynwb writes its cache in place at first import, so a parallel worker could read half of it.
os.environ.setdefault("PYNWB_NO_CACHE_DIR", "1")

# A test that uses one of these fixtures waits on the clock, and is left out of `make test`.
REAL_TIME = {"daemon", "browser", "loopback_only"}
CLONE_NEWNET = 0x40000000
SHARED = Path(os.environ.get("SPIKELOOP_SHARED", Path(__file__).parents[2] / "shared"))


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test skips")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if REAL_TIME & {*item.fixturenames} and not item.get_closest_marker("quick"):
            item.add_marker("slow")
    yield  # for the selection by marker
    if hasattr(config, "workerinput"):
        items[:] = longest_first(items, config.workerinput["workercount"])


def longest_first(items, workers):
    """Begin each worker's slice of the list with its share of the longest tests.

    Those are the manual's pages, and any with a timeout of its own. If one started last, the run
    would end with a core idle.
    """
    longest = [item for item in items if {"docs", "timeout"} & {m.name for m in item.own_markers}]
    others = [item for item in items if item not in longest]
    ordered = []
    for worker in range(workers):
        size = (len(items) - len(ordered)) // (workers - worker)
        own = longest[worker::workers]
        taken = max(size - len(own), 0)
        ordered += own + others[:taken]
        del others[:taken]
    return ordered + others


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fail a property test that lets its input be refused, if all of it was."""
    OUTCOMES.clear()
    result = yield
    if is_hypothesis_test(getattr(item, "obj", None)):
        assert {"refused"} != OUTCOMES, "every input was refused; add an @example that is not"
    return result


def pytest_configure(config):
    """Workers inherit the folder in which a run shares its fitted models."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="spikeloop-models-")
        config.add_cleanup(folder.cleanup)
        os.environ[SHARED_MODELS] = folder.name


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Parallel workers would each compile the same kernels, so fill the cache before they start."""
    if session.config.pluginmanager.has_plugin("dsession"):
        script = Path(__file__).with_name("compile_ahead.py")
        parts = [subprocess.Popen([sys.executable, script, part]) for part in ("live", "offline")]
        for part in parts:
            part.wait()  # if it failed, so will a test, with a better report


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\n--no-skips: a skipped test fails this run")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def default_logging():
    """`capture_logs` leaves structlog configured, and the next test's warnings would be printed."""
    yield
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party recordings and tools, which the project does not ship."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the reference recordings in ../shared, or SPIKELOOP_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def root():
    if os.geteuid():
        pytest.skip("needs root")


@pytest.fixture(scope="session")
def needs():
    """`needs("cc")` skips the test unless that program is installed."""

    def check(*programs):
        for program in programs:
            if not shutil.which(program):
                pytest.skip(f"needs the system program {program}")

    return check


@pytest.fixture(scope="module")
def loopback_only(root):
    """Moves this thread, and the threads and processes it starts, to a network of their own."""
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open("rb") as home:
        if libc.unshare(CLONE_NEWNET):
            pytest.skip(f"needs a network namespace: {os.strerror(ctypes.get_errno())}")
        try:
            bring_up_loopback()
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def bring_up_loopback():
    set_flags, up = 0x8914, 1
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, set_flags, struct.pack("16sH22x", b"lo", up))


@pytest.fixture
def daemon(tmp_path):
    """Starts `spikeloop run` on the given config text, and ends it with the test."""
    started = []

    def start(config, *arguments, **options):
        started.append(Daemon(tmp_path, config, *arguments, **options))
        return started[-1].wait_until_ready()

    yield start
    for process in started:
        process.kill()
