"""The pointer, as far as the kernel: python-evdev writes to a pipe in place of /dev/uinput."""

import os
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from evdev import ecodes
from evdev.eventio import EventIO

from spikeloop.console.pointer import Pointer, drive
from spikeloop.core.limits import MS
from spikeloop.protocol.client import Command
from spikeloop.protocol.messages import FAULT, PAUSED, STALE
from support import first_command, refusal_of, simulator_config

MOVING = Command(vel=(10.0, 5.0), bin_ns=10 * MS, seq=1, quiet=False)
RIGHT, DOWN = (ecodes.EV_REL, ecodes.REL_X), (ecodes.EV_REL, ecodes.REL_Y)
BUTTON, SYNC = (ecodes.EV_KEY, ecodes.BTN_LEFT), (ecodes.EV_SYN, ecodes.SYN_REPORT)


class Device(EventIO):
    def __init__(self, path):
        os.mkfifo(path)
        self.path, self.fd = path, os.open(path, os.O_RDWR | os.O_NONBLOCK)

    def syn(self):
        self.write(*SYNC, 0)

    def events(self):
        return [((e.type, e.code), e.value) for e in iter(self.read_one, None)]


@pytest.fixture
def devices(tmp_path):
    both = Device(tmp_path / "mouse"), Device(tmp_path / "keyboard")
    yield both
    for device in both:
        os.close(device.fd)


def test_parts_of_a_pixel_add_up_and_up_is_up(devices):
    pointer = Pointer(mouse := devices[0], 2.5)
    for _ in range(80):
        pointer.follow(MOVING)
    events = mouse.events()
    assert [sum(v for kind, v in events if kind == axis) for axis in (RIGHT, DOWN)] == [20, -10]
    assert events[-1] == (SYNC, 0)


def test_a_click_is_a_press_and_a_release_and_a_late_one_is_dropped(devices):
    pointer = Pointer(mouse := devices[0], 100)
    pointer.follow(replace(MOVING, vel=(0.0,), new_clicks=1, gap=2))
    assert mouse.events() == [(BUTTON, 1), (SYNC, 0), (BUTTON, 0), (SYNC, 0)]
    pointer.follow(replace(MOVING, new_clicks=2, gap=500))  # nor does it leap
    assert mouse.events() == [(RIGHT, 10), (DOWN, -5), (SYNC, 0)]
    assert (pointer.clicks, pointer.dropped_clicks) == (1, 2)


@pytest.mark.parametrize(
    "trouble", [{"quiet": True}, *({"flags": f} for f in (PAUSED, STALE, FAULT))]
)
def test_nothing_happens_without_a_sound_command(devices, trouble):
    Pointer(devices[0], 100).follow(replace(MOVING, new_clicks=1, **trouble))
    assert devices[0].events() == []


def test_it_follows_a_daemon_stands_once_that_is_gone_and_stops_at_esc(daemon, devices, tmp_path):
    live, (mouse, keyboard) = daemon(simulator_config(tmp_path)), devices
    pointer = Pointer(mouse, 1000)
    with live.client() as client:
        first_command(client, lambda command: any(command.vel))
        while not pointer.pixels:
            assert drive(client, pointer, [keyboard], 0.2) == "--seconds"
        assert mouse.events()
        live.kill()
        while client.wait(0.2):
            pass
        keyboard.write(ecodes.EV_KEY, ecodes.KEY_A, 1)
        threading.Timer(0.5, keyboard.write, (ecodes.EV_KEY, ecodes.KEY_ESC, 1)).start()
        assert drive(client, pointer, [keyboard], 60) == "Esc"
    assert mouse.events() == []


def test_the_command_says_what_it_lacks():
    assert "such as 36" in refusal_of("pointer", "--scale", 0)
    if not Path("/dev/uinput").exists():  # else it would take this machine's pointer
        assert "modprobe uinput" in refusal_of("pointer")
