"""The gateway's process, and its tasks over a WebSocket."""

import asyncio
import gc
import signal
import socket
import struct
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress

from aiohttp import WSMsgType, web

from spikeloop.core.errors import InputError
from spikeloop.core.users import User, address_in, is_this_machine, tcp_user
from ..actions import Link
from ..auth import Origins, is_loopback, is_proxied, listen
from .hub import GONE_AFTER_S, Hub, Task
from .messages import MAX_MESSAGE_BYTES, parse
from .udp import UdpServer

# RFC 6455: a whole binary message, whose length follows in 16 bits.
_BINARY_FRAME = struct.Struct("!2sH")
_WHOLE_BINARY = b"\x82\x7e"
_SEND_BUFFER_BYTES = 16 << 10  # few commands can grow old in it
_MAX_UNREAD_REPLIES = 1000
_FIRST_ANSWER_S = 1.0  # how long the start waits for a daemon, which may also come later


class _WebTask(Task):
    """It lasts as long as its connection."""

    def __init__(
        self,
        hub: Hub,
        user: User | None,
        websocket: web.WebSocketResponse,
        transport: asyncio.Transport,
    ) -> None:
        self.replies = asyncio.Queue[str | None]()  # None once it has ended
        self._websocket = websocket
        self._transport = transport
        super().__init__(hub, transport.get_extra_info("peername"), user)
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        if not self.is_local:  # a machine that loses power says no goodbye
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * GONE_AFTER_S)

    def send_command(self, datagram: bytes) -> None:
        # aiohttp's send would wait for a further turn of the event loop, and queue without limit.
        transport = self._transport
        if not (
            transport.get_write_buffer_size() or transport.is_closing() or self._websocket.closed
        ):
            transport.write(_BINARY_FRAME.pack(_WHOLE_BINARY, len(datagram)) + datagram)

    def send_reply(self, text: str) -> None:
        if self.replies.qsize() < _MAX_UNREAD_REPLIES:
            self.replies.put_nowait(text)

    def hang_up(self) -> None:
        self.replies.put_nowait(None)

    async def write_replies(self) -> None:
        with suppress(ConnectionError):
            while text := await self.replies.get():
                await self._websocket.send_str(text)
            await self._websocket.close()


class Gateway:
    def __init__(self, link: Link, host: str, origins: Origins) -> None:
        if link.key and not is_loopback(host):
            raise InputError(
                f"--host {host} would offer in the clear what the daemon's keys protect; "
                "stay on loopback, or give the daemon access.allow in place of keys"
            )
        self._hub = Hub(link)
        self._host = host
        self._origins = origins

    async def serve(self, port: int, announce: Callable[[dict[str, str]], None]) -> None:
        """Serve until SIGINT or SIGTERM. `announce` gets the addresses once they can be used."""
        hub = self._hub
        stopping = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        async with AsyncExitStack() as cleanup:
            udp = UdpServer(hub, self._host, port)
            cleanup.callback(udp.close)
            address, udp_port = udp.socket.getsockname()[:2]
            app = web.Application()
            app.router.add_get("/", self._serve_websocket)
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
            await runner.setup()
            cleanup.push_async_callback(runner.cleanup)
            cleanup.callback(hub.close)
            await listen(runner, address, port)
            # If one of these fails, so does the gateway, and tasks do not wait on it in vain.
            async with asyncio.TaskGroup() as group:
                jobs = [
                    group.create_task(job) for job in (hub.follow_daemon(), hub.feed.report_quiet())
                ]
                with suppress(TimeoutError):
                    await asyncio.wait_for(hub.found.wait(), _FIRST_ANSWER_S)
                gc.freeze()  # a full collection would hold a command up for milliseconds
                name = f"[{address}]" if ":" in address else address
                web_port = runner.addresses[0][1]
                announce({"udp": f"{name}:{udp_port}", "websocket": f"ws://{name}:{web_port}/"})
                await stopping.wait()
                for job in jobs:
                    job.cancel()

    async def _serve_websocket(self, request: web.Request) -> web.WebSocketResponse:
        user = self._admit(request)
        websocket = web.WebSocketResponse(
            timeout=0.5, compress=False, max_msg_size=2 * MAX_MESSAGE_BYTES
        )
        await websocket.prepare(request)
        if not request.transport:
            return websocket
        task = _WebTask(self._hub, user, websocket, request.transport)
        writing = asyncio.create_task(task.write_replies())
        try:
            async for message in websocket:
                if task in self._hub.tasks and message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                    self._receive(task, message.data)
                await asyncio.sleep(0)  # a command never waits behind a flood
        finally:
            task.end()
            writing.cancel()
        return websocket

    def _admit(self, request: web.Request) -> User | None:
        """Return the client's user, if it is on this machine, or else raise the refusal."""
        refused = self._hub.refused_clients
        try:
            self._origins.check(request)
        except web.HTTPForbidden:
            origin = request.headers.get("Origin", "no origin")[:100]
            host = request.headers.get("Host", "")[:100]
            refused.add(
                f"a page of {origin!r} that asked for {host!r}; if it is your task, "
                "give the first as --allow-origin, and use this machine's address"
            )
            raise
        ours = request.get_extra_info("sockname")
        theirs = request.get_extra_info("peername")
        if is_proxied(request):  # it would pass for the proxy's user
            refused.add("a client behind a proxy; connect it directly")
        elif ours and theirs:
            user = tcp_user(ours, theirs) if is_this_machine(address_in(theirs)) else None
            if self._hub.admits(theirs, user):
                return user
        raise web.HTTPForbidden(text="this client is not admitted; see the gateway's log\n")

    def _receive(self, task: Task, data: str | bytes) -> None:
        try:
            fields = parse(data.encode() if isinstance(data, str) else data)
        except InputError as error:
            self._hub.refused_messages.add(f"a task's message: {error}")
            return
        fields.pop("ticket", None)
        task.receive(fields)
