import functools
import json
import subprocess
import sys
import threading
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.daemon.config import parse_config
from spikeloop.daemon.realtime.engine import Engine, Plan
from spikeloop.daemon.realtime.sources import Sources
from spikeloop.drivers.cerebus.sdk import load_sdk
from spikeloop.protocol.messages import STALE
from spikeloop.protocol.names import INPUT
from spikeloop.simulation.emulators.cerebus import Nsp
from support import Emulator, eventually


def sdk_loads():
    try:
        return bool(load_sdk())
    except InputError:
        return False


def pytest_generate_tests(metafunc):
    """Where the SDK cannot load, test_sdk_root.py runs its cases in a Debian 13 root."""
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", ["listen", "sdk"] if sdk_loads() else ["listen"])


def pytest_ignore_collect(collection_path):
    if collection_path.name == ("test_sdk_root.py" if sdk_loads() else "test_sdk_only.py"):
        return True
    return None


class Rig:
    """Real drivers feeding the real loop, with deadlines too long for a busy machine to miss."""

    def __init__(self, *tables, cleanup, bin_ms=10, before_receiving=lambda: None):
        self._before_receiving = before_receiving
        config = parse_config({"source": [{"wait_ms": 500, **t} for t in tables]}, Path())
        self.bin_ns, self.promoted = round(bin_ms * MS), []
        # Stating the grace keeps it from being learned, and so from closing a bin early.
        sources = [each.model_copy(update={"grace_ms": each.grace_ms}) for each in config.source]
        self.sources = Sources(sources, None, cleanup)
        self.sources.check_bin_width(self.bin_ns)
        plan = Plan(self.bin_ns)
        self.engine = Engine(self.sources.inlets, plan, stale_ns=SECOND, catch_up_ns=5 * SECOND)
        self._counts, self._flags = Counter(), STALE
        self.power = {}  # by the bin's end in device time
        cleanup.callback(self.sources.stop)
        cleanup.callback(self.engine.stop)
        self.sources.start(self.engine, self._promote)
        self.engine.start()

    def _promote(self, thread_id):
        self.promoted.append(thread_id or threading.get_native_id())
        self._before_receiving()

    def _drain(self):
        commands, crossings, _, power = self.engine.drain()
        if power.size:
            self.power |= zip(commands["t_ns"].tolist(), power, strict=True)
        ends = np.repeat(commands["t_ns"], commands["rows"]).tolist()
        for end_ns, row in zip(ends, crossings, strict=True):
            if not row["expired"]:
                self._counts[end_ns, int(row["channel"])] += int(row["count"])
        if len(commands):
            self._flags = int(commands["flags"][-1])

    def take(self, total):
        """Counts by (the bin's end in device time, channel), once this many have been decoded."""
        eventually(lambda: self._drain() or self._counts.total() >= total)
        counts, self._counts = self._counts, Counter()
        return counts

    def expect(self, t_ns, channels, counts=None):
        """Waits for these spikes, and checks that each is in its own bin and that no other is."""
        wanted = Counter()
        for t, channel, n in zip(t_ns, channels, counts or [1] * len(t_ns), strict=True):
            wanted[(int(t) // self.bin_ns + 1) * self.bin_ns, int(channel)] += n
        assert self.take(wanted.total()) == +wanted

    def has_power_of(self, end_ns):
        self._drain()
        return end_ns in self.power

    def stale(self):
        self._drain()
        return bool(self._flags & STALE)

    def inputs(self, total):
        """Each input's name, session time and value, in order of time, once this many have come."""
        events = []

        def take():
            for name, t_ns, values in self.sources.take_behavior():
                if name.startswith(INPUT):
                    rows = zip(t_ns.tolist(), values[:, 0].tolist(), strict=True)
                    events.extend((name.removeprefix(INPUT), *row) for row in rows)
            return len(events) >= total

        eventually(take)
        return sorted(events, key=lambda event: event[1])

    def wait_for_clocks(self):
        followed = [not driver.on_host_clock for driver in self.sources.drivers]
        eventually(lambda: self.engine.sources["anchors"][followed].all())
        return self

    def counters(self, source=0):
        health = self.sources.health()[source]
        assert health["error"] is None
        return {**health["counters"], "clock_jumps": health["clock_jumps"]}

    def wait_for(self, name, least, source=0):
        eventually(lambda: self.counters(source)[name] >= least)
        return self.counters(source)[name]


@pytest.fixture
def cleanup(loopback_only):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def rig(cleanup):
    return functools.partial(Rig, cleanup=cleanup)


class Script:
    """A process that takes a method and its arguments as a line of JSON, and answers in JSON."""

    def __init__(self, cleanup, *arguments):
        command = [sys.executable, *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # A session of its own: a stopped process gets its group a SIGHUP if that is orphaned.
        process = subprocess.Popen(command, start_new_session=True, **pipes)
        self.process = cleanup.enter_context(process)
        cleanup.callback(self.process.kill)
        assert json.loads(self.process.stdout.readline()) == "ready"

    def __call__(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


@pytest.fixture
def script(cleanup):
    return lambda *arguments: Script(cleanup, *arguments)


@pytest.fixture
def fake_nsp(script, shared):
    """A device written apart from this project's parser and emulator."""
    return lambda *options: script(shared / "tools" / "fake_nsp.py", *options)


@pytest.fixture
def nsp(cleanup):
    def start(*arguments, **options):
        device = Nsp(*arguments, **options)
        cleanup.callback(device.close)
        return device

    return start


@pytest.fixture
def emulate(cleanup):
    return lambda *arguments: Emulator(cleanup, *arguments)
