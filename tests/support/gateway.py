"""`spikeloop gateway` as a process, and tasks that know only its guide."""

import json
import re
import select
import socket
import struct
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

from . import SPIKELOOP, eventually
from .manual import PAGES
from .web import WEBSOCKET

GUIDE = "docs/guides/gateway.md"
OFFSETS = {
    name: int(offset)
    for name, offset in re.findall(r"^\| `(\w+)` \| \d+ \| (\d+)", PAGES[GUIDE].read_text(), re.M)
}


class Gateway:
    def __init__(self, directory, control, *arguments, prefix=()):
        self._log = Path(tempfile.mkdtemp(dir=directory), "log")
        options = ["--endpoint", control, "--port", 0, *arguments, "--json"]
        with self._log.open("w") as log:
            command = [*prefix, *SPIKELOOP, "--log", "json", "gateway", *map(str, options)]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)
        line = self.process.stdout.readline()
        assert line, self._log.read_text()
        self.addresses = json.loads(line)
        udp = urlsplit(f"//{self.addresses['udp']}")
        web = urlsplit(self.addresses["websocket"])
        self.udp = udp.hostname, udp.port
        self.web = web.hostname, web.port

    def logged(self):
        return [json.loads(line)["event"] for line in self._log.read_text().split("\n")[:-1]]

    def wait_for_log(self, words):
        return eventually(lambda: [line for line in self.logged() if words in line])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.process:
            killed = self.process.poll() is not None
            self.process.terminate()
            assert self.process.wait(60) == 0 or killed
        assert "Traceback" not in self._log.read_text(), self._log.read_text()


def unpack(datagram):
    """A command's fields, from where the guide says that they are."""
    fields = {name: struct.unpack_from("<d", datagram, at)[0] for name, at in OFFSETS.items()}
    for name in ("pos", "vel"):
        fields[name] = struct.unpack_from(f"<{fields['dims']:.0f}d", datagram, OFFSETS[name])
    return SimpleNamespace(**fields, size=len(datagram))


class _Task:
    ticket = asked = 0

    def send(self, **fields):
        self.write(json.dumps({"ticket": self.ticket, **fields}).encode())

    def ask(self, **fields):
        self.asked += 1
        self.send(id=self.asked, **fields)
        reply = self.reply()
        assert reply.pop("id") == self.asked
        return reply

    def reply(self):
        return json.loads(eventually(lambda: (d := self.read())[:1] == b"{" and d, pause_s=0))

    def first(self, condition=lambda command: not command.quiet):
        def met():
            data = self.read()
            return data[:1] != b"{" and condition(command := unpack(data)) and command

        return eventually(met, pause_s=0)

    def waiting(self):
        found = []
        while select.select([self.socket], [], [], 0)[0]:
            found.append(self.read())
        return found

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class UdpTask(_Task):
    def __init__(self, gateway):
        family = socket.AF_INET6 if ":" in gateway.udp[0] else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.settimeout(60)
        self.socket.connect(gateway.udp)
        self.write(b"{}")
        self.greeting = unpack(self.read())
        self.ticket = int(self.greeting.ticket)
        self.send()

    def write(self, data):
        self.socket.send(data)

    def read(self):
        return self.socket.recv(65536)


class WebTask(_Task):
    """Just enough of RFC 6455. Chromium and aiohttp's client check the gateway's side of it."""

    def __init__(self, gateway):
        self.socket = socket.create_connection(gateway.web, 60)
        headers = {"Host": urlsplit(gateway.addresses["websocket"]).netloc, **WEBSOCKET}
        lines = ["GET / HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
        self.socket.sendall("\r\n".join([*lines, "", ""]).encode())
        response = b""
        while not response.endswith(b"\r\n\r\n"):
            response += self._exactly(1)
        assert response.startswith(b"HTTP/1.1 101")

    def write(self, data):
        size = len(data)
        length = bytes([0x80 | size]) if size < 126 else struct.pack("!BH", 0xFE, size)
        self.socket.sendall(b"\x82" + length + bytes(4) + data)  # with a mask of zeros

    def read(self):
        size = self._exactly(2)[1]
        return self._exactly(size if size < 126 else int.from_bytes(self._exactly(2)))

    def _exactly(self, size):
        data = b""
        while len(data) < size:
            more = self.socket.recv(size - len(data))
            assert more, "the gateway hung up"
            data += more
        return data
