"""Giving the real-time path its core, its priority and its memory."""

import ctypes
import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.threads import thread_ids
from ..config import Realtime

_libc = ctypes.CDLL(None, use_errno=True)
_MCL_CURRENT_AND_FUTURE_ON_FAULT = 1 | 2 | 4
_MAX_PRELOADED_BYTES = 4 << 20  # a library's mapping up to this size is locked whole
_PR_SET_TIMERSLACK = 29
REMEDY = "run with CAP_SYS_NICE and CAP_IPC_LOCK, or raise the rtprio and memlock limits"


def _wait_until_named(thread_id: int) -> None:
    """Wait until a libzmq thread takes a name, which it does after resetting its scheduling."""
    inherited = Path("/proc/thread-self/comm").read_bytes()
    with suppress(OSError):  # it has already ended
        for _ in range(200):
            if Path(f"/proc/self/task/{thread_id}/comm").read_bytes() != inherited:
                return
            time.sleep(0.001)


def _lock_memory() -> bool:
    """Lock pages as they are touched, and the smaller libraries whole.

    Locking everything at once would pin 200 MiB of LLVM, BLAS and thread stacks that the loop
    never reaches. Its own buffers are touched when they are made.
    """
    if _libc.mlockall(_MCL_CURRENT_AND_FUTURE_ON_FAULT):
        return False
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
        if b".so" in line and end - start <= _MAX_PRELOADED_BYTES:
            _libc.mlock(ctypes.c_void_p(start), ctypes.c_size_t(end - start))
    return True


def _forbid_deep_idle(held: ExitStack) -> bool:
    """Keep the CPUs out of deep idle states, for as long as `held` keeps the file open."""
    with suppress(OSError):
        descriptor = os.open("/dev/cpu_dma_latency", os.O_WRONLY)
        held.callback(os.close, descriptor)
        return os.write(descriptor, bytes(4)) == 4
    return False


class Placement:
    """The core, priority and memory lock that the config asks for, as far as they are granted."""

    def __init__(self, settings: Realtime) -> None:
        self._settings = settings
        self._allowed = os.sched_getaffinity(0)
        self.cpu = max(self._allowed) if settings.cpu is None else settings.cpu
        cpus = os.cpu_count() or 1
        if settings.cpu is not None and settings.cpu >= cpus:
            raise InputError(
                f"realtime.cpu = {settings.cpu}, but this machine's CPUs are 0 to {cpus - 1}; "
                "choose one of those"
            )
        with ThreadPoolExecutor(1) as scratch:  # try it on a thread that can be thrown away
            self.pinned = scratch.submit(self._pin, 0, {self.cpu}).result()
            self.fifo = scratch.submit(self._raise_priority, 0, settings.priority).result()
        self.locked = self.awake = False

    def try_locking(self) -> None:
        self.locked = self._settings.lock_memory and _lock_memory()

    def refused(self) -> str:
        """Say in words what was asked for and not granted."""
        failed = {
            f"pinning to CPU {self.cpu}": not self.pinned,
            "SCHED_FIFO": self._settings.priority and not self.fifo,
            "locked memory": self._settings.lock_memory and not self.locked,
        }
        return " and ".join(name for name in failed if failed[name])

    def finish(self) -> None:
        """Lock memory, last in set-up. Warn once of all that was refused, or refuse to go on."""
        self.try_locking()
        refused = self.refused()
        if refused and self._settings.required:
            raise InputError(f"realtime.required is set but {refused} was refused; {REMEDY}")
        if refused:
            log.warning(f"running without {refused}, so commands may be late; {REMEDY}")

    def promote_loop(self) -> None:
        """Give the calling thread the loop's core and priority."""
        _libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))  # without FIFO, sleeps run 50 µs over
        self._pin(0, {self.cpu})
        self._raise_priority(0, self._settings.priority)

    def promote_feeder(self, thread_id: int) -> None:
        """Raise a driver's thread to just below the loop, which takes over once a bin is whole."""
        self._promote_neighbor(thread_id, max(self._settings.priority - 1, 1))

    @contextmanager
    def adopting_senders(self) -> Iterator[None]:
        """Give ZeroMQ threads started in the block the loop's priority, for it to yield to."""
        before = thread_ids()
        yield
        for thread_id in thread_ids() - before:
            _wait_until_named(thread_id)
            self._promote_neighbor(thread_id, self._settings.priority)

    @property
    def sender_shares_core(self) -> bool:
        return self.pinned and self.fifo and self._settings.wait != "spin"

    def _promote_neighbor(self, thread_id: int, priority: int) -> None:
        """Put a thread on the loop's core unless that spins: waking an idle core costs more."""
        spinning = self._settings.wait == "spin"
        self._pin(thread_id, self._other_cpus() if spinning else {self.cpu})
        self._raise_priority(thread_id, priority)

    @contextmanager
    def avoiding_loop_core(self) -> Iterator[None]:
        """Keep this thread, and those it starts, off the loop's core. Undo everything after."""
        self._pin(0, self._other_cpus())
        try:
            with ExitStack() as held:
                self.awake = self._settings.keep_awake and _forbid_deep_idle(held)
                yield
        finally:
            self._pin(0, self._allowed)
            if self.locked:
                _libc.munlockall()

    def describe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("cpu", "pinned", "fifo", "locked", "awake")}

    def _other_cpus(self) -> set[int]:
        return self._allowed - {self.cpu} or self._allowed

    @staticmethod
    def _pin(thread_id: int, cpus: set[int]) -> bool:
        with suppress(OSError):
            os.sched_setaffinity(thread_id, cpus)
            return True
        return False

    def _raise_priority(self, thread_id: int, priority: int) -> bool:
        if self._settings.priority:
            with suppress(OSError):
                os.sched_setscheduler(thread_id, os.SCHED_FIFO, os.sched_param(priority))
                return True
        return False
