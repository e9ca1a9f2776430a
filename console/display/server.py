"""The server of the subject's display, which runs on a thread of the task's process.

The page reports what it drew and when, and those times are converted to this machine's clock.
"""

import asyncio
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from aiohttp import WSMsgType, web
from pydantic import Field, ValidationError

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.options import Table
from spikeloop.lab.experiments.guidance import ENDINGS, OUTCOME_WORDS, REST, WAIT, Guidance, Phase
from spikeloop.protocol.client import Command
from spikeloop.protocol.names import SELECT, SUCCESS, WRONG, is_outcome
from spikeloop.simulation.subjects.mouse import Mouse
from spikeloop.simulation.tasks import AnyTask, Frame, cursor, track
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, WINDOW_CM, CursorTask, Grid
from spikeloop.simulation.tasks.keyboard import Keyboard
from ..auth import Auth, guarded_site, listen, to_json

_ROAD_STEP = 0.5  # length of one drawn segment of the road, in cycles
_ROAD_STEPS = 24  # segments drawn ahead, and as many behind
_MAX_TYPED_CHARS = 2000

_SCENES_KEPT = 512  # sent scenes that a page's report can still refer to
_OFFSETS_KEPT = 240  # messages over which the page's clock offset is estimated
_MAX_REPORT_AGE_NS = 30 * SECOND  # the daemon takes nothing much older

_CLOSING_S = 0.2  # how long a page may take to close

_Time = Annotated[float, Field(ge=0, le=1e12)]
_Move = Annotated[float, Field(ge=-1000, le=1000)]


def guide_of(guidance: Guidance, task: AnyTask | None) -> dict[str, Any]:
    """Describe the words around the scene, or on a card in its place."""
    words = guidance.words(task)
    has_ended = guidance.phase in ENDINGS
    return {
        **words._asdict(),
        "card": has_ended or guidance.phase is Phase.READING,
        "ended": has_ended,
        "live": guidance.is_live(task),
        "rest": words == REST,
        "cue": guidance.cue(task),
        "wait": WAIT if guidance.phase is Phase.FITTING else "",
        "progress": guidance.share_done(task),
    }


def scene_of(task: AnyTask, frame: Frame, is_live: bool) -> dict[str, Any]:
    """Describe what the page draws. The target is NaN (none) unless a trial `is_live`."""
    if isinstance(task, track.Cycling):
        return _road(task) | {"target": task.target if is_live else math.nan}
    scene = {
        "cursor": frame.signals["cursor"],
        "target": shown_target(frame, is_live),
        "dwelt": task.dwelt,
    }
    if isinstance(task, cursor.Arm):
        return {**scene, "kind": "space", "bounds": cursor.BOUNDS_CM, "window": WINDOW_CM}
    return {**scene, "kind": "plane", "bounds": SCREEN_HIGH, **_choices(task, is_live)}


def shown_target(frame: Frame, is_live: bool) -> tuple[float, ...]:
    target = frame.signals["target"]
    return target if is_live else (math.nan,) * len(target)


def outcome_of(task: AnyTask, frame: Frame, before: dict[str, Any] | None) -> dict[str, Any]:
    """Describe the trial that this frame ended. `before` is the last scene with its target."""
    outcome = task.trials[-1].outcome
    place = frame.signals["cursor"]
    if isinstance(task, Grid) and outcome in (SELECT, WRONG):
        key = min(task.keys, key=lambda middle: abs(middle - complex(*place)))
        place = key.real, key.imag
    elif before:
        place = before["target"]
    good = outcome in (SUCCESS, SELECT)
    return {"good": good, "place": place, "text": OUTCOME_WORDS.get(outcome, "")}


def _choices(task: CursorTask, is_live: bool) -> dict[str, Any]:
    scene: dict[str, Any] = {"window": task.window_cm}
    if task.under is not None and is_live:
        scene["under"] = task.under.real, task.under.imag
    if isinstance(task, Grid):
        scene["side"] = task.side
    if isinstance(task, Keyboard):
        scene |= {"labels": task.labels, "prompt": task.prompt}
        scene["typed"] = task.typed[-_MAX_TYPED_CHARS:]
        if task.opens_at is not None:
            scene["opens_at"] = task.opens_at.real, task.opens_at.imag
    return scene


def _road(task: track.Cycling) -> dict[str, Any]:
    """Describe a pedalling task's scene. A plain track is a straight road."""
    scene = {"kind": "road", "place": task.position, "step": _ROAD_STEP}
    scene |= {"window": 2 * track.WINDOW_CYCLES, "half_width": track.HALF_WIDTH_CYCLES}
    if not isinstance(task, track.Steering):
        return {**scene, "bends": [0.0] * 2 * _ROAD_STEPS, "aside": 0.0, "askew": 0.0}
    places = (task.position + (n + 0.5) * _ROAD_STEP for n in range(-_ROAD_STEPS, _ROAD_STEPS))
    here = task.direction_at(task.position)
    bends = [round(task.direction_at(place) - here, 4) for place in places]
    return {**scene, "bends": bends, "aside": task.aside, "askew": task.askew}


class Sent(NamedTuple):
    born_ns: int  # when the daemon sent its command
    cursor: tuple[float, ...]
    target: tuple[float, ...]


class PageClock:
    """Converts a page's times to ours, by the offset of the quickest recent message."""

    def __init__(self) -> None:
        self._offsets_ns: deque[int] = deque(maxlen=_OFFSETS_KEPT)
        self._sent_ms = 0.0

    def ours(self, at_ms: float, sent_ms: float, received_ns: int) -> int:
        if sent_ms < self._sent_ms:  # a page's clock only rises, so one of the two is an outlier
            self._offsets_ns.clear()
        self._sent_ms = sent_ms
        self._offsets_ns.append(received_ns - round(sent_ms * MS))
        return min(round(at_ms * MS) + min(self._offsets_ns), received_ns)


class Timeline:
    """Matches a page's reports to sent scenes. The server's thread only appends to `reports`."""

    def __init__(self) -> None:
        self.reports: deque[tuple[int, int | str]] = deque(maxlen=_SCENES_KEPT)  # a seq or a sound
        self._sent: dict[int, Sent] = {}
        self._delays_ms: Counter[int] = Counter()

    def note(self, seq: int, sent: Sent) -> None:
        self._sent[seq] = sent
        if len(self._sent) > _SCENES_KEPT:
            del self._sent[next(iter(self._sent))]

    def take(self, now_ns: int) -> Iterator[dict[str, Any]]:
        """Drain the reports, each as the arguments of `send_behavior`."""
        while self.reports:
            t_ns, what = self.reports.popleft()
            if now_ns - t_ns > _MAX_REPORT_AGE_NS:
                continue
            if isinstance(what, str):
                yield {"event": f"sound {what}", "t_ns": t_ns}
            elif sent := self._sent.get(what):
                self._delays_ms[round((t_ns - sent.born_ns) / MS)] += 1
                shown = {"drawn": sent.cursor, "drawn_target": sent.target}
                yield {**shown, "drawn_seq": what, "t_ns": t_ns}

    def figures(self) -> dict[str, Any]:
        if not self._delays_ms:
            return {"frames": 0}
        delays_ms, counts = np.array(sorted(self._delays_ms.items())).T
        rows = np.searchsorted(counts.cumsum(), counts.sum() * np.array([0.5, 0.99, 1]))
        delay_ms = dict(zip(("p50", "p99", "max"), delays_ms[rows].tolist(), strict=True))
        return {"frames": int(counts.sum()), "frame_delay_ms": delay_ms}


class _Report(Table):
    sent_ms: _Time
    at_ms: _Time = 0
    started_ms_ago: _Time | None = None  # so that a page which comes back displaces no later one
    drew: int | None = None
    sound: Literal["right", "wrong", "click"] | None = None
    mouse: tuple[_Move, _Move, _Move, int] | None = None  # right, up, across, buttons


@dataclass
class _Page:
    changed: asyncio.Event = field(default_factory=asyncio.Event)
    clock: PageClock = field(default_factory=PageClock)
    started_ns: int | None = None


class SubjectDisplay:
    """Sends each frame that it is called with to every page. The last started is the subject's."""

    def __init__(self, auth: Auth, send_behavior: Callable[..., object], mouse: bool) -> None:
        self.started = threading.Event()
        self.mouse = Mouse()
        self.timeline = Timeline()
        self.guidance = Guidance()
        self.first_seen_s = 0.0  # when a page first connected, by the monotonic clock
        self._auth = auth
        self._send_behavior = send_behavior
        self._pages: dict[web.WebSocketResponse, _Page] = {}
        self._task: AnyTask | None = None  # of this block, once it has shown a frame
        # Replaced and never changed, since the server's thread reads it.
        self._view: dict[str, Any] = {
            "guide": guide_of(self.guidance, None),
            "scene": None,
            "seq": None,
            "outcome": {"count": 0},
            "sound": (0, ""),
            "mouse": mouse,
        }

    def open(self, host: str, port: int) -> int:
        """Start serving, and return the port once the page can be opened."""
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
        self._task = task
        view = self._view
        is_live = self.guidance.is_live(task)
        scene = scene_of(task, frame, is_live) | {"idle": command.idle}
        changes: dict[str, Any] = {"scene": scene, "seq": command.seq}
        sound = "click" if command.new_clicks else None
        if any(event == SELECT or is_outcome(event) for event in frame.events):
            outcome = outcome_of(task, frame, view["scene"])
            changes["outcome"] = outcome | {"count": view["outcome"]["count"] + 1}
            sound = "right" if outcome["good"] else "wrong"
        if sound:
            changes["sound"] = view["sound"][0] + 1, sound
        sent = Sent(born_ns, frame.signals["cursor"], shown_target(frame, is_live))
        self.timeline.note(command.seq, sent)
        self._publish(changes)

    def tell(self, guidance: Guidance) -> None:
        self.guidance = guidance
        if guidance.phase in (Phase.READING, Phase.RUNNING):
            self._task = None
        self._publish({"scene": None} if guidance.phase is Phase.READING else {})

    def _publish(self, changes: dict[str, Any]) -> None:
        self._view = self._view | changes | {"guide": guide_of(self.guidance, self._task)}
        if self._pages:
            self._loop.call_soon_threadsafe(self._announce)
        for report in self.timeline.take(time.monotonic_ns()):
            self._send_behavior(**report)

    def _announce(self) -> None:
        for page in self._pages.values():
            page.changed.set()

    async def _serve(self, host: str, port: int, bound: Future[int]) -> None:
        self._loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        app = guarded_site(self._auth, "spikeloop.console", __package__)
        app.router.add_get("/stream", self._stream)
        app.router.add_get("/token", self._serve_token)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=_CLOSING_S)
        try:
            await runner.setup()
            await listen(runner, host, port)
        except Exception as error:
            bound.set_exception(error)
        else:
            bound.set_result(runner.addresses[0][1])
            await self._stopping.wait()
            await asyncio.gather(*map(self._close_page, list(self._pages)))
        await runner.cleanup()

    async def _serve_token(self, request: web.Request) -> web.Response:
        return web.Response(text=self._auth.token)

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(timeout=_CLOSING_S, compress=False, max_msg_size=512)
        await socket.prepare(request)
        page = self._pages[socket] = _Page()
        self.first_seen_s = self.first_seen_s or time.monotonic()
        sending = asyncio.create_task(self._send_views(socket, page))
        try:
            async for message in socket:
                if message.type == WSMsgType.TEXT:
                    with suppress(ValidationError):
                        self._handle_report(page, _Report.model_validate_json(message.data))
        finally:
            sending.cancel()
            if page is self._subjects_page():
                self.mouse = Mouse(self.mouse.travelled)
            del self._pages[socket]
        return socket

    async def _send_views(self, socket: web.WebSocketResponse, page: _Page) -> None:
        """Send the current view, then always the newest, so a slow page holds up no other."""
        with suppress(ConnectionError):
            await socket.send_str(to_json(self._view))
            while await page.changed.wait():
                page.changed.clear()
                await socket.send_str(to_json(self._view))

    async def _close_page(self, socket: web.WebSocketResponse) -> None:
        """Close a page after sending the last view, which says how the run ended."""
        with suppress(ConnectionError, TimeoutError):
            await asyncio.wait_for(socket.send_str(to_json(self._view)), _CLOSING_S)
        await socket.close()

    def _subjects_page(self) -> _Page | None:
        started = [page for page in self._pages.values() if page.started_ns is not None]
        return max(started, key=lambda page: page.started_ns or 0, default=None)

    def _handle_report(self, page: _Page, report: _Report) -> None:
        now_ns = time.monotonic_ns()
        t_ns = page.clock.ours(report.at_ms, report.sent_ms, now_ns)
        if report.started_ms_ago is not None:
            page.started_ns = now_ns - round(report.started_ms_ago * MS)
            self.started.set()
        if page is not self._subjects_page():
            return
        for what in (report.drew, report.sound):
            if what is not None:
                self.timeline.reports.append((t_ns, what))
        if report.mouse:
            right, up, across, buttons = report.mouse
            travelled = self.mouse.travelled + complex(right, up)
            across = min(max(across, -1), 1)
            self.mouse = Mouse(travelled, across, bool(buttons & 1), bool(buttons & 2))
