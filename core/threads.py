"""This process's threads: listing them, noticing their death, and working in the background."""

import queue
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from .errors import describe
from .log import log

_MAX_ERRORS = 10  # only the latest are kept

Result = TypeVar("Result")


def thread_ids() -> set[int]:
    return {int(task.name) for task in Path("/proc/self/task").iterdir()}


@contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold back SIGINT until the block ends, and then restore its handler."""
    if threading.current_thread() is not threading.main_thread():  # only that one is interrupted
        yield
        return
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def thread_errors() -> Iterator[list[str]]:
    """Log each thread that dies of an exception, and add the cause to the list that is yielded."""
    errors: list[str] = []

    def report(failure: threading.ExceptHookArgs) -> None:
        error = failure.exc_value or Exception()
        name = getattr(failure.thread, "name", "a thread")
        errors[:] = [*errors, f"{name}: {describe(error)}"][-_MAX_ERRORS:]
        log.error("a thread has died; restart the daemon", thread=name, exc_info=error)

    before = threading.excepthook
    threading.excepthook = report
    try:
        yield errors
    finally:
        threading.excepthook = before


class Background:
    """A thread that runs jobs in turn. Unlike an executor's, it cannot hold up the exit."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], Result]) -> "Future[Result]":
        future: Future[Result] = Future()
        self._jobs.put((job, future))
        return future

    def close(self, timeout_s: float = 2.0) -> None:
        self._jobs.put(None)
        self._thread.join(timeout_s)

    def _work(self) -> None:
        for job, future in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
            del job, future  # or a model's bytes would stay until the next job
