"""Running jobs in parallel, on local processes or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_S = 10  # the timeout for reaching a Dask scheduler


@dataclass(frozen=True)
class Workers:
    processes: int | None = None  # by default, one for each core
    scheduler: str | None = None  # a Dask scheduler's address, to use its workers instead
    progress: Progress = no_progress
    prepare: Callable[[], None] | None = None  # runs first in each local process

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """Run `function` on each task, and return results in order. A failure ends the rest."""
        processes = min(self.processes or len(os.sched_getaffinity(0)), len(tasks))
        pool = _cluster(self.scheduler) if self.scheduler else _local(processes, self.prepare)
        with pool as executor:
            self.progress("jobs", 0, len(tasks))
            futures = [executor.submit(function, task) for task in tasks]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                self.progress("jobs", done, len(tasks))
            return [future.result() for future in futures]


@contextmanager
def _local(processes: int, prepare: Callable[[], None] | None) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    with ProcessPoolExecutor(processes, context, _start_worker, (prepare,)) as executor:
        try:
            yield executor
        except BaseException as error:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()  # or leaving would wait for its fit
            if isinstance(error, BrokenExecutor):
                raise InputError("a worker died, perhaps out of memory; lower --workers") from None
            raise


def _start_worker(prepare: Callable[[], None] | None) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()
    threadpool_limits(1)
    if prepare:
        prepare()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    require_extra("cluster", "--scheduler", "distributed")
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError, OverflowError):
        raise InputError(
            f"no Dask scheduler answers at {address}; give the address that `dask scheduler` prints"
        ) from None
    with client:
        if not client.nthreads():
            log.warning("the cluster has no workers yet; waiting for some", scheduler=address)
        try:
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise InputError("a job keeps killing its Dask worker; give them more memory") from None
