"""A recording served as one or more Cerebus devices.

The emulated neural signal processor follows the SDK's source, and has not been compared with
hardware.
"""

import itertools
import select
import socket
import struct
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Ints
from spikeloop.drivers.cerebus import wire
from spikeloop.drivers.cerebus.settings import PRESETS
from spikeloop.drivers.stamps import LATEST_NS
from spikeloop.protocol.signals import Voltage
from ..options import CerebusOptions
from .digital import DigitalLine
from .pacing import Player, Sampler, SteeredPlayer, Step

HOST = "127.0.0.1"

_NPLAY = PRESETS["nplay"]
_BEAT_NS = 10 * MS  # between heartbeats
_GEMINI_EPOCH_NS = 1_700_000_000 * SECOND
_WAVEFORM_SAMPLES = 48
_PRETRIGGER_SAMPLES = 10
_SPIKE_BYTES = 4 * wire.SPIKE_WORDS + 2 * _WAVEFORM_SAMPLES
_PACKETS_PER_DATAGRAM = wire.MAX_DATAGRAM_BYTES // wire.MAX_PACKET_BYTES
_RUNNING = 50  # the run level of a device that is acquiring
_FRONT_END = 0x107  # the capability flags of a front-end channel
_PORT = 0x403  # those of the digital port, and of the serial one
_16_BITS = 0x400  # the digital port's capabilities as an input
_ANY_BIT = 1  # the type of a digital event that a change of any bit caused
_EXTRACTING = 0x101  # the spike options of a channel that extracts spikes

_MAX_CHANNELS = 512  # of one device
_MAX_RAW_CHANNELS = 480  # so that the list of a group fits a packet
_GROUP_1_KHZ = 2
_COUNTS_PER_UNIT = 100  # of position, in the analogue columns
_START_GRID_NS = 60 * SECOND  # the usual bin widths all divide it


class Nsp:
    """A neural signal processor, which answers the SDK and sends heartbeats until `close`.

    Its clock reads `time.monotonic_ns() + offset_ns`, and starts at one second.
    """

    def __init__(
        self,
        channels: int = 96,
        protocol: str = "4.2",
        gemini: bool = False,
        port: int = _NPLAY.port,
        host_port: int = _NPLAY.host_port,
        raw_ids: Sequence[int] = (),  # the channels of the raw sample group
        lists_group: bool = True,  # some devices, such as nPlayServer, only describe each channel
        raw_group: int = wire.RAW_GROUP,
    ) -> None:
        self._raw_ids = raw_ids
        self._lists_group = lists_group
        self._raw_group = raw_group
        if protocol not in wire.LAYOUTS:
            raise InputError(
                f"there is no protocol {protocol!r}; {suggest(protocol, wire.LAYOUTS)}"
            )
        if gemini and protocol == "3.11":
            raise InputError("protocol 3.11 has no room for nanoseconds; choose 4.0 or later")
        if port == host_port or not (0 < port < 1 << 16 and 0 < host_port < 1 << 16):
            raise InputError(f"ports {port} and {host_port} cannot be used; give two below 65536")
        epoch_ns = _GEMINI_EPOCH_NS if gemini else 0
        self.offset_ns = SECOND + epoch_ns - time.monotonic_ns()
        # Heartbeats are stamped no later than this, so that a slow player's spikes are not late.
        self.unsent_from_ns = LATEST_NS
        self._channels = channels
        electrodes = channels + -channels % wire.BANK_CHANNELS
        self.digital_id = electrodes + wire.DIGITAL_AFTER_BANKS
        self.serial_id = electrodes + wire.SERIAL_AFTER_BANKS
        self._word = 0
        self._protocol = protocol
        self._gemini = gemini
        self._layout = wire.LAYOUTS[protocol]
        self._header = wire.HEADERS[self._layout]
        self._host = (HOST, host_port)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind((HOST, port))
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"cannot serve on {HOST}:{port} ({error.strerror}); stop its other user, "
                "or change --port"
            ) from None
        self._sending = threading.RLock()
        self._closing = threading.Event()
        self._since_monitor = self._monitors = 0
        self._thread = threading.Thread(target=self._serve, name="nsp", daemon=True)
        self._thread.start()

    def now_ns(self) -> int:
        return time.monotonic_ns() + self.offset_ns

    def packet(self, chid: int, kind: int, payload: bytes = b"", t_ns: int | None = None) -> bytes:
        return self.packets(chid, kind, payload, [self.now_ns() if t_ns is None else t_ns])[0]

    def packets(self, chid: ArrayLike, kind: int, payload: bytes, t_ns: ArrayLike) -> list[bytes]:
        """A packet for each time on the device's clock, all with this payload.

        `chid` is one id for them all, or one for each.
        """
        payload += bytes(-len(payload) % 4)
        return [header + payload for header in self._headers(t_ns, chid, kind, len(payload))]

    def spikes(self, t_ns: ArrayLike, chid: ArrayLike, unit: int = 0) -> list[bytes]:
        """A packet with a flat waveform for each time. The channel ids count from 1."""
        return self.packets(chid, unit, bytes(_SPIKE_BYTES), t_ns)

    def digital(self, word: int, t_ns: int | None = None) -> bytes:
        """The packet for a change of the digital port to this word."""
        changed = word ^ self._word
        self._word = word
        return self.packet(self.digital_id, 0, struct.pack("<3I", word, changed, _ANY_BIT), t_ns)

    def serial(self, byte: int, t_ns: int | None = None) -> bytes:
        return self.packet(self.serial_id, 0, struct.pack("<3I", byte, 0, 0), t_ns)

    def samples(
        self, t_ns: ArrayLike, values: NDArray[Any], group: int = wire.RAW_GROUP
    ) -> list[bytes]:
        """A packet for each time. `values` is samples × channels, in the device's int16."""
        size = (values.shape[1] + 1) // 2 * 4
        rows = np.zeros(len(values), [("header", self._header), ("values", "<i2", size // 2)])
        rows["header"] = self._header_rows(t_ns, wire.CONTINUOUS, group, size)
        rows["values"][:, : values.shape[1]] = values
        return list(rows.view(f"V{rows.itemsize}").tolist())

    def _headers(self, t_ns: ArrayLike, chid: ArrayLike, kind: int, size: int) -> list[bytes]:
        headers = self._header_rows(t_ns, chid, kind, size)
        return list(headers.view(f"V{self._header.itemsize}").tolist())

    def _header_rows(self, t_ns: ArrayLike, chid: ArrayLike, kind: int, size: int) -> NDArray[Any]:
        stamps = np.asarray(t_ns, np.int64)
        if not self._gemini:
            stamps = (stamps * (wire.TICKS_PER_S // 10_000) + 50_000) // (SECOND // 10_000)
        headers = np.zeros(len(stamps), self._header)
        headers["time"] = stamps  # 3.11 keeps the low 32 bits
        headers["id"] = chid
        headers["type"] = kind
        headers["words"] = size // 4
        return headers

    def send(self, packets: Sequence[bytes]) -> None:
        with self._sending:
            self._since_monitor += len(packets)
            for first in range(0, len(packets), _PACKETS_PER_DATAGRAM):
                datagram = b"".join(packets[first : first + _PACKETS_PER_DATAGRAM])
                self._socket.sendto(datagram, self._host)

    def _serve(self) -> None:
        beat_ns = time.monotonic_ns() + _BEAT_NS
        while not self._closing.is_set():
            wait_ns = beat_ns - time.monotonic_ns()
            if wait_ns <= 0:
                self._beat()
                beat_ns = time.monotonic_ns() + _BEAT_NS
            elif select.select([self._socket], [], [], wait_ns / SECOND)[0]:
                self._answer(self._socket.recv(1 << 16))

    def _beat(self) -> None:
        with self._sending:
            self._monitors += 1
            report = struct.pack("<I", self._since_monitor + 2)
            if self._layout == wire.V4_1:
                report += struct.pack("<I", self._monitors % (1 << 32))
            self.send([self._system(wire.HEARTBEAT), self._system(wire.MONITOR, report)])
            self._since_monitor = 0

    def _system(self, kind: int, payload: bytes = b"") -> bytes:
        stamp_ns = min(self.now_ns(), self.unsent_from_ns)
        return self.packet(wire.SYSTEM, kind, payload, stamp_ns)

    def _answer(self, request: bytes) -> None:
        if len(request) < self._header.itemsize:
            return
        header: Any = np.frombuffer(request, self._header, 1)[0]
        payload = request[self._header.itemsize :]
        if header["id"] != wire.SYSTEM or len(payload) != 4 * int(header["words"]):
            return  # the SDK asks in every layout to see which is answered
        kind = int(header["type"]) ^ wire.REQUEST
        if kind == wire.RUN_LEVEL:
            self.send([self._system_info(wire.RUN_LEVEL)])
        elif kind == wire.SEND_CONFIGURATION:
            channels = map(self._channel_info, range(1, self._channels + 1))
            ports = map(self._port_info, (self.digital_id, self.serial_id))
            groups = self._group_lists() if self._raw_ids else []
            last = self._system_info(wire.SYSTEM_INFO)
            self.send([self._processor_info(), *channels, *ports, *groups, last])
        elif kind == wire.CLOCK_PROBE:
            self.send([self._system(wire.CLOCK_PROBE, payload)])

    def _system_info(self, kind: int) -> bytes:
        fields = (wire.TICKS_PER_S, _WAVEFORM_SAMPLES, _PRETRIGGER_SAMPLES, 0, _RUNNING, 0)
        return self._system(kind, struct.pack("<6I", *fields))

    def _processor_info(self) -> bytes:
        major, minor = map(int, self._protocol.split("."))
        name = b"Emulated Gemini" if self._gemini else b"Emulated NSP"  # tells the SDK the clock
        payload = struct.pack("<I4x64sII28xHH", 1, name, 1, self.serial_id, minor, major)
        return self._system(wire.PROCESSOR_INFO, payload)

    def group_info(self, ids: Sequence[int], group: int = wire.RAW_GROUP) -> bytes:
        head = struct.pack("<II16sII", 1, group, b"raw", 1, len(ids))
        return self._system(wire.GROUP_INFO, head + np.array(ids, "<u2").tobytes())

    def change_raw_group(self, ids: Sequence[int], announced: bool = True) -> None:
        """Give the raw group other members. Unless `announced`, the replies are lost on the way."""
        changed = sorted(set(ids) ^ set(self._raw_ids))
        self._raw_ids = ids
        if announced:
            self.send([*map(self._channel_info, changed), *self._group_lists()])

    def _group_lists(self) -> list[bytes]:
        return [self.group_info(self._raw_ids, self._raw_group)] if self._lists_group else []

    def _channel_info(self, chid: int) -> bytes:
        is_older = self._layout != wire.V4_1
        shift = wire.EARLIER_BEFORE_4_1 if is_older else 0
        payload = bytearray(660 if is_older else 664)
        bank, pin = divmod(chid - 1, wire.BANK_CHANNELS)
        struct.pack_into("<5I", payload, 0, chid, 1, bank + 1, pin + 1, _FRONT_END)
        struct.pack_into("16s", payload, 168, f"elec{chid}".encode())
        struct.pack_into("<I", payload, wire.SPIKE_OPTIONS_AT - shift, _EXTRACTING)
        if chid in self._raw_ids and self._raw_group == wire.RAW_GROUP:
            struct.pack_into("<I", payload, wire.INPUT_OPTIONS_AT - shift, wire.RAW_STREAM)
        elif chid in self._raw_ids:
            struct.pack_into("<I", payload, wire.SAMPLE_GROUP_AT - shift, self._raw_group)
        return self._system(wire.CHANNEL_INFO, bytes(payload))

    def _port_info(self, chid: int) -> bytes:
        payload = bytearray(664 if self._layout == wire.V4_1 else 660)
        label, able = (
            (b"digin", _16_BITS) if chid == self.digital_id else (b"serial", wire.BAUD_RATES)
        )
        struct.pack_into("<7I", payload, 0, chid, 1, 0, 1, _PORT, 0, able)
        struct.pack_into("16s", payload, 168, label)
        return self._system(wire.CHANNEL_INFO, bytes(payload))

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._socket.close()


def serve_cerebus(
    player: Player | SteeredPlayer,
    all_channels: int,
    stopping: threading.Event,
    options: CerebusOptions,
    sampler: Sampler | None = None,
) -> dict[str, int]:
    """Play as Cerebus devices that split the channels evenly, each with its own clock.

    Each further device has ports 2 higher. With a `sampler` they send raw samples, not spikes.
    """
    devices = options.devices
    channels, spare = divmod(all_channels, devices)
    max_channels = _MAX_RAW_CHANNELS if sampler else _MAX_CHANNELS
    if spare or channels > max_channels:
        raise InputError(
            f"{all_channels} channels do not split evenly into {devices} device(s) of "
            f"at most {max_channels}; change --devices"
        )
    raw_ids = range(1, channels + 1) if sampler else ()
    sent = 0
    with ExitStack() as cleanup:
        start_ns = time.monotonic_ns() + round(options.delay * SECOND)
        served = []
        for i in range(devices):
            port = options.port + 2 * i
            host_port = options.host_port + 2 * i
            device = Nsp(channels, options.protocol, options.gemini, port, host_port, raw_ids)
            cleanup.callback(device.close)
            # The recording starts on a bin's edge, so its counts come out as they went in.
            device.offset_ns += -(start_ns + device.offset_ns) % _START_GRID_NS + i * _START_GRID_NS
            device.unsent_from_ns = start_ns + device.offset_ns
            served.append(device)
        if options.digital_port:
            cleanup.enter_context(closing(DigitalLine(served[0], HOST, options.digital_port)))
        zero_ns = start_ns + served[0].offset_ns
        log.info(
            "ready", address=HOST, port=options.port, host_port=options.host_port, zero_ns=zero_ns
        )
        stopping.wait(options.delay)
        zeros_ns = np.array([start_ns + device.offset_ns for device in served])
        for step in player.play(start_ns, zero_ns):
            if sampler:
                packets = _samples(served, zeros_ns, sampler(step))
            else:
                packets = _spikes(served[0], zeros_ns, step, channels)
            _send(served, zeros_ns, step, packets)
            sent += int(step.crossings.counts.sum())
        for device in served:  # let the last bins close
            device.unsent_from_ns += SECOND
        stopping.wait(0.2)
    return {"channels": all_channels, "events": sent}


def _samples(devices: list[Nsp], zeros_ns: Ints, voltage: Voltage) -> list[list[bytes]]:
    shares = zip(devices, zeros_ns, np.hsplit(voltage.values, len(devices)), strict=True)
    return [device.samples(voltage.t_ns + zero_ns, values) for device, zero_ns, values in shares]


def _spikes(device: Nsp, zeros_ns: Ints, step: Step, channels: int) -> list[list[bytes]]:
    """Pack all devices' spikes at once: NumPy's cost is in the calls, not in the rows."""
    t_ns, channel, counts = step.crossings
    rows = np.repeat(np.arange(len(t_ns)), counts)
    rows = rows[np.argsort(channel[rows] // channels, kind="stable")]
    owner, index = np.divmod(channel[rows].astype(np.int64), channels)
    spikes = device.spikes(t_ns[rows] + zeros_ns[owner], index + 1)
    edges = owner.searchsorted(np.arange(len(zeros_ns) + 1)).tolist()
    return [spikes[first:end] for first, end in itertools.pairwise(edges)]


def _send(devices: list[Nsp], zeros_ns: Ints, step: Step, packets: list[list[bytes]]) -> None:
    position = np.round(step.position * _COUNTS_PER_UNIT).clip(-32_768, 32_767)
    analog = position.astype("<i2").tobytes()
    ends_ns = zeros_ns + step.end_ns
    samples = devices[0].packets(wire.CONTINUOUS, _GROUP_1_KHZ, analog, ends_ns)
    for i, device in enumerate(devices):
        device.send([*packets[i], samples[i]])
        device.unsent_from_ns = int(ends_ns[i])
