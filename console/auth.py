"""Access control for the console and the display: a token is needed, and no other origin."""

import hmac
import ipaddress
import json
import os
import re
import secrets
import socket
from collections.abc import Sequence
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler

from spikeloop.core.errors import InputError
from spikeloop.core.users import User, address_in, tcp_user

_TOKEN = re.compile(r"[A-Za-z0-9._~-]{16,}")
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::\d{1,5})?")

# The page loads only its own files, runs no inline script and cannot be framed.
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}

_MAX_REQUEST_BYTES = 1 << 16
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class Origins:
    """Keeps out the pages of other origins than the server's own and `others`.

    `host` is the address that is served, and `names` are further names of this machine.
    """

    def __init__(self, host: str, names: Sequence[str] = (), others: Sequence[str] = ()) -> None:
        self._names = {name.lower() for name in (host, socket.gethostname(), *names)}
        self._others = [origin.lower().removesuffix("/") for origin in others]
        for origin in self._others:
            scheme, _, rest = origin.partition("://")
            if scheme not in ("http", "https") or not _HOST.fullmatch(rest):
                raise InputError(
                    f"{origin!r} is not a page's origin; give one such as http://localhost:8000"
                )

    def check(self, request: web.Request) -> None:
        host = request.headers.get("Host", "").lower()
        if not self._is_own_host(host):
            raise web.HTTPForbidden(
                text="this server is not known by that name; use its address, or --allow-host\n"
            )
        origin = request.headers.get("Origin")
        admitted = (f"http://{host}", f"https://{host}", *self._others)
        if origin is not None and origin.lower() not in admitted:
            raise web.HTTPForbidden(text="a page of another origin may not use this server\n")

    def _is_own_host(self, host: str) -> bool:
        """Whether `host` is ours: a stranger's name that resolves here would pass as our origin."""
        if not (match := _HOST.fullmatch(host)):
            return False
        name = match["v6"] or match["name"]
        return is_loopback(name) or name in self._names or _address(name) is not None


class Auth:
    """Checks requests against a token, random unless given. `keyed`: the daemon asks for keys."""

    def __init__(
        self, host: str, token: str | None, names: Sequence[str] = (), keyed: bool = False
    ) -> None:
        if token is not None and not _TOKEN.fullmatch(token):
            raise InputError(
                "the token is too short or not plain; use 16 or more letters or digits"
            )
        self.token = token or secrets.token_hex(24)
        self._host = host
        self._token_given = token is not None
        self._keyed = keyed
        self._origins = Origins(host, names)
        self._loopback_only = is_loopback(host) and not names

    def address(self, port: int) -> str:
        """Return the URL to print. A given token outlasts this process, so it is left out."""
        name = socket.gethostname() if self._host in ("", "0.0.0.0", "::") else self._host
        name = f"[{name}]" if ":" in name else name
        return f"http://{name}:{port}/?token={'TOKEN' if self._token_given else self.token}"

    def check(self, request: web.Request) -> None:
        self._origins.check(request)
        if request.path.startswith("/static/") or self._has_token(request):
            return
        if not self._is_exempt(request):
            raise web.HTTPUnauthorized(
                text="this page needs its token; open the whole address that was printed when it "
                "was started, which ends in ?token=…\n",
                headers={"WWW-Authenticate": "Bearer"},
            )

    def _has_token(self, request: web.Request) -> bool:
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        given = request.query.get("token", bearer).encode(errors="replace")
        return hmac.compare_digest(given, self.token.encode())

    def _is_exempt(self, request: web.Request) -> bool:
        """Whether this is a trusted user's program that cannot know a made-up token.

        One is a scraper. The other is the subject's page, which asks each new task for its token.
        """
        if self._token_given or request.path not in ("/metrics", "/token"):
            return False
        if (user := _local_user(request)) is None:
            return False
        if request.path == "/token":
            return user.is_owner if self._keyed else user.is_trusted
        return self._loopback_only and not self._keyed and user.is_trusted


def is_proxied(request: web.Request) -> bool:
    return any(header in request.headers for header in ("Forwarded", "X-Forwarded-For"))


def _local_user(request: web.Request) -> User | None:
    """Find the user who sent this over loopback, unless a proxy did so for somebody else."""
    ours = request.get_extra_info("sockname")
    theirs = request.get_extra_info("peername")
    if is_proxied(request) or not (ours and theirs and address_in(theirs).is_loopback):
        return None
    return tcp_user(ours, theirs)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"


def guarded_site(auth: Auth, *packages: str) -> web.Application:
    """Serve each package's `static` folder behind `auth`. A later file hides its namesake."""
    static = (file for package in packages for file in files(package).joinpath("static").iterdir())
    bodies = {file.name: file.read_bytes() for file in static if file.is_file()}

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        auth.check(request)
        return await handler(request)

    async def serve_file(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        kind = _TYPES.get(name.rpartition(".")[2])
        if name not in bodies or not kind:
            raise web.HTTPNotFound
        return web.Response(body=bodies[name], content_type=kind, charset="utf-8")

    app = web.Application(middlewares=[guarded], client_max_size=_MAX_REQUEST_BYTES)
    app.router.add_get("/", serve_file)
    app.router.add_get("/static/{name}", serve_file)
    app.on_response_prepare.append(_add_headers)
    return app


async def listen(runner: web.AppRunner, host: str, port: int) -> None:
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, UnicodeError) as error:
        raise cannot_listen(error, host, port) from None


def cannot_listen(error: Exception, host: str, port: int) -> InputError:
    number = getattr(error, "errno", None) or 0
    cause = os.strerror(number) if number > 0 else "no such address on this machine"
    return InputError(f"cannot listen on {host} port {port}: {cause}; change --host or --port")


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def to_json(value: object) -> str:
    """Encode as JSON, with null for a faulted decoder's NaN or Infinity, which browsers refuse."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))
