"""Plain requests to the console and the display."""

import http.client
from urllib.parse import parse_qs, urlsplit

TOKEN = "a-token-for-this-test"
WEBSOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def bare(address):
    """The address without its token."""
    return address.partition("?")[0]


def fetch(address, path, headers=None, body=None):
    """Sends the token, if the address has one."""
    for token in parse_qs(urlsplit(address).query).get("token", ()):
        headers = {"Authorization": f"Bearer {token}"} | (headers or {})
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        return reply
    finally:
        connection.close()
