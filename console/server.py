"""The web server: the page, its stream of readings, its actions, and Prometheus's metrics."""

import asyncio
import math
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from aiohttp import WSCloseCode, web
from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from spikeloop.core.errors import InputError, printable, valid_text
from spikeloop.protocol.client import Refused
from spikeloop.protocol.names import CHANNEL_FAULTS
from spikeloop.protocol.status import AdaptState, State, Status, Telemetry
from .actions import Actions, Link, Poller, TellDemo
from .auth import Auth, guarded_site, listen, to_json
from .model_store import ModelStore
from .status_cache import StatusCache

_BIN_COUNTERS = {
    "bins": "Commands sent.",
    "missed_deadlines": "Commands flagged late.",
    "timed_out_bins": "Bins closed by the host's clock.",
    "stale_bins": "Bins without input.",
    "skipped_bins": "Bins never sent, after a stall.",
    "fault_bins": "Bins in which the decoder had faulted.",
    "unsent_bins": "Commands that ZeroMQ refused; not those that it dropped for a slow reader.",
    "held_bins": "Bins in which the guard held the cursor.",
    "assisted_bins": "Bins in which assist had a share of the movement.",
    "unlogged_bins": "Bins that the recorder's log had no room for.",
}
# Powers of two are edges of the daemon's own buckets, so these counts are exact.
_EDGES_NS = [1 << power for power in range(13, 28)]
_MIDDLE_OF_BUCKET = 2 ** (-1 / 64)  # of its upper edge: the daemon has 32 for each doubling

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_REPORT_EVERY_S = 0.2  # between full reports to a page; motion is sent more often
_SCAN_EVERY_S = 1.0  # between scans of the disk for models and blocks


@dataclass
class StatusCollector(Collector):
    """Prometheus metrics. While the daemon is down: only `spikeloop_up 0`, no stale figures."""

    status: Status | None
    telemetry: Telemetry | None

    def collect(self) -> Iterator[Metric]:
        yield _family("up", "Whether the daemon answers and its bins advance.", bool(self.status))
        if self.status:
            yield from _of_status(self.status)
        if self.status and self.telemetry:
            yield from _of_telemetry(self.telemetry)


def _of_status(status: Status) -> Iterator[Metric]:
    states = {state: state == status["state"] for state in get_args(State)}
    yield _family("state", "1 for the state in force.", states, "state")
    yield _family("bin_seconds", "The bin's width and deadline.", status["bin_ms"] / 1000)
    for name, meaning in _BIN_COUNTERS.items():
        yield _family(f"{name}_total", meaning, status[name])  # type: ignore[literal-required]
    yield _family("events_total", "Threshold crossings.", status["events"], "fate")
    for name in ("gain", "assist"):
        yield _family(name, f"The output's {name}.", status["output"][name])
    channels = {name: len(status["channel_health"][name]) for name in (*CHANNEL_FAULTS, "removed")}
    channels["lost"] = len(status["guard"]["lost"])
    channels["masked"] = len(status["masked"])
    yield _family("channels", "Channels in each condition.", channels, "condition")
    delays = {rank: us / 1e6 for rank, us in status["delay_us"].items() if us is not None}
    yield _family("delay_seconds", "From a bin's end to its send.", delays, "rank")
    yield _family("held", "Whether the guard holds the cursor.", bool(status["guard"]["held"]))
    if status["drift"] is not None:
        meaning = "The typical channel's shift from its expected rate, as a z-score."
        yield _family("drift", meaning, status["drift"])
    adapt = status["adapt"]
    states = {state: state == adapt["state"] for state in get_args(AdaptState)}
    yield _family("adapt_state", "1 for what adaptation is doing.", states, "state")
    fates = {"adopted": adapt["updates"], "refused": adapt["refused"]}
    yield _family("adapt_updates_total", "Updates that adaptation made.", fates, "fate")
    yield _family("adapt_failures_total", "Times that its worker failed.", adapt["failures"])
    stale = {str(index): source["stale"] for index, source in enumerate(status["sources"])}
    yield _family("source_stale", "Whether a source is silent.", stale, "source")
    task_events = status["behavior"]["events"]
    yield _family("task_events_total", "Events that the task sent.", task_events, "event")
    if recorder := status["recorder"]:
        yield _family("recorder_failing", "Whether writes fail.", bool(recorder["error"]))
        yield _family("recorder_waiting_seconds", "Not yet on disk.", recorder["waiting_s"])
        yield _family("recorder_lost_seconds_total", "Never written.", recorder["lost_s"])


def _of_telemetry(telemetry: Telemetry) -> Iterator[Metric]:
    rates_hz = {str(channel): rate for channel, rate in enumerate(telemetry["rates_hz"])}
    yield _family("channel_rate_hertz", "Over about the last second.", rates_hz, "channel")
    histogram = telemetry["histogram"]
    buckets = list(zip(histogram["up_to_us"], histogram["bins"], strict=True))
    cumulative = []
    for edge_ns in _EDGES_NS:
        within = sum(bins for up_to_us, bins in buckets if round(up_to_us * 1000) <= edge_ns)
        cumulative.append((str(edge_ns / 1e9), within))
    total_us = sum(up_to_us * bins for up_to_us, bins in buckets) * _MIDDLE_OF_BUCKET
    yield HistogramMetricFamily(
        "spikeloop_latency_seconds",
        "From the moment a bin could close until its command was sent.",
        buckets=[*cumulative, ("+Inf", sum(histogram["bins"]))],
        sum_value=total_us / 1e6,
    )


def _family(
    name: str, meaning: str, values: float | Mapping[str, float], label: str = ""
) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    if not isinstance(values, Mapping):
        return kind(f"spikeloop_{name}", meaning, values)
    # The format escapes only a newline, so other control characters are spelt out.
    by_label: dict[str, float] = defaultdict(float)
    for text, value in values.items():
        label_value = "\n".join(map(printable, text.split("\n")))
        by_label[label_value] += value  # a name and its spelt-out twin are one series
    family = kind(f"spikeloop_{name}", meaning, labels=[label])
    for text, value in by_label.items():
        family.add_metric([text], value)
    return family


class Console:
    """The operator's web server, which polls one daemon for any number of pages."""

    def __init__(
        self, link: Link, auth: Auth, store: ModelStore, tell_demo: TellDemo | None
    ) -> None:
        self._link = link
        self._auth = auth
        self._store = store
        self._cache = StatusCache()
        self._actions = Actions(link, store, tell_demo)
        self._pages: set[web.WebSocketResponse] = set()

    async def serve(self, host: str, port: int, announce: Callable[[int], None]) -> None:
        """Serve until SIGINT or SIGTERM. `announce` gets the port once the page can be opened."""
        loop = asyncio.get_running_loop()
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stopping.set)
        async with AsyncExitStack() as cleanup:
            self._poller = Poller(
                self._link, lambda *update: loop.call_soon_threadsafe(self._cache.update, *update)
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
                if (status := self._cache.status) and "models" in status:
                    self._store.daemons_directory = Path(status["models"])
                await asyncio.to_thread(self._store.scan)

    async def _follow_blocks(self) -> None:
        """Keep scanning for blocks, apart from the models, as a long session is slow to read."""
        while True:
            if self._pages and (status := self._cache.status):
                await self._actions.blocks.scan(status)
            await asyncio.sleep(_SCAN_EVERY_S)

    def _application(self) -> web.Application:
        app = guarded_site(self._auth, __package__)
        app.router.add_get("/stream", self._stream)
        app.router.add_post("/action", self._act)
        app.router.add_get("/metrics", self._metrics)
        app.on_shutdown.append(self._close_pages)
        return app

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        """Send a reading each time the page asks, so a slow page never has a queue of old ones."""
        page = web.WebSocketResponse(timeout=0.5, compress=False, max_msg_size=64)
        await page.prepare(request)
        self._pages.add(page)
        reported_at = -math.inf
        try:
            async for _ in page:
                self._poller.hurry()
                await self._cache.wait_for_update(_REPORT_EVERY_S)
                if not self._cache.status:
                    reported_at = -math.inf
                    reading = {"outage": {**self._cache.outage(), "endpoint": self._link.control}}
                else:
                    reading = {"motion": self._cache.motion()}
                    if time.monotonic() - reported_at >= _REPORT_EVERY_S:
                        reported_at = time.monotonic()
                        reading["report"] = self._report()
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
