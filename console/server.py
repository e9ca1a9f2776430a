"""The web server: the page, its stream of readings, its actions and the metrics."""

import asyncio
import math
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import Any

from aiohttp import WSCloseCode, web
from prometheus_client import generate_latest

from spikeloop.core.errors import InputError, valid_text
from spikeloop.protocol.client import Refused
from .actions import Actions, Link, Poller, TellDemo
from .auth import Auth, guarded_site, listen, to_json
from .metrics import StatusCollector
from .model_store import ModelStore
from .status_cache import StatusCache

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_REPORT_EVERY_S = 0.2
_SCAN_EVERY_S = 1.0


class Console:
    def __init__(
        self, link: Link, guard: Auth, store: ModelStore, tell_demo: TellDemo | None
    ) -> None:
        self._link = link
        self._guard = guard
        self._store = store
        self._cache = StatusCache()
        self._actions = Actions(link, store, tell_demo)
        self._pages: set[web.WebSocketResponse] = set()

    async def serve(self, host: str, port: int, announce: Callable[[int], None]) -> None:
        """Until SIGINT or SIGTERM. `announce` gets the port once the page can be opened."""
        loop = asyncio.get_running_loop()
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stopping.set)
        async with AsyncExitStack() as cleanup:
            self._poller = Poller(
                self._link, lambda *news: loop.call_soon_threadsafe(self._cache.update, *news)
            )
            cleanup.callback(self._poller.close)
            cleanup.push_async_callback(self._actions.fitter.cancel)
            runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=0.5)
            await runner.setup()
            cleanup.push_async_callback(runner.cleanup)
            await asyncio.to_thread(self._store.scan)
            await listen(runner, host, port)
            cleanup.callback(asyncio.create_task(self._follow_blocks()).cancel)
            announce(runner.addresses[0][1])
            while not stopping.is_set():
                with suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), _SCAN_EVERY_S)
                await asyncio.to_thread(self._store.scan)

    async def _follow_blocks(self) -> None:
        """Apart from the scan of the models, since a long session takes a while to read."""
        while True:
            if self._pages and (status := self._cache.status):
                await self._actions.blocks.scan(status)
            await asyncio.sleep(_SCAN_EVERY_S)

    def _application(self) -> web.Application:
        app = guarded_site(self._guard, __package__)
        app.router.add_get("/stream", self._stream)
        app.router.add_post("/action", self._act)
        app.router.add_get("/metrics", self._metrics)
        app.on_shutdown.append(self._close_pages)
        return app

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """The page asks for each reading, so a slow one never works through a queue of old ones."""
        page = web.WebSocketResponse(timeout=0.5, compress=False, max_msg_size=64)
        await page.prepare(request)
        self._pages.add(page)
        reported_at = -math.inf
        try:
            async for _ in page:
                self._poller.hurry()
                await self._cache.wait_for_news(_REPORT_EVERY_S)
                if not self._cache.status:
                    reported_at = -math.inf
                    reading = {"outage": {**self._cache.outage(), "endpoint": self._link.control}}
                else:
                    reading = {"motion": self._cache.motion()}
                    if time.monotonic() - reported_at >= _REPORT_EVERY_S:
                        reported_at, reading["report"] = time.monotonic(), self._report()
                await page.send_str(to_json(reading))
        except ConnectionError:
            pass
        finally:
            self._pages.discard(page)
        return page

    def _report(self) -> dict[str, Any]:
        return {
            **self._cache.report(),
            "blocks": self._actions.blocks.describe(),
            "models": self._store.models,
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
        body = generate_latest(StatusCollector(self._cache.status, self._cache.telemetry))
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def _close_pages(self, app: web.Application) -> None:
        await asyncio.gather(*(page.close(code=WSCloseCode.GOING_AWAY) for page in self._pages))
