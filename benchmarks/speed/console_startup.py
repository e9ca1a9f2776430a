"""From starting `spikeloop demo` until its first target is acquired.

A first run has an empty cache of compiled code, as after an install. The second finds that cache.
"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness.launch import SPIKELOOP
from benchmarks.harness.timing import print_table


def seconds_to_first_target(task, cache):
    command = [*SPIKELOOP, "demo", "--task", task, "--port", "0"]
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    started, log = time.monotonic(), ""
    with subprocess.Popen(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, **options) as demo:
        for line in demo.stderr:
            log += line
            if "acquired the first target" in line:
                demo.terminate()
                return time.monotonic() - started
    sys.exit(log)


if __name__ == "__main__":
    rows = []
    for task in sys.argv[1:] or ("grid", "cycling"):
        with tempfile.TemporaryDirectory() as cache:
            rows.append([task, *(f"{seconds_to_first_target(task, cache):.1f}" for _ in range(2))])
    print_table(["task", "first run (s)", "second run (s)"], rows)
