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

_POLL_S = 0.05
_LONGEST_STEP_S = 0.1  # of the commands that were missed, no more than this is made up for


class Pointer:
    """`device` is an `evdev.UInput`."""

    def __init__(self, device: Any, pixels_per_unit: float) -> None:
        self._device = device
        self._scale = pixels_per_unit
        self._owed = [0.0, 0.0]
        self.pixels = self.clicks = self.dropped_clicks = 0

    def follow(self, command: Command) -> None:
        """A click that comes late would land on something else, so it is dropped."""
        bin_s = command.bin_ns / SECOND
        acts = not (command.quiet or command.paused or command.stale or command.fault)
        timely = acts and command.gap * bin_s <= _LONGEST_STEP_S
        if acts:
            self._move(command.vel, bin_s * (1 + command.gap) if timely else bin_s)
        if command.new_clicks and timely:
            for down in (1, 0):
                self._device.write(EV_KEY, BTN_LEFT, down)
                self._device.syn()
            self.clicks += 1
        self.dropped_clicks += max(command.new_clicks - timely, 0)

    def _move(self, velocity: Sequence[float], seconds: float) -> None:
        right, up = (*velocity, 0.0)[:2]
        steps = []
        for axis, speed in ((REL_X, right), (REL_Y, -up)):
            self._owed[axis], whole = math.modf(self._owed[axis] + speed * seconds * self._scale)
            steps += [(axis, round(min(max(whole, -1e4), 1e4)))] if whole else []
        for axis, step in steps:
            self._device.write(EV_REL, axis, step)
            self.pixels += abs(step)
        if steps:
            self._device.syn()


def drive(client: Client, pointer: Pointer, keyboards: list[Any], seconds: float) -> str:
    """Until Esc is pressed on one of the `keyboards`, or the time is up. Returns which."""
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
    """A new virtual mouse, and the keyboards that may be read."""
    require_extra("pointer", "the pointer", "evdev")
    import evdev

    abilities = {EV_REL: [REL_X, REL_Y], EV_KEY: [BTN_LEFT, BTN_RIGHT]}
    with ExitStack() as cleanup:
        try:
            mouse = cleanup.enter_context(evdev.UInput(abilities, name="spikeloop pointer"))
        except (evdev.UInputError, OSError) as error:
            raise InputError(
                f"cannot make a virtual mouse ({error}); run `modprobe uinput`, and let this user "
                "write to /dev/uinput as docs/guides/pointer.md describes"
            ) from None
        keyboards = []
        for path in evdev.list_devices():
            with suppress(OSError):
                cleanup.callback((device := evdev.InputDevice(path)).close)
                keyboards += [device] * (KEY_ESC in device.capabilities().get(EV_KEY, ()))
        yield mouse, keyboards
