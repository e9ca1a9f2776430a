"""The spikeloop client for task software. Copy this file; it needs only pyzmq and msgpack.

with Client() as client:
    while running:
        command = client.latest()  # never blocks
        draw(command.pos)
"""

from __future__ import annotations

import math
import operator
import os
import re
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgpack
import zmq

PROTOCOL_VERSION = 1
PAUSED = 1
STALE = 2
LATE = 4
FAULT = 8
HELD = 16
IDLE = 32

_MAX_MODEL_BYTES = (32 << 20) - 1024
_MAX_DIMS = 16
_MAX_EVENT = 64  # characters in an event's name
_MAX_VALUES = 16
_COMPILE_S = 120.0  # extra time for a request that may make the daemon compile
_SWITCH_POLL_MS = 500
_INTEGER_KEYS = "run", "seq", "t_ns", "sent_ns", "bin_ns", "flags", "state", "clicks"
_LOCAL_ENDPOINTS = ("tcp://127.", "tcp://localhost:", "ipc://")
_CLOCK_DRIFT = 2e-4  # the most that two computers' clocks are assumed to run apart
# A machine that loses power says no goodbye. With these, the kernel notices within five seconds.
_KEEP_ALIVE = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 2,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


@dataclass(frozen=True)
class Command:
    """One bin's output. `vel` is zero if it is `paused`, `stale`, `fault` or `quiet`.

    `pos` has a number for each dimension, in the model's units, and `vel` in those per second.
    `age_s` counts from the send. `gap` is the number of commands between the one read before and
    this one, and `new_clicks` the clicks since then. The rest are the frame's fields and flags.
    """

    pos: tuple[float, ...] = (0.0, 0.0)
    vel: tuple[float, ...] = (0.0, 0.0)
    run: int = 0  # changes when the daemon restarts
    seq: int = -1  # -1 until the first command arrives
    t_ns: int = 0  # device time at the bin's end
    sent_ns: int = 0  # the daemon's monotonic clock
    bin_ns: int = 0
    flags: int = 0
    state: int = 0
    p_move: float = 0.0  # from the cycling decoders: the probability that the subject is moving
    age_s: float = float("inf")
    gap: int = 0
    quiet: bool = True  # too old to act on: the daemon is down or out of reach
    p_click: float = 0.0  # from a model fitted with --click
    clicks: int = 0  # since the daemon started
    new_clicks: int = 0

    @property
    def paused(self) -> bool:
        return bool(self.flags & PAUSED)

    @property
    def stale(self) -> bool:
        return bool(self.flags & STALE)

    @property
    def held(self) -> bool:
        """`stale` because the input is implausible, though it arrives."""
        return bool(self.flags & HELD)

    @property
    def late(self) -> bool:
        return bool(self.flags & LATE)

    @property
    def fault(self) -> bool:
        return bool(self.flags & FAULT)

    @property
    def idle(self) -> bool:
        """The click decoder finds the subject at rest, and holds the cursor."""
        return bool(self.flags & IDLE)


class Refused(Exception):
    """The daemon turned a request down. The message names the cause and the remedy."""


class Client:
    """Receives commands, sends behaviour and controls the daemon. Use it from one thread.

    It reconnects by itself, also in a forked child. `control`, `behavior` and `telemetry` default
    to the three ports after that of `commands`, which may be None in a program that wants no
    commands. `key` is a client's `.key_secret` file from `spikeloop keys`, or its bytes. A client
    that the daemon does not admit gets no commands, and its requests time out.

    Only the newest command is kept, unless `every` is set: then `wait` returns each in turn.
    A command older than `quiet_after_s`, or three bins if that is longer, has zero velocity.
    `missed` counts the commands that it has not seen, and `restarts` the daemon's restarts.

    `status` and the methods after it are requests. They wait for the daemon, and raise `Refused`
    or `TimeoutError`. Those that change the output return the `seq` of the first command that the
    change applies to.
    """

    def __init__(
        self,
        commands: str | None = "tcp://127.0.0.1:5560",
        *,
        control: str | None = None,
        behavior: str | None = None,
        telemetry: str | None = None,
        key: str | Path | bytes | None = None,
        timeout_s: float = 3.0,
        every: bool = False,
        quiet_after_s: float = 0.1,
    ) -> None:
        self.missed = 0  # the sum of all gaps
        self.restarts = 0
        self.keyed = bool(key)
        self._quiet_after_s = quiet_after_s
        self._local = (commands or "").startswith(_LOCAL_ENDPOINTS)
        self._command = Command()
        self._new_clicks = 0
        self._opened_ns = self._empty_ns = self._received_ns = time.monotonic_ns()
        self._clock_offset_ns = 0.0
        self._born_ns = -float("inf")  # when the current command was sent, on our clock
        self._timeout_s = timeout_s
        self._keys = _read_keys(key) if key else {}
        self._commands = commands
        self._every = every
        self._endpoints = {
            "control": control or _port_after(commands or "", 1),
            "behavior": behavior or _port_after(commands or "", 2),
            "telemetry": telemetry or _port_after(commands or "", 3),
        }
        self._begin()

    def latest(self) -> Command:
        """The newest command, at once."""
        while self._receive():
            pass
        return self._aged()

    def wait(self, timeout_s: float = 1.0) -> Command | None:
        """A command not returned before, or None if none comes in time."""
        if self._receive():
            return self._aged()
        if not self._socket.poll(max(0, round(timeout_s * 1000))):
            return None
        self._empty_ns = time.monotonic_ns()
        return self._aged() if self._receive() else None

    def send_behavior(
        self,
        *,
        position: Iterable[float] | None = None,
        velocity: Iterable[float] | None = None,
        target: Iterable[float] | None = None,
        cursor: Iterable[float] | None = None,
        trial: int | None = None,
        event: str | None = None,
        t_ns: int | None = None,
        click: float | None = None,
        drawn: Iterable[float] | None = None,
        drawn_target: Iterable[float] | None = None,
        drawn_seq: int | None = None,
        target_radius: float | None = None,
        choices: int | None = None,
        values: Mapping[str, float | str] | None = None,
    ) -> bool:
        """Never blocks; False if the daemon has been away so long that the queue is full.

        `t_ns` is when it happened, by `time.monotonic_ns()`. A target of NaNs means none.
        `click` is true while the subject clicks, or is asked to. `drawn` and `drawn_target` are
        what reached the screen at `t_ns`, and `drawn_seq` is the command behind it.
        With a `target` go `target_radius`, half the width of its square window, and `choices`, the
        number of keys that can be selected. Both last until the next target.
        `values` are up to 16 named numbers or texts, which belong to the trial in progress.
        An event has up to 64 characters, and a point up to 16 numbers; more is a `ValueError`.

        A client that sends behaviour is a task: when it goes, the daemon undoes what it `set`,
        and its `start`.
        """
        if event is not None and not (isinstance(event, str) and 0 < len(event) <= _MAX_EVENT):
            raise ValueError(f"an event is text of 1 to {_MAX_EVENT} characters; rename it")
        if target is None and (target_radius is not None or choices is not None):
            raise ValueError("target_radius and choices describe a target; send it with them")
        socket = self._open("behavior", zmq.PUSH, {zmq.LINGER: 200})
        points = {"position": position, "velocity": velocity, "target": target, "cursor": cursor}
        message = {
            **{name: _point(point) for name, point in points.items()},
            "drawn": _point(drawn),
            "drawn_target": _point(drawn_target),
            "drawn_seq": None if drawn_seq is None else int(drawn_seq),
            "target_radius": None if target_radius is None else float(target_radius),
            "choices": None if choices is None else int(choices),
            "click": None if click is None else float(click),
            "trial": None if trial is None else int(trial),
            "event": event,
            "values": _values(values) if values else None,
            "t_ns": None if t_ns is None else int(t_ns),
            "sender": self._sender,
            "sent_ns": time.monotonic_ns(),
        }
        frame = msgpack.packb({key: value for key, value in message.items() if value is not None})
        try:
            socket.send(frame, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def telemetry(self, timeout_s: float = 1.0) -> dict[str, Any] | None:
        """The newest report not returned before: the status, channel rates and latencies."""
        socket = self._open("telemetry", zmq.SUB, {zmq.CONFLATE: 1, zmq.SUBSCRIBE: b""})
        return msgpack.unpackb(socket.recv()) if socket.poll(round(timeout_s * 1000)) else None

    def status(self) -> dict[str, Any]:
        """What is in force, the latest command and every counter."""
        return self._request("status")

    def load(
        self, model: str | Path | bytes, shadow: bool = False, any_subject: bool = False
    ) -> int:
        """Send a model file from this machine, to run live or as the shadow.

        Another subject's is refused, unless `any_subject` is set.
        """
        data = model if isinstance(model, bytes) else Path(model).read_bytes()
        if len(data) > _MAX_MODEL_BYTES:
            raise Refused("that is too large to send; name the model in the config and reload")
        asked = {"any_subject": True} if any_subject else {}
        return int(self._long_request("load", model=data, shadow=bool(shadow), **asked)["seq"])

    def unload(self) -> int:
        """Go on with no live model, so that only assist can move the cursor."""
        return self._change("unload")

    def promote(self, id: str | None = None) -> int:
        """Exchange the shadow and the live decoder; with `id`, only if the shadow is that model."""
        return self._change("promote", **({"id": id} if id else {}))

    def drop_shadow(self) -> int:
        return self._change("drop_shadow")

    def start(self, *, operator: bool = False) -> int:
        """Let the decoder move the cursor. After a fault, this also resets it.

        An operator's pause stays in force, unless this too is sent for the `operator`.
        """
        return self._change("start", operator=operator)

    def pause(self, *, operator: bool = False) -> int:
        """Hold the cursor. The decoder goes on stepping, so it is warm at the next start.

        A pause for the `operator` outlasts a restart, and no task's `start` lifts it.
        """
        return self._change("pause", operator=operator)

    def recenter(self, position: Iterable[float] | None = None) -> int:
        """Put the cursor there, in the model's units, or at the centre of its training data."""
        return self._change("recenter", position=_floats(position))

    def set(self, **values: str | float | Iterable[float] | None) -> int:
        """Any key of the config's [output] or [channels], such as gain, or `adapt` with a method.

        None lifts a limit.
        """
        return self._change("set", values={name: _plain(value) for name, value in values.items()})

    def adapt(self, action: str) -> int:
        """Either "freeze", "resume", or "revert": go back a minute or more, and freeze."""
        return self._change("adapt", action=action)

    def set_thresholds(self, seconds: float = 2.0, from_model: bool = False) -> dict[str, Any]:
        """Measure the raw sources' thresholds on the next `seconds`, or take the live model's."""
        return self._long_request("thresholds", seconds=seconds, from_model=from_model)

    def calibrate(self, *, operator: bool = False, **options: str | float | None) -> int:
        """Calibrate around the task's next trials. It returns at once, with a running number.

        Go on sending `cursor`, `target` and each trial's outcome. `status()["calibration"]` has
        the stage and the result. `options` are those of `spikeloop calibrate`: `decoder`,
        `seconds`, `quick`, `trials`, `features`, `click` and `touch_up`. For the `operator`, it is
        refused unless a task is running.
        """
        given = {name: _native(value) for name, value in options.items() if value is not None}
        return int(self._request("calibrate", operator=operator, options=given)["number"])

    def stop_calibration(self) -> int:
        """End any calibration that `calibrate` began, and go back to the model before it."""
        return self._change("stop_calibration")

    def model_file(self) -> bytes:
        """The live model with what adaptation has learned, to write to a file."""
        return bytes(self._request("save")["model"])

    def mask(self, channels: Iterable[int] | Iterable[bool]) -> int:
        """Hide exactly these channels from the decoders.

        Give their numbers, counted from 0, or a boolean for each channel, as `rates > limit` is.
        """
        return self._change("mask", channels=_channel_numbers(channels))

    def start_block(self, name: str) -> None:
        """Name the part of the session that follows, for `spikeloop fit --block`."""
        self._request("start_block", name=name)

    def end_block(self) -> None:
        self._request("end_block")

    def note(self, text: str) -> None:
        """Put up to 500 characters into the session, at this moment."""
        self._request("note", text=text)

    def set_subject(self, id: str, **details: str) -> None:
        """Hand the rig to a subject, or to "none". `details` are more keys of [subject].

        The daemon begins a new session with that subject's own model and settings, and waits for a
        start. This returns once it answers again.
        """
        run = self.status()["run"]
        is_switching = self._request("subject", subject={"id": id, **details})["switching"]
        deadline = time.monotonic() + _COMPILE_S
        while is_switching:
            with suppress(TimeoutError), self._control() as socket:
                self._send(socket, "status", {})
                if not socket.poll(_SWITCH_POLL_MS):  # the socket that closed took it along
                    raise TimeoutError
                is_switching = _reply(socket.recv())["run"] == run
            if is_switching and time.monotonic() > deadline:
                raise TimeoutError(self._no_answer())

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self) -> None:
        self._pid = os.getpid()
        self._sender = secrets.token_hex(4)
        self._context = zmq.Context()
        self._sockets: dict[str, zmq.Socket[bytes]] = {}
        keep = {zmq.RCVHWM: 0} if self._every else {zmq.CONFLATE: 1}
        try:
            self._socket = self._connect(zmq.SUB, self._commands, {**keep, zmq.SUBSCRIBE: b""})
        except ValueError:
            self.close()
            raise

    def _follow_fork(self) -> None:
        """Connect anew in a forked child, which has the sockets but not the threads behind them."""
        if self._pid != os.getpid() and not self._context.closed:
            self.close()  # in a child, pyzmq leaves the parent's connections alone
            self._begin()

    def _change(self, op: str, **fields: Any) -> int:
        return int(self._request(op, **fields)["seq"])

    def _request(self, op: str, **fields: Any) -> dict[str, Any]:
        with self._control() as socket:
            self._send(socket, op, fields)
            if not socket.poll(round(self._timeout_s * 1000)):
                raise TimeoutError(self._no_answer())
            answer = socket.recv()
        return _reply(answer)

    def _long_request(self, op: str, **fields: Any) -> dict[str, Any]:
        """Make a request for which the daemon may compile, and wait only as long as it lives."""
        self._request("status")  # fail quickly if nobody is there
        with self._control() as socket, _watching_for_loss(socket) as lost:
            self._send(socket, op, fields)
            wait_s = self._timeout_s + _COMPILE_S
            zmq.select([socket, lost], [], [], wait_s)
            if not socket.poll(0):
                cause = "went away" if lost.poll(0) else f"gave no answer in {wait_s:g} s"
                raise TimeoutError(
                    f"the daemon at {self._endpoints['control']} {cause} during `{op}`; "
                    "see its log, and try again once it is ready"
                )
            answer = socket.recv()
        return _reply(answer)

    @contextmanager
    def _control(self) -> Iterator[zmq.Socket[bytes]]:
        socket = self._open("control", zmq.REQ, _KEEP_ALIVE)
        try:
            yield socket
        except BaseException:  # an unsent "start" must not reach a daemon that comes up later
            self._sockets.pop("control").close()
            raise

    def _send(self, socket: zmq.Socket[bytes], op: str, fields: dict[str, Any]) -> None:
        frame = msgpack.packb({"op": op, "sender": self._sender, **fields})
        try:
            socket.send(frame, zmq.NOBLOCK)
        except zmq.Again:  # ZeroMQ has given up on a daemon that turned this client's key down
            raise TimeoutError(self._no_answer()) from None

    def _no_answer(self) -> str:
        admission = (
            "this key, and this machine if it has an `access.allow`"
            if self.keyed
            else "this client: if it has keys, give one; otherwise run as its user or join the "
            "group `spikeloop`, and from another machine be in its `access.allow`"
        )
        return (
            f"no answer from {self._endpoints['control']}; check that the daemon is running and "
            "has logged `ready` (a first start compiles for up to a minute), and that it admits "
            f"{admission}"
        )

    def _open(self, name: str, kind: int, options: dict[Any, Any]) -> zmq.Socket[bytes]:
        self._follow_fork()
        if name not in self._sockets:
            self._sockets[name] = self._connect(kind, self._endpoints[name], options)
        return self._sockets[name]

    def _connect(
        self, kind: int, endpoint: str | None, options: dict[Any, Any]
    ) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        try:
            for option, value in {zmq.LINGER: 0, **options, **self._keys}.items():
                socket.setsockopt(option, value)
            if endpoint is not None:
                socket.connect(endpoint)
        except zmq.ZMQError:
            socket.close()
            raise ValueError(f"{endpoint!r} is not an endpoint; write tcp://HOST:PORT") from None
        return socket

    def _receive(self) -> bool:
        self._follow_fork()
        try:
            fields = _unpack(self._socket.recv(zmq.NOBLOCK))
        except zmq.Again:
            self._empty_ns = time.monotonic_ns()
            return False
        previous = self._command
        same_run = previous.seq >= 0 and fields["run"] == previous.run
        gap = max(0, fields["seq"] - previous.seq - 1) if same_run else 0
        self.missed += gap
        self._new_clicks += max(0, fields["clicks"] - previous.clicks) if same_run else 0
        if previous.seq >= 0 and not same_run:
            self.restarts += 1
        self._born_ns = self._on_our_clock(fields["sent_ns"], same_run)
        self._command = Command(**fields, gap=gap)
        return True

    def _on_our_clock(self, sent_ns: int, same_run: bool) -> float:
        """Time of receipt is no guide: a command may have waited while we were not reading.

        Across machines, the quickest delivery so far stands for the offset between the clocks.
        """
        now_ns = time.monotonic_ns()
        elapsed_ns = now_ns - self._received_ns
        self._received_ns = now_ns
        if self._local and self._opened_ns - 1e9 <= sent_ns <= now_ns:
            return sent_ns  # one machine, one clock; the bounds rule out a tunnel
        if not same_run:
            self._clock_offset_ns = now_ns - sent_ns
            return self._empty_ns  # nothing to compare with yet, so assume the worst
        drifted_ns = self._clock_offset_ns + _CLOCK_DRIFT * elapsed_ns
        self._clock_offset_ns = min(drifted_ns, now_ns - sent_ns)
        return sent_ns + self._clock_offset_ns

    def _aged(self) -> Command:
        command = self._command
        age_s = (time.monotonic_ns() - self._born_ns) / 1e9
        quiet = age_s > max(self._quiet_after_s, 3 * command.bin_ns / 1e9)
        vel = (0.0,) * len(command.vel) if quiet else command.vel
        new_clicks = self._new_clicks
        self._new_clicks = 0
        command = replace(command, p_click=0.0) if quiet else command
        return replace(command, age_s=age_s, quiet=quiet, vel=vel, new_clicks=new_clicks)


def _unpack(frame: bytes) -> dict[str, Any]:
    try:
        message = msgpack.unpackb(frame)
        message = {"p_click": 0.0, "clicks": 0, **message, **message.get("ext", {})}
        version = message["v"]
        dims = message["dims"]
        if version == PROTOCOL_VERSION:
            fields = {key: operator.index(message[key]) for key in _INTEGER_KEYS}
            probabilities = {key: message[key] for key in ("p_move", "p_click")}
            pos = tuple(message["pos"][:dims])
            vel = tuple(message["vel"][:dims])
            finite = all(map(math.isfinite, (*pos, *vel, *probabilities.values())))
            if not (finite and len(pos) == len(vel) == dims > 0):
                raise ValueError
            return {**fields, **probabilities, "pos": pos, "vel": vel}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError("that endpoint does not carry spikeloop commands") from None
    raise ValueError(f"the daemon speaks protocol {version}; copy its client.py")


def _reply(answer: bytes) -> dict[str, Any]:
    reply: dict[str, Any] = msgpack.unpackb(answer)
    if not reply.pop("ok"):
        raise Refused(reply["error"])
    return reply


@contextmanager
def _watching_for_loss(socket: zmq.Socket[bytes]) -> Iterator[zmq.Socket[bytes]]:
    """A socket that becomes readable once the connection of this one is lost."""
    events = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
    with socket.get_monitor_socket(events, f"inproc://lost-{secrets.token_hex(8)}") as lost:
        try:
            yield lost
        finally:
            socket.disable_monitor()


def _native(value: Any) -> Any:
    """A NumPy array as a list, and a NumPy scalar as Python's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _vector(values: Iterable[Any]) -> list[Any]:
    """The elements of a vector, which may be a matrix of one row or one column."""
    items = [_native(value) for value in values]
    if not any(isinstance(item, (list, tuple)) for item in items):
        return items
    if len(items) == 1:
        return _vector(items[0])
    if all(isinstance(item, (list, tuple)) and len(item) == 1 for item in items):
        return _vector(item[0] for item in items)
    raise ValueError("that is a matrix; give one row or one column")


def _floats(values: Iterable[float] | None) -> list[float] | None:
    return None if values is None else [float(value) for value in _vector(values)]


def _point(values: Iterable[float] | None) -> list[float] | None:
    point = _floats(values)
    if point is not None and not 0 < len(point) <= _MAX_DIMS:
        raise ValueError(f"a point of {len(point)} numbers cannot be sent; give 1 to {_MAX_DIMS}")
    return point


def _values(given: Mapping[str, float | str]) -> dict[str, float | str]:
    values = {str(name): v if isinstance(v, str) else float(v) for name, v in given.items()}
    texts = [*values, *(value for value in values.values() if isinstance(value, str))]
    is_named = all(name and "=" not in name for name in values)
    if len(values) > _MAX_VALUES or max(map(len, texts)) > _MAX_EVENT or not is_named:
        raise ValueError(
            f"send up to {_MAX_VALUES} values at once, with names and texts of up to {_MAX_EVENT} "
            "characters, and no = in a name"
        )
    return values


def _channel_numbers(channels: Iterable[Any]) -> list[int]:
    values = _vector(channels)
    if all(isinstance(value, bool) for value in values):
        return [channel for channel, flagged in enumerate(values) if flagged]
    if any(isinstance(value, bool) or not float(value).is_integer() for value in values):
        raise ValueError("a mask is whole channel numbers, or a boolean for each channel")
    if len(values) > 2 and set(values) <= {0, 1}:
        raise ValueError("these zeros and ones look like flags; give them as booleans")
    return [int(value) for value in values]


def _plain(value: str | float | Iterable[float] | None) -> str | float | list[float] | None:
    native = _native(value)
    if isinstance(native, (str, bool)):
        return native
    if native is None or isinstance(native, Iterable):
        return _floats(native)
    return float(native)


def _port_after(endpoint: str, step: int) -> str:
    host, _, port = endpoint.rpartition(":")
    return f"{host}:{int(port) + step}" if port.isdigit() else ""


def _read_keys(key: str | Path | bytes) -> dict[Any, Any]:
    text = key if isinstance(key, bytes) else Path(key).read_bytes()
    found = dict(re.findall(rb'^\s*(\w+)-key = "(.{40})"', text, re.MULTILINE))
    if set(found) != {b"public", b"secret", b"server"}:
        name = "that" if isinstance(key, bytes) else key
        raise ValueError(f"{name} is not a client's .key_secret; make one with `spikeloop keys`")
    return {
        zmq.CURVE_PUBLICKEY: found[b"public"],
        zmq.CURVE_SECRETKEY: found[b"secret"],
        zmq.CURVE_SERVERKEY: found[b"server"],
    }
