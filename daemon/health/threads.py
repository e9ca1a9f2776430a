"""Making sure that no thread ends unnoticed."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from spikeloop.core.errors import describe
from spikeloop.core.log import log

_MAX_KEPT = 10


@contextmanager
def thread_errors() -> Iterator[list[str]]:
    """A list that fills with what ended each thread that fails, which is also logged."""
    errors: list[str] = []

    def report(failure: threading.ExceptHookArgs) -> None:
        error = failure.exc_value or Exception()
        name = getattr(failure.thread, "name", "a thread")
        errors[:] = [*errors, f"{name}: {describe(error)}"][-_MAX_KEPT:]
        log.error("a thread has died; restart the daemon", thread=name, exc_info=error)

    before = threading.excepthook
    threading.excepthook = report
    try:
        yield errors
    finally:
        threading.excepthook = before
