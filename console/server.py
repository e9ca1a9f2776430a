"""The web server: the page, its stream of readings, its actions and the metrics."""

import asyncio
import json
import math
import os
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from importlib.resources import files
from typing import Any

from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler

from spikeloop.core.errors import InputError, valid_text
from spikeloop.protocol.client import Refused
from . import metrics
from .actions import Actions, TellDemo
from .board import Board
from .guard import HEADERS, Guard
from .link import Link, Poller
from .shelf import Shelf

_REPORT_EVERY_S = 0.2
_SCAN_EVERY_S = 1.0
_MOST_REQUEST_BYTES = 1 << 16
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Console:
    def __init__(self, link: Link, guard: Guard, shelf: Shelf, tell_demo: TellDemo | None) -> None:
        self._link, self._guard, self._shelf = link, guard, shelf
        self._board = Board()
        self._actions = Actions(link, self._board, shelf, tell_demo)
        self._pages: set[web.WebSocketResponse] = set()
        static = files(__package__).joinpath("static").iterdir()
        self._files = {file.name: file.read_bytes() for file in static if file.is_file()}

    async def serve(self, host: str, port: int, announce: Callable[[int], None]) -> None:
        """Until SIGINT or SIGTERM. `announce` gets the port once the page can be opened."""
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stopping.set)
        async with AsyncExitStack() as cleanup:
            self._poller = Poller(
                self._link, lambda *news: loop.call_soon_threadsafe(self._board.update, *news)
            )
            cleanup.callback(self._poller.close)
            cleanup.push_async_callback(self._actions.fitter.cancel)
            runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.5)
            await runner.setup()
            cleanup.push_async_callback(runner.cleanup)
            await asyncio.to_thread(self._shelf.scan)
            await _listen(runner, host, port)
            announce(runner.addresses[0][1])
            while not stopping.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), _SCAN_EVERY_S)
                await asyncio.to_thread(self._shelf.scan)

    def _application(self) -> web.Application:
        @web.middleware
        async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._guard.check(request)
            return await handler(request)

        app = web.Application(middlewares=[guarded], client_max_size=_MOST_REQUEST_BYTES)
        app.router.add_get("/", self._file)
        app.router.add_get("/static/{name}", self._file)
        app.router.add_get("/stream", self._stream)
        app.router.add_post("/action", self._act)
        app.router.add_get("/metrics", self._metrics)
        app.on_response_prepare.append(_add_headers)
        app.on_shutdown.append(self._close_pages)
        return app

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        kind = _TYPES.get(name.rpartition(".")[2])
        if name not in self._files or not kind:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """The page asks for each reading, so a slow one never works through a queue of old ones."""
        page = web.WebSocketResponse(timeout=0.5, compress=False, max_msg_size=64)
        await page.prepare(request)
        self._pages.add(page)
        reported_at = -math.inf
        try:
            async for _ in page:
                self._poller.hurry()
                await self._board.wait_for_news(_REPORT_EVERY_S)
                if not self._board.status:
                    reported_at = -math.inf
                    reading = {"outage": {**self._board.outage(), "endpoint": self._link.control}}
                else:
                    reading = {"motion": self._board.motion()}
                    if time.monotonic() - reported_at >= _REPORT_EVERY_S:
                        reported_at, reading["report"] = time.monotonic(), self._report()
                await page.send_str(_to_json(reading))
        except ConnectionError:
            pass
        finally:
            self._pages.discard(page)
        return page

    def _report(self) -> dict[str, Any]:
        return {
            **self._board.report(),
            "models": self._shelf.models,
            "decoders": self._actions.fitter.decoders,
            "fit": self._actions.fitter.job,
            "demo": self._actions.demo,
        }

    async def _act(self, request: web.Request) -> web.Response:
        if request.content_type != "application/json":  # which no other page's form can send
            raise web.HTTPUnsupportedMediaType(text="send application/json\n")
        try:
            await self._actions.perform(await request.read())
        except (InputError, Refused) as error:
            return web.Response(status=400, text=valid_text(error))
        except TimeoutError as error:
            return web.Response(status=504, text=valid_text(error))
        return web.Response(status=204)

    async def _metrics(self, request: web.Request) -> web.Response:
        text = metrics.exposition(self._board.status, self._board.telemetry)
        return web.Response(body=text.encode(), headers={"Content-Type": metrics.CONTENT_TYPE})

    async def _close_pages(self, app: web.Application) -> None:
        await asyncio.gather(*(page.close(code=WSCloseCode.GOING_AWAY) for page in self._pages))


async def _listen(runner: web.AppRunner, host: str, port: int) -> None:
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such address on this machine"
        raise InputError(
            f"cannot listen on {host} port {port}: {cause}; change --host or --port"
        ) from None


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def _to_json(value: object) -> str:
    """A browser cannot parse NaN or Infinity, which a faulted decoder may report."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))
