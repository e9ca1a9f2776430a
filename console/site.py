"""What the console and the subject's display share: a guarded server of one page's files."""

import json
import os
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler

from spikeloop.core.errors import InputError
from .guard import HEADERS, Guard

_MOST_REQUEST_BYTES = 1 << 16
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def guarded_site(guard: Guard, *packages: str) -> web.Application:
    """Serves each package's `static` folder. Of two files with one name, the later counts."""
    static = (file for package in packages for file in files(package).joinpath("static").iterdir())
    bodies = {file.name: file.read_bytes() for file in static if file.is_file()}

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        guard.check(request)
        return await handler(request)

    async def serve_file(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        kind = _TYPES.get(name.rpartition(".")[2])
        if name not in bodies or not kind:
            raise web.HTTPNotFound
        return web.Response(body=bodies[name], content_type=kind, charset="utf-8")

    app = web.Application(middlewares=[guarded], client_max_size=_MOST_REQUEST_BYTES)
    app.router.add_get("/", serve_file)
    app.router.add_get("/static/{name}", serve_file)
    app.on_response_prepare.append(_add_headers)
    return app


async def listen(runner: web.AppRunner, host: str, port: int) -> None:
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


def to_json(value: object) -> str:
    """A browser cannot parse NaN or Infinity, which a faulted decoder may report."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))
