"""Commands as the operating system's pointer, through a virtual mouse (Linux uinput)."""

import math
import select
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.limits import SECOND
from spikeloop.protocol.client import Client, Command

# From linux/input-event-codes.h.
EV_KEY = 1
EV_REL = 2
REL_X = 0
REL_Y = 1
BTN_LEFT = 0x110
BTN_RIGHT = 0x111
KEY_ESC = 1

_POLL_S = 0.05  # the longest wait for a command, between checks for Esc
_MAX_GAP_S = 0.1  # missed commands are made up for only if they span no more than this


class Pointer:
    """Turns commands into mouse events on `device`, an `evdev.UInput`."""

    def __init__(self, device: Any, pixels_per_unit: float) -> None:
        self._device = device
        self._scale = pixels_per_unit
        self._remainder = [0.0, 0.0]  # fractions of a pixel not yet moved
        self.pixels = 0
        self.clicks = 0
        self.dropped_clicks = 0

    def follow(self, command: Command) -> None:
        """Move and click as commanded. A late click is dropped, as it would land elsewhere."""
        bin_s = command.bin_ns / SECOND
        acts = not (command.quiet or command.paused or command.stale or command.fault)
        timely = acts and command.gap * bin_s <= _MAX_GAP_S
        if acts:
            self._move(command.vel, bin_s * (1 + command.gap) if timely else bin_s)
        if command.new_clicks and timely:
            for down in (1, 0):
                self._device.write(EV_KEY, BTN_LEFT, down)
                self._device.syn()
            self.clicks += 1
        self.dropped_clicks += max(command.new_clicks - (1 if timely else 0), 0)

    def _move(self, velocity: Sequence[float], seconds: float) -> None:
        right, up = (*velocity, 0.0)[:2]
        steps = []
        for axis, speed in ((REL_X, right), (REL_Y, -up)):
            pixels = self._remainder[axis] + speed * seconds * self._scale
            self._remainder[axis], whole = math.modf(pixels)
            if whole:
                steps.append((axis, round(min(max(whole, -1e4), 1e4))))
        for axis, step in steps:
            self._device.write(EV_REL, axis, step)
            self.pixels += abs(step)
        if steps:
            self._device.syn()


def drive(client: Client, pointer: Pointer, keyboards: list[Any], seconds: float) -> str:
    """Follow commands until Esc is pressed on a keyboard or the time is up, and return which."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        command = client.wait(_POLL_S)
        if _escaped(keyboards):
            return "Esc"
        if command:
            pointer.follow(command)
    return "--seconds"


def _escaped(keyboards: list[Any]) -> bool:
    for keyboard in select.select(keyboards, [], [], 0)[0]:
        try:
            if any((e.type, e.code, e.value) == (EV_KEY, KEY_ESC, 1) for e in keyboard.read()):
                return True
        except BlockingIOError:
            pass
        except OSError:  # unplugged
            keyboards.remove(keyboard)
    return False


@contextmanager
def devices() -> Iterator[tuple[Any, list[Any]]]:
    """Open a new virtual mouse, and the keyboards that may be read."""
    require_extra("pointer", "the pointer", "evdev")
    import evdev

    capabilities = {EV_REL: [REL_X, REL_Y], EV_KEY: [BTN_LEFT, BTN_RIGHT]}
    with ExitStack() as cleanup:
        try:
            mouse = cleanup.enter_context(evdev.UInput(capabilities, name="spikeloop pointer"))
        except (evdev.UInputError, OSError) as error:
            raise InputError(
                f"cannot make a virtual mouse ({error}); run `modprobe uinput`, and let this user "
                "write to /dev/uinput as docs/guides/pointer.md describes"
            ) from None
        keyboards = []
        for path in evdev.list_devices():
            with suppress(OSError):
                cleanup.callback((device := evdev.InputDevice(path)).close)
                if KEY_ESC in device.capabilities().get(EV_KEY, ()):
                    keyboards.append(device)
        yield mouse, keyboards
