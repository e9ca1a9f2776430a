"""What makes the loop real-time, seen from outside."""

import ctypes
import gc
import os
import re
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numba
import numpy as np
import pytest
import zmq
from numba.core import event

from spikeloop.core.compiled import kernel
from spikeloop.daemon.config import parse_config
from spikeloop.daemon.realtime.loop import BUCKETS, percentiles_us, tally
from spikeloop.daemon.realtime.placement import thread_ids
from spikeloop.daemon.service import Service
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import FIELDS, OFFSETS, STALE
from support import ROOT, eventually, first_free_command, simulated_model

SOCKETS = ("commands", "control", "behavior", "telemetry")


@contextmanager
def serving(directory, **realtime):
    """The daemon inside this process, at 1 ms bins."""
    simulated_model("kalman", 96, 1).save(directory / "model")
    table = {
        "model": "model",
        "autostart": True,
        "source": [{"driver": "simulator", "cortex": "ideal"}],
        "realtime": {"lock_memory": False, "catch_up_ms": 2000, **realtime},
        "sockets": dict.fromkeys(SOCKETS, "tcp://127.0.0.1:*"),
    }
    with ThreadPoolExecutor(1) as thread:
        service = thread.submit(Service, parse_config(table, directory)).result()
        running = thread.submit(service.run, 120)
        try:
            eventually(lambda: service.engine.counters()["events"]["binned"])
            yield service
        finally:
            service.request_stop()
            running.result()


def wait_for_bins(service, bins):
    goal = service.engine.bins + bins
    eventually(lambda: service.engine.bins >= goal)


def test_commands_keep_flowing_while_another_thread_holds_the_gil(tmp_path):
    with (
        serving(tmp_path) as service,
        Client(**service.endpoints, every=True, quiet_after_s=60) as client,
    ):
        first_free_command(client)
        clock = ctypes.PyDLL(None)  # calls through PyDLL keep the GIL
        before = service.engine.bins
        clock.usleep(1_000_000)
        during = service.engine.bins - before
        commands = [client.wait(30) for _ in range(during + 500)]
    assert during > 500  # a loop that needed the GIL would manage a handful
    assert client.missed == 0
    assert len({command.vel for command in commands if not command.flags & STALE}) > 500


def test_nothing_compiles_once_it_runs_not_even_for_a_swap(tmp_path):
    def signatures():
        # Not isinstance, which reads attributes of every object, and some of PyTorch's then warn.
        kind = numba.core.dispatcher.Dispatcher
        kernels = (o for o in gc.get_objects() if issubclass(type(o), kind))
        return {kernel.py_func: kernel.signatures for kernel in kernels if kernel.signatures}

    other = simulated_model("kalman", 96, 15).file
    with serving(tmp_path) as service, Client(**service.endpoints, timeout_s=60) as client:
        before = signatures()
        with event.install_recorder("numba:compile") as compiled:
            client.load(other)
            client.load(other, shadow=True)
            client.mask([1, 2])
            client.promote()
            wait_for_bins(service, 30)
        assert signatures() == before
        assert compiled.buffer == []


COUNT_MALLOCS = """
    #define _GNU_SOURCE
    #include <stddef.h>
    #include <unistd.h>
    extern void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t);
    extern void *__libc_realloc(void *, size_t);
    volatile long watched, calls;
    static void note(void) { if (watched && gettid() == watched) calls++; }
    void *malloc(size_t n) { note(); return __libc_malloc(n); }
    void *calloc(size_t n, size_t m) { note(); return __libc_calloc(n, m); }
    void *realloc(void *p, size_t n) { note(); return __libc_realloc(p, n); }
"""
WATCH_THE_LOOP = """
    import ctypes, sys, threading, time
    from spikeloop.daemon.realtime.binner import Inlet
    from spikeloop.daemon.realtime.engine import Engine
    from spikeloop.daemon.realtime.engine import Plan
    from spikeloop.decoders.pipeline.instance import DecoderInstance
    from spikeloop.daemon.network.sockets import Publisher
    from spikeloop.decoders.pipeline.model import read_model
    from spikeloop.drivers.base import Feed
    from spikeloop.drivers.replay import play
    from spikeloop.simulation.recordings import SimulatedReaching

    watched, calls = (ctypes.c_long.in_dll(ctypes.CDLL(None), n) for n in ("watched", "calls"))
    first, second = (DecoderInstance(read_model(open(p, "rb").read(), p), 0) for p in sys.argv[1:])
    publisher = Publisher("tcp://127.0.0.1:*", "")
    for socket in (0, publisher.socket.underlying):
        engine = Engine([Inlet(96)], Plan(10**6, first, second, paused=False))
        feed = Feed(engine.rings[0])
        threading.Thread(target=play, args=(SimulatedReaching(96), feed), daemon=True).start()
        engine.start(socket)
        while not engine.counters()["events"]["binned"]:
            time.sleep(0.01)
        loop = next(thread for thread in threading.enumerate() if thread.name == "loop")
        calls.value, began, watched.value = 0, engine.bins, loop.native_id
        engine.stage(Plan(10**6, second, first, paused=False, masked=(3,)))
        while engine.bins < began + 500:
            time.sleep(0.01)
        watched.value = 0
        print(calls.value / (engine.bins - began))
        engine.stop()
        feed.stopping.set()
"""


def test_the_loop_allocates_nothing_of_ours(tmp_path, needs):
    needs("cc")
    (tmp_path / "count.c").write_text(COUNT_MALLOCS)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", "count.so", "count.c"], cwd=tmp_path, check=True
    )
    for name in ("kalman", "wiener"):
        simulated_model(name, 96, 1).save(tmp_path / name)
    output = subprocess.check_output(
        [sys.executable, "-c", textwrap.dedent(WATCH_THE_LOOP), "kalman", "wiener"],
        cwd=tmp_path,
        env={**os.environ, "LD_PRELOAD": str(tmp_path / "count.so")},
    )
    unsent, sent = map(float, output.split())
    assert unsent == 0
    assert sent == pytest.approx(1, abs=0.05)  # libzmq's own, for a message over 33 bytes


def test_a_kernel_that_would_allocate_does_not_compile():
    with pytest.raises(numba.NumbaError):
        kernel(lambda n: np.zeros(n).sum())(3)


def test_a_frame_reads_the_same_by_msgpack_and_by_the_documented_offsets(tmp_path):
    with serving(tmp_path) as service, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"")
        socket.connect(service.endpoints["commands"])
        (frame,) = socket.recv_multipart()
    message = msgpack.unpackb(frame)
    assert (message["v"], message["run"], message["bin_ns"]) == (1, service.engine.run, 10**6)
    page = (ROOT / "docs/reference/protocol.md").read_text().partition("### Clicks")[0]
    rows = re.findall(r"^\| `(\w+)` \| ([\d, ]+) \| (u?int|float)(\d+)", page, re.MULTILINE)
    assert (
        [key for key, *_ in rows] == list(message) == [field.name for field in FIELDS if field.sent]
    )
    for key, offsets, kind, bits in rows:
        dtype = np.dtype(kind + bits).newbyteorder(">")
        values = [np.frombuffer(frame, dtype, 1, int(at))[0] for at in offsets.split(",")]
        assert values == np.atleast_1d(message[key]).tolist()
        assert int(offsets.split(",")[0]) == OFFSETS[key]


@pytest.mark.parametrize("wait", ["sleep", "spin"])
def test_the_loop_runs_pinned_under_fifo_and_always_sleeps_part_of_a_bin(tmp_path, root, wait):
    with serving(tmp_path, wait=wait, cpu=0, priority=61) as service:
        loop = next(thread for thread in threading.enumerate() if thread.name == "loop").native_id
        assert loop in thread_ids()
        assert os.sched_getaffinity(loop) == {0}
        assert os.sched_getscheduler(loop) == os.SCHED_FIFO
        assert os.sched_getparam(loop).sched_priority == 61
        wait_for_bins(service, 600)
        status = Path(f"/proc/self/task/{loop}/status").read_text()
    assert int(re.search(r"\nvoluntary_ctxt_switches:\s+(\d+)", status)[1]) > 100


def test_percentiles_are_within_a_bucket_of_numpys():
    durations_ns, histogram = (
        np.random.default_rng(0).lognormal(11, 1, 5000),
        np.zeros(BUCKETS, int),
    )
    for duration_ns in durations_ns:
        tally(histogram, int(duration_ns))
    exact_us = np.percentile(durations_ns, [50, 99, 99.9, 100], method="inverted_cdf") / 1000
    assert list(percentiles_us(histogram).values()) == pytest.approx(exact_us, rel=0.025)
