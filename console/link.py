"""The console's way to the daemon: the ordinary client, kept off the event loop.

It never subscribes to commands. Each subscriber costs the real-time core a send for every bin,
whereas the status and telemetry are served from another core.
"""

import asyncio
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

from spikeloop.core.errors import InputError
from spikeloop.protocol.client import Client, Refused
from spikeloop.protocol.endpoints import reachable
from spikeloop.protocol.status import Status, Telemetry

Answer = TypeVar("Answer")

_WATCHED_PERIOD_S, _IDLE_PERIOD_S = 1 / 30, 0.2
_WATCHED_FOR_S = 1.0
_REQUEST_TIMEOUT_S, _POLL_TIMEOUT_S = 3.0, 1.0


@dataclass(frozen=True)
class Link:
    control: str
    key: Path | None = None

    def check(self) -> None:
        """Refuse an endpoint or key that can never work. The daemon itself may come later."""
        try:
            with self.client(timeout_s=0) as client:
                client.status()
        except (TimeoutError, Refused):
            pass
        except OSError as error:
            raise InputError(f"cannot read {self.key}: {error.strerror}; check --key") from None
        except ValueError as error:
            raise InputError(str(error)) from None

    def client(self, timeout_s: float, telemetry: str | None = None) -> Client:
        return Client(
            None, control=self.control, telemetry=telemetry, key=self.key, timeout_s=timeout_s
        )

    async def ask(self, request: Callable[[Client], Answer]) -> Answer:
        """Each request has its own thread and socket, so a pause never waits behind a load."""
        answer: Future[Answer] = Future()
        answer.set_running_or_notify_cancel()

        def run() -> None:
            try:
                with self.client(_REQUEST_TIMEOUT_S) as client:
                    answer.set_result(request(client))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=run, name="request", daemon=True).start()
        return await asyncio.wrap_future(answer)


class Poller:
    """Hands each status, with any new telemetry, to `deliver`, on a thread of its own."""

    def __init__(self, link: Link, deliver: Callable[[Status, Telemetry | None], object]) -> None:
        self._link, self._deliver = link, deliver
        self._watched_at = -math.inf
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="poller", daemon=True)
        self._thread.start()

    def hurry(self) -> None:
        """Someone is watching the cursor."""
        self._watched_at = time.monotonic()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._follow_one_run()
            except (OSError, Refused, ValueError):  # it is away; the board sees the silence
                self._stopping.wait(_IDLE_PERIOD_S)

    def _follow_one_run(self) -> None:
        with self._link.client(_POLL_TIMEOUT_S) as client:
            first = client.status()
        telemetry = reachable(first["endpoints"]["telemetry"], self._link.control)
        with self._link.client(_POLL_TIMEOUT_S, telemetry) as client:
            while (status := cast(Status, client.status()))["run"] == first["run"]:
                report = cast(Telemetry | None, client.telemetry(0))
                self._deliver(status, report if report and report["run"] == first["run"] else None)
                watched = time.monotonic() - self._watched_at < _WATCHED_FOR_S
                if self._stopping.wait(_WATCHED_PERIOD_S if watched else _IDLE_PERIOD_S):
                    return
