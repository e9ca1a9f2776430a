"""The backend on Blackrock's CBSDK.

It calls the C interface that pycbsdk loads, because `pycbsdk.Session` can set no address or
buffer size and takes only Python callbacks.
"""

import platform
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.threads import interrupt_deferred, thread_ids
from ..base import Feed
from . import wire
from .callback import THREAD_ID, callback_address, new_table
from .inputs import channel_kind
from .listen import bind_host_port, enlarge_receive_buffer
from .packets import Bytes, Receiver, follow_group, read_header, read_uint
from .samples import follow_list
from .settings import CerebusSettings

_SILENCE_S = 1.0  # a device that sends nothing for this long does not answer
_CONFIGURATION_S = 2.5  # the time allowed for a device to send its whole configuration
_LEVEL_AT = 16  # the run level's offset in the system report, which ends the configuration
_RUNNING = 50  # the run level of a running device

_PROTOCOLS = {1: "3.11", 2: "4.0", 3: "4.1"}  # by the SDK's number; later ones read as 4.2
_GARBLED_GROUP = 1  # before 4.2, the SDK translates any packet of type 1 as a system packet
_EXTRACTS_SPIKES = 1  # a bit of a channel's spike options
_SERIAL_TYPE = 5  # among the SDK's types of channel
_MAX_IN_GROUP = 1024  # room for the ids of a group's channels
_RECVFROM = "45"  # the system call's number on x86-64, the library's one architecture
_MAX_THREAD_POLLS = 500  # tries at finding the threads to promote
_THREAD_POLL_S = 0.002

# The SDK names its shared memory after the device type, so a second session of a type would
# get the first one's packets, whatever its address.
_types_in_use: set[str] = set()
_session_lock = threading.RLock()  # also so that a session's new threads can be told apart


def check_running(settings: CerebusSettings, buffer_bytes: int) -> None:
    """Raise InputError unless opening the SDK would leave the device as it is."""
    try:
        udp = bind_host_port(settings)
    except InputError:
        return  # another program's session has the port, and joining that resets nothing
    with udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        level = _ask_run_level(udp, settings)
    target = settings.connection()
    device = f"the {settings.device} at {target.address}:{target.port}"
    if not level:
        raise InputError(
            f"{device} does not answer; check that it is on, its cable, and UDP "
            f"{target.host_port} in the firewall"
        )
    if level != _RUNNING:
        raise InputError(
            f"{device} is not running; start it from Central, or set may_reset = true to have "
            "the SDK reset and start it"
        )


def configuration_request(layout: int) -> bytes:
    """Make the packet that asks a device to describe itself and all of its channels."""
    request = np.zeros(1, wire.HEADERS[layout])
    request["id"] = wire.SYSTEM
    request["type"] = wire.REQUEST | wire.SEND_CONFIGURATION
    return request.tobytes()


def _ask_run_level(udp: socket.socket, settings: CerebusSettings) -> int:
    """Return the level that the device reports, or 0 if it does not answer."""
    target = settings.connection()
    _level_in(np.zeros(0, np.uint8), wire.V4_1)  # compiles
    with suppress(OSError):
        udp.settimeout(_SILENCE_S)
        for layout in wire.HEADERS:  # a device answers only its own
            udp.sendto(configuration_request(layout), (target.address, target.port))
        until_s = time.monotonic() + _CONFIGURATION_S
        while time.monotonic() < until_s:
            data, (sender, _) = udp.recvfrom(1 << 16)
            packets = np.frombuffer(data, np.uint8).copy()
            level = max(_level_in(packets, layout) for layout in wire.HEADERS)
            if level and sender == target.address:
                return level
    return 0


def _level_in(data: Bytes, layout: int) -> int:
    start = 0
    while True:
        _, chid, kind, payload, start = read_header(data, start, layout)
        if not start:
            return 0
        if (chid, kind) == (wire.SYSTEM, wire.SYSTEM_INFO) and start - payload >= _LEVEL_AT + 4:
            return read_uint(data, payload + _LEVEL_AT, 4)


def load_sdk() -> tuple[Any, Any]:
    """Load and return cffi's `ffi` and the SDK's library."""
    instead = 'or set backend = "listen", which needs no library'
    try:
        from pycbsdk._lib import ffi, load_library
    except ImportError:
        raise InputError(
            f'the sdk backend needs pycbsdk 10; pip install ".[cerebus]" in the checkout, {instead}'
        ) from None
    try:
        return ffi, load_library()
    except OSError:
        raise InputError(
            "pycbsdk's native library cannot be loaded: it needs x86-64 and glibc 2.38 or later, "
            f"and this is {platform.machine()} with {' '.join(platform.libc_ver())}; install "
            f"pycbsdk on Debian 13 or Ubuntu 24.04, {instead}"
        ) from None


class SdkSession:
    def __init__(self, settings: CerebusSettings, receiver: Receiver) -> None:
        self._ffi, self._sdk = load_sdk()
        if settings.device in _types_in_use:
            raise InputError(
                f"the SDK can open only one {settings.device} at a time; "
                'give the other source another device, or backend = "listen"'
            )
        self._settings = settings
        self._receiver = receiver
        self._callback = self._ffi.cast("cbsdk_packet_callback_fn", callback_address())
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
            self._buffer_bytes = enlarge_receive_buffer(trial, settings)  # more would fail the open
        self._session: Any = None
        self._closed = False
        self._last_failure = ""
        self._stats_lock = threading.Lock()
        self._dropped = self._dropped_earlier = self._reopened = 0
        try:
            # The first session sets a SIGINT handler that frees every session behind our back.
            with interrupt_deferred():  # puts ours back
                self._open()
            if len(receiver.fronts):
                self._check_raw_channels()
                self._follow_raw_group()  # compiles
        except (InputError, KeyboardInterrupt):
            self._destroy()
            raise
        _types_in_use.add(settings.device)

    def _open(self) -> None:
        ffi = self._ffi
        sdk = self._sdk
        settings = self._settings
        target = settings.connection()
        config = sdk.cbsdk_config_default()
        host = settings.host_address or ("127.0.0.1" if settings.on_loopback() else None)
        addresses = [
            ffi.new("char[]", a.encode()) if a else ffi.NULL for a in (target.address, host)
        ]
        config.device_type = target.sdk_type
        config.custom_device_address, config.custom_client_address = addresses
        config.custom_device_port = target.port
        config.custom_client_port = target.host_port
        config.recv_buffer_size = self._buffer_bytes
        config.non_blocking = False  # otherwise it polls, with 100 µs sleeps
        handle = ffi.new("cbsdk_session_t *")
        if settings.may_reset:
            log.info(
                "opening the SDK, which resets a device that is not running", device=settings.device
            )
        else:
            check_running(settings, self._buffer_bytes)
        with _session_lock:
            before = thread_ids()
            if sdk.cbsdk_session_create(handle, ffi.addressof(config)):
                cause = " ".join(ffi.string(sdk.cbsdk_get_last_error()).decode().split())
                raise InputError(
                    f"the SDK cannot open the {settings.device} at {target.address}:{target.port} "
                    f"({cause}); check that it is on, its cable, and UDP {target.host_port} "
                    "in the firewall"
                )
            self._threads = thread_ids() - before
            self._session = handle[0]
        try:
            self._read_configuration()
        except InputError:
            self._destroy()
            raise

    def _read_configuration(self) -> None:
        sdk = self._sdk
        session = self._session
        settings = self._settings
        first = self._ffi.new("uint32_t *")
        count = self._ffi.new("uint32_t *")
        sdk.cbsdk_session_get_proc_chan_range(session, first, count)
        if 0 < count[0] < max(settings.channels, default=0):
            raise InputError(
                f"the {settings.device} has {count[0]} channels, so there is no channel "
                f"{max(settings.channels)}; change `channels`"
            )
        self._owner = bool(sdk.cbsdk_session_is_standalone(session))
        version = sdk.cbsdk_session_get_protocol_version(session)
        # A client of another process's session is told 4.2 whatever the device speaks, and the SDK
        # makes up the sequence numbers of older monitors. Reading it as 4.0 ignores them.
        protocol = _PROTOCOLS.get(version, "4.2") if self._owner else "unknown"
        garbled = any(signal.group == _GARBLED_GROUP for signal in settings.analog)
        if garbled and protocol in _PROTOCOLS.values():
            raise InputError(
                f"the SDK garbles sample group {_GARBLED_GROUP} on protocol {protocol}; "
                'sample those channels in group 2, or set backend = "listen"'
            )
        state = self._receiver.state
        not_extracting = []
        state["layout"] = wire.LAYOUTS.get(protocol, wire.V4_0)
        for chid in range(1, max([count[0], *settings.channels]) + 1):
            capabilities = sdk.cbsdk_session_get_channel_chancaps(session, chid)
            if capabilities and chid < wire.SYSTEM:
                is_serial = sdk.cbsdk_session_get_channel_type(session, chid) == _SERIAL_TYPE
                state["described"][0, chid] = channel_kind(capabilities, is_serial)
                extracts = sdk.cbsdk_session_get_channel_spkopts(session, chid) & _EXTRACTS_SPIKES
                if chid in settings.channels and not extracts:
                    not_extracting.append(chid)
        if not_extracting and not len(self._receiver.fronts):
            log.warning(
                "some selected channels send no spikes; turn on their spike extraction in Central",
                device=settings.device,
                channels=not_extracting,
            )
        for signal in self._receiver.signals[: len(settings.analog)]:
            if len(ids := self._group_list(signal["group"])):
                follow_group(signal, ids.view(np.uint8))
        log.info("the SDK is open", device=settings.device, protocol=protocol, owner=self._owner)

    def _group_list(self, group: int) -> NDArray[Any]:
        ids = np.zeros(_MAX_IN_GROUP, "<u2")
        count = self._ffi.new("uint32_t *", _MAX_IN_GROUP)
        at = self._ffi.from_buffer("uint16_t[]", ids)
        failed = self._sdk.cbsdk_session_get_group_list(self._session, group, at, count)
        return ids[: 0 if failed else count[0]]

    def _check_raw_channels(self) -> None:
        """Refuse a selected channel that the group lacks, unless the device lists none at all."""
        settings = self._settings
        ids = self._group_list(settings.group).tolist()
        lacking = sorted(set(settings.channels) - set(ids))
        if ids and lacking:
            raise InputError(
                f"sample group {settings.group} lacks {len(lacking)} of the selected channels, "
                f"from {lacking[0]} on; add them to it in Central, or change `channels` or `group`"
            )

    def _follow_raw_group(self) -> None:
        """Take the SDK's list, which it has kept up to date while no packets came to us."""
        ids = self._group_list(self._settings.group)
        if len(ids):
            follow_list(self._receiver.group[0], self._receiver.fronts, ids.view(np.uint8))

    def start(self, feed: Feed) -> None:
        self._feed = feed
        self._table = new_table(self._receiver, feed.ring)
        self._subscribe()

    def _subscribe(self) -> None:
        self._table[THREAD_ID] = 0
        self._receiver.loss["monitors"] = 0
        if len(self._receiver.fronts):
            self._follow_raw_group()
        user = self._ffi.cast("void *", self._table.ctypes.data)
        self._sdk.cbsdk_session_register_packet_callback(self._session, self._callback, user)
        self._promote_threads()

    def _promote_threads(self) -> None:
        """Promote only threads that carry packets: the sender wakes every 100 µs."""
        reader = None  # a client of another process's session has none
        for _ in range(_MAX_THREAD_POLLS):
            reader = reader or next(filter(_is_receiving, self._threads), None)
            if self._table[THREAD_ID] and (reader or not self._owner):
                break
            time.sleep(_THREAD_POLL_S)
        for thread_id in {reader, int(self._table[THREAD_ID])}:
            if thread_id:
                self._feed.promote(thread_id)

    def revive(self) -> None:
        """Reopen: a rebooted device needs a handshake, and a dead owner's client a new session."""
        with _session_lock:
            if self._closed:
                return
            self._destroy()
            try:
                self._open()
            except InputError as error:
                if str(error) != self._last_failure:
                    log.warning(str(error))
                self._last_failure = str(error)
                return
            self._reopened += 1
            self._last_failure = ""
            self._subscribe()

    def ask_for_channels(self) -> None:
        """Have the device describe its channels again. The replies come in with the samples."""
        request = configuration_request(wire.V4_1).ljust(wire.MAX_PACKET_BYTES, b"\0")
        packet = self._ffi.from_buffer("cbPKT_GENERIC *", request)
        with _session_lock:
            if self._session is not None:
                self._sdk.cbsdk_session_send_packet(self._session, packet)

    def counters(self) -> dict[str, int]:
        with self._stats_lock:
            if self._session is not None:
                stats = self._ffi.new("cbsdk_stats_t *")
                self._sdk.cbsdk_session_get_stats(self._session, stats)
                self._dropped = self._dropped_earlier + stats.packets_dropped + stats.shmem_overruns
        return {"sdk_dropped_packets": self._dropped, "reconnections": self._reopened}

    def _destroy(self) -> None:
        self.counters()
        with self._stats_lock:
            session = self._session
            self._session = None
            self._dropped_earlier = self._dropped
        if session is not None:
            self._sdk.cbsdk_session_stop(session)  # joins its threads: no callback comes after
            self._sdk.cbsdk_session_destroy(session)

    def close(self) -> None:
        with _session_lock:
            if not self._closed:
                self._closed = True
                self._destroy()
                _types_in_use.discard(self._settings.device)


def _is_receiving(thread_id: int) -> bool:
    with suppress(OSError):
        return Path(f"/proc/self/task/{thread_id}/syscall").read_text().split()[0] == _RECVFROM
    return False
