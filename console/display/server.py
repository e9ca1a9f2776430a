"""Serving the display from a task's process, on a thread of its own."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Annotated, Literal

from aiohttp import WSMsgType, web
from pydantic import Field, ValidationError

from spikeloop.core.limits import SECOND
from spikeloop.core.tables import Table
from spikeloop.lab.experiments.guidance import Guidance
from spikeloop.protocol.client import Command
from spikeloop.protocol.names import SELECT, SUCCESS, is_outcome
from spikeloop.simulation.subjects.mouse import Mouse
from spikeloop.simulation.tasks import AnyTask
from spikeloop.simulation.tasks.screens import Frame
from ..guard import Guard
from ..site import guarded_site, listen, to_json
from .scenes import scene_of
from .timeline import PageClock, Sent, Timeline

_Time = Annotated[float, Field(ge=0, le=1e12)]
_Move = Annotated[float, Field(ge=-1000, le=1000)]


class _Report(Table):
    sent_ms: _Time
    at_ms: _Time = 0
    start: bool = False
    drew: int | None = None
    sound: Literal["right", "wrong", "click"] | None = None
    mouse: tuple[_Move, _Move, _Move, int] | None = None  # right, up, across, buttons


class SubjectDisplay:
    """Call it with each frame. Any page may watch; the one last started is the subject's."""

    def __init__(self, guard: Guard, send_behavior: Callable[..., object], mouse: bool) -> None:
        self.started = threading.Event()
        self.mouse, self.timeline = Mouse(), Timeline()
        self._guard, self._send_behavior, self._by_mouse = guard, send_behavior, mouse
        self._pages: dict[web.WebSocketResponse, asyncio.Event] = {}
        self._subjects: web.WebSocketResponse | None = None
        self._scene, self._cue = "", (0, "")

    def open(self, host: str, port: int) -> int:
        """Returns the port, once the page can be opened."""
        bound: Future[int] = Future()
        serving = self._serve(host, port, bound)
        self._thread = threading.Thread(target=asyncio.run, args=[serving], daemon=True)
        self._thread.start()
        return bound.result()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def __call__(self, task: AnyTask, frame: Frame, command: Command) -> None:
        born_ns = time.monotonic_ns() - round(min(command.age_s, 60) * SECOND)
        if sound := _sound_for(frame.events, command):
            self._cue = self._cue[0] + 1, sound
        if self._pages:
            scene = scene_of(task, frame) | {"seq": command.seq, "idle": command.idle}
            self._scene = to_json(scene | {"sound": self._cue, "mouse": self._by_mouse})
            self.timeline.note(
                command.seq, Sent(born_ns, frame.signals["cursor"], frame.signals["target"])
            )
            self._loop.call_soon_threadsafe(self._announce)
        for report in self.timeline.take(time.monotonic_ns()):
            self._send_behavior(**report)

    def tell(self, guidance: Guidance) -> None:
        self._guidance = guidance

    def _announce(self) -> None:
        for news in self._pages.values():
            news.set()

    async def _serve(self, host: str, port: int, bound: Future[int]) -> None:
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        app = guarded_site(self._guard, "spikeloop.console", __package__)
        app.router.add_get("/stream", self._stream)
        app.router.add_get("/token", self._tell_token)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        try:
            await runner.setup()
            await listen(runner, host, port)
        except Exception as error:
            bound.set_exception(error)
        else:
            bound.set_result(runner.addresses[0][1])
            await self._stopping.wait()
            await asyncio.gather(*(page.close() for page in list(self._pages)))
        await runner.cleanup()

    async def _tell_token(self, request: web.Request) -> web.Response:
        return web.Response(text=self._guard.token)

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        page = web.WebSocketResponse(timeout=0.2, compress=False, max_msg_size=512)
        await page.prepare(request)
        self._pages[page], clock = asyncio.Event(), PageClock()
        sending = asyncio.create_task(self._send_scenes(page))
        try:
            async for message in page:
                if message.type == WSMsgType.TEXT:
                    with suppress(ValidationError):
                        self._take(page, _Report.model_validate_json(message.data), clock)
        finally:
            sending.cancel()
            del self._pages[page]
            if page is self._subjects:
                self.mouse = Mouse(self.mouse.travelled)
        return page

    async def _send_scenes(self, page: web.WebSocketResponse) -> None:
        """Always the newest, so that a slow page holds up no other."""
        with suppress(ConnectionError):
            while await self._pages[page].wait():
                self._pages[page].clear()
                await page.send_str(self._scene)

    def _take(self, page: web.WebSocketResponse, report: _Report, clock: PageClock) -> None:
        t_ns = clock.ours(report.at_ms, report.sent_ms, time.monotonic_ns())
        if report.start:
            self._subjects = page
            self.started.set()
        if page is not self._subjects:
            return
        self.timeline.reports.extend(
            (t_ns, w) for w in (report.drew, report.sound) if w is not None
        )
        if report.mouse:
            right, up, across, buttons = report.mouse
            travelled = self.mouse.travelled + complex(right, up)
            self.mouse = Mouse(
                travelled, min(max(across, -1), 1), bool(buttons & 1), bool(buttons & 2)
            )


def _sound_for(events: list[str], command: Command) -> str | None:
    for event in events:
        if event == SELECT or is_outcome(event):
            return "right" if event in (SUCCESS, SELECT) else "wrong"
    return "click" if command.new_clicks else None
