import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from support import SPIKELOOP

# Nothing that the browser does by itself may leave this machine.
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
# The console's fits step down by as much, and would starve among the other tests' processes.
ABOVE_THE_REST = ["nice", "-n", "-10"] if os.geteuid() == 0 else []


@pytest.fixture(scope="session")
def serving():
    """`with serving(control, models) as console` runs `spikeloop console` at `console.address`.

    That has the token in it, unless the test chose one.
    """

    @contextmanager
    def serve(control, models, *arguments, port=0):
        options = ["--endpoint", control, "--models", models, "--port", port, *arguments, "--json"]
        command = [*ABOVE_THE_REST, *SPIKELOOP, "console", *map(str, options)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                line = process.stdout.readline()
                assert line, process.stderr.read()
                process.address = json.loads(line)["address"].removesuffix("?token=TOKEN")
                yield process
            finally:
                process.terminate()
            assert (process.stderr.read(), process.wait(60)) == (b"", 0)

    return serve


@pytest.fixture(scope="module")
def browser(needs):
    needs("chromium")
    api = pytest.importorskip("playwright.sync_api")
    api.expect.set_options(timeout=120_000)  # it only stops a broken test from hanging
    with api.sync_playwright() as playwright:
        path = shutil.which("chromium")
        yield playwright.chromium.launch(executable_path=path, args=[LOOPBACK_ONLY])


@pytest.fixture
def page(browser):
    """A laptop-sized page, on which any script error fails the test."""
    page, errors = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: errors.append(error.stack))
    yield page
    page.close()
    assert errors == []
