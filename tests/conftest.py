import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from support import Daemon

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the processes that tests interrupt would too.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(os.environ.get("SPIKELOOP_SHARED", Path(__file__).parents[2] / "shared"))


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test skips")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        reporter.write_line("\n--no-skips: a skipped test fails this run")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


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
