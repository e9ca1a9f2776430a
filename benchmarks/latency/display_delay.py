"""From the send of a command to the frame that shows it, beside the length of one frame.

The simulated subject does the `keyboard` task under a 15 ms decoder, and the page is open in a
headless Chromium at 1920 × 1080, which draws without a GPU at 60 frames a second. The browser and
the task keep off the loop's core, as far as there is another. Needs chromium.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from benchmarks.harness.launch import (
    LOOPBACK_ONLY,
    SPIKELOOP,
    keep_off_the_loops_core,
    running_daemon,
)
from benchmarks.harness.timing import print_table
from spikeloop import api

FRAME_MS, TRIALS = 1000 / 60, 30


def shown(browser, control, subject):
    options = ["--endpoint", control, "--subject", subject, "--port", "0", "--trials", str(TRIALS)]
    command = [*SPIKELOOP, "task", "keyboard", "--display", *options, "--json"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as task,
        browser.new_page(viewport={"width": 1920, "height": 1080}) as page,
    ):
        page.goto(json.loads(task.stderr.readline())["display"])
        page.locator("#start").click()
        return json.loads(task.communicate()[0])


def main(directory):
    block = api.simulate("center-out", channels=192, cortex="ideal", select="click").recording
    api.fit("fit-kf", block, purpose="control", click=True, bin_ms=15).save(directory / "a.model")
    subject = f"ipc://{directory}/subject"
    source = f'[[source]]\ndriver = "simulator"\nchannels = 192\nsubject = "{subject}"\n'
    source += 'cortex = "ideal"\n'
    keep_off_the_loops_core()
    with (
        running_daemon(directory / "rig.toml", f'model = "a.model"\n{source}') as (_, endpoints),
        sync_playwright() as playwright,
    ):
        path = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=path, args=[LOOPBACK_ONLY])
        result = shown(browser, endpoints["control"], subject)
    delays_ms = result["frame_delay_ms"]
    row = [result["frames"], *delays_ms.values(), f"{delays_ms['p50'] / FRAME_MS:.2f}"]
    print_table(["frames", *(f"{rank} (ms)" for rank in delays_ms), "p50 in frames"], [row])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
