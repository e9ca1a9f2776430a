"""Running `spikeloop` and other processes, for the benchmarks that need the real ones."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

SHARED = Path(os.environ.get("SPIKELOOP_SHARED", Path(__file__).absolute().parents[3] / "shared"))
SPIKELOOP = [sys.executable, "-m", "spikeloop.cli", "--log", "json"]
_SOCKETS = ("commands", "control", "behavior", "telemetry")
_FREE_PORTS = "\n[sockets]\n" + "".join(f'{name} = "tcp://127.0.0.1:*"\n' for name in _SOCKETS)
_ALL_CORES = os.sched_getaffinity(0)
# Unlike ru_maxrss, VmHWM does not start from the parent's size.
MEASURED = """
import atexit, shutil
atexit.register(shutil.copyfile, "/proc/self/status", "status")
from spikeloop.cli.main import main
main()
"""
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


def keep_off_the_loops_core():
    """For this process and those it starts, a daemon aside: what `isolcpus` does on a rig."""
    os.sched_setaffinity(0, _ALL_CORES - {max(_ALL_CORES)} or _ALL_CORES)


def confine():
    """Go on in a network namespace with only loopback, and with mounts of our own."""
    if os.geteuid():
        sys.exit("this benchmark needs root, for SCHED_FIFO and a network namespace")
    if not os.environ.get("SPIKELOOP_CONFINED"):
        command = ["unshare", "--net", "--mount", sys.executable, *sys.orig_argv[1:]]
        os.execvpe("unshare", command, os.environ | {"SPIKELOOP_CONFINED": "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def result_of(*arguments):
    return json.loads(subprocess.check_output([*SPIKELOOP, *map(str, arguments), "--json"]))


@contextmanager
def running_daemon(path, config):
    """Yields the process and its endpoints. Afterwards its `final` is the last status."""
    path.write_text(config + _FREE_PORTS)
    log, command = path.with_suffix(".log"), [*SPIKELOOP, "run", path, "--json"]
    command = ["taskset", "--cpu-list", ",".join(map(str, _ALL_CORES)), *command]
    with (
        log.open("w") as stderr,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr) as daemon,
    ):
        try:
            while not (ready := re.search(r'.*"ready".*\n', log.read_text())):
                assert daemon.poll() is None, log.read_text()
                time.sleep(0.1)
            yield daemon, {name: json.loads(ready[0])[name] for name in _SOCKETS}
        finally:
            daemon.terminate()
        daemon.final = json.load(daemon.stdout)


def start(cleanup: ExitStack, *command: object, **options: Any) -> subprocess.Popen[str]:
    process = subprocess.Popen(list(map(str, command)), text=True, **options)
    cleanup.enter_context(process)
    cleanup.callback(process.kill)
    return process


def tcp(port: int) -> str:
    return f"tcp://127.0.0.1:{port}"


def peak_mib(command: str, directory: Path) -> float:
    arguments = [sys.executable, "-c", MEASURED, *command.split(), "--force"]
    subprocess.run(arguments, cwd=directory, stdout=subprocess.DEVNULL, check=True)
    return int((directory / "status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
