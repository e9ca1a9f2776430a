"""Who may talk to the console: no other web page, and from afar nobody without the token."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Sequence

from aiohttp import web

from spikeloop.core.errors import InputError

_TOKEN = re.compile(r"[A-Za-z0-9._~-]{16,}")
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::\d{1,5})?")

# The page loads only its own files, runs no inline script and cannot be framed.
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    def __init__(self, host: str, token: str | None, names: Sequence[str] = ()) -> None:
        if token is None and (names or not _is_loopback(host)):
            raise InputError(
                f"serving as {names[0] if names else host!r} lets other machines drive the rig, so "
                "it needs a token; set SPIKELOOP_TOKEN, such as to `openssl rand -hex 16`"
            )
        if token is not None and not _TOKEN.fullmatch(token):
            raise InputError(
                "the token is too short or not plain; use 16 or more letters or digits"
            )
        self._token = token
        self._names = {name.lower() for name in (host, socket.gethostname(), *names)}

    def check(self, request: web.Request) -> None:
        host = request.headers.get("Host", "").lower()
        if not self._is_ours(host):
            raise web.HTTPForbidden(
                text="this console is not known by that name; use its address, or --allow-host\n"
            )
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise web.HTTPForbidden(text="only the console's own page may use it\n")
        if self._token and not request.path.startswith("/static/"):
            bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
            given = request.query.get("token", bearer).encode(errors="replace")
            if not hmac.compare_digest(given, self._token.encode()):
                raise web.HTTPUnauthorized(
                    text="this console needs its token; add ?token=TOKEN to the address\n",
                    headers={"WWW-Authenticate": "Bearer"},
                )

    def _is_ours(self, host: str) -> bool:
        """A stranger's name may resolve to this machine, and would then pass as our origin."""
        if not (match := _HOST.fullmatch(host)):
            return False
        name = match["v6"] or match["name"]
        if _is_loopback(name):
            return True
        return self._token is not None and (name in self._names or _address(name) is not None)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"
