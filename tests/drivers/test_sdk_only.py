"""What only the vendor's library does."""

import pytest
from structlog.testing import capture_logs

from spikeloop.core.errors import InputError
from spikeloop.simulation.emulators.cerebus import Nsp
from support import eventually

RESET = 40  # a run level
SDK = {"driver": "cerebus", "device": "nplay", "receive_buffer_mb": 2, "grace_ms": 50}


def check_one_spike(running, device):
    tick = device("now") + 12_000
    device("spikes", [[3, 0, tick]])
    running.expect([tick * 100_000 // 3], [2])


def test_no_device_is_one_line(rig):
    for may_reset in (False, True):
        with pytest.raises(InputError, match=r"the nplay at 127.0.0.1:51001 .*firewall$"):
            rig(SDK | {"may_reset": may_reset})


def run_levels_set(device):
    return [entry[2] for entry in device("log") if entry[0] == "0x92"]


def test_a_device_in_standby_is_reset_only_if_the_config_allows_it(rig, fake_nsp):
    device = fake_nsp("--standby")
    with pytest.raises(InputError, match=r"not running; .*Central, or set may_reset = true"):
        rig(SDK)
    assert run_levels_set(device) == []
    running = rig(SDK | {"may_reset": True}).wait_for_clocks()
    assert RESET in run_levels_set(device)
    check_one_spike(running, device)


def test_a_device_that_falls_silent_and_comes_back_in_standby_is_not_reset(rig, fake_nsp):
    device = fake_nsp()
    running = rig(SDK).wait_for_clocks()
    assert RESET not in run_levels_set(device)
    with capture_logs() as logs:
        device.process.kill()
        device.process.wait()
        device = fake_nsp("--standby", "--omit", "heartbeat")
        eventually(lambda: any("is not running" in entry["event"] for entry in logs))
    assert run_levels_set(device) == []
    assert running.counters()["reconnections"] == 0


def test_counts_do_not_depend_on_the_librarys_clock_offset(rig, fake_nsp):
    device = fake_nsp("--omit", "probe")  # which leaves it guessing
    check_one_spike(rig(SDK).wait_for_clocks(), device)


def test_what_the_library_cannot_deliver_is_refused(rig, fake_nsp):
    fake_nsp("--proto", "4.1")
    with pytest.raises(InputError, match="garbles sample group 1"):
        rig(SDK | {"analog": [{"name": "pedal", "group": 1, "columns": [0]}]})
    with pytest.raises(InputError, match="has 96 channels"):
        rig(SDK | {"channels": 192})
    with pytest.raises(InputError, match="only one nplay"):
        rig(SDK, SDK | {"port": 51003, "host_port": 51004})


OWNER = """
import contextlib, signal, sys
from spikeloop.drivers.cerebus import Cerebus
signal.signal(signal.SIGINT, signal.default_int_handler)
owner = Cerebus(Cerebus.Settings(driver="cerebus", device="nplay", receive_buffer_mb=2), None)
with contextlib.suppress(KeyboardInterrupt):  # the library's own handler would free the session
    signal.raise_signal(signal.SIGINT)
print('"ready"', file=sys.__stdout__, flush=True)
sys.stdin.read()
"""


def test_it_takes_over_when_the_process_that_owned_the_device_dies(rig, fake_nsp, script):
    device = fake_nsp("--proto", "4.0")  # whose monitors get made-up sequence numbers
    owner = script("-c", "import sys; sys.stdout = sys.stderr" + OWNER)
    with capture_logs() as logs:
        running = rig(SDK).wait_for_clocks()
    assert [entry["owner"] for entry in logs if "owner" in entry] == [False]
    check_one_spike(running, device)
    assert running.counters()["lost_packets"] == 0
    owner.process.kill()
    owner.process.wait()
    running.wait_for("reconnections", 1)
    packets = running.counters()["packets"]
    eventually(lambda: running.counters()["packets"] > packets + 10 and not running.stale())
    check_one_spike(running, device)


VENDOR = """
import json, sys
import pycbsdk.session as vendor
library = vendor._get_lib()

class SmallBuffer:  # the stock constructor asks for more than an untuned kernel gives
    def __getattr__(self, name):
        return getattr(library, name)

    def cbsdk_config_default(self):
        config = library.cbsdk_config_default()
        config.recv_buffer_size = 1 << 20
        return config

vendor._get_lib = SmallBuffer
seen = []
with vendor.Session(device_type="NPLAY") as session:
    for kind in (vendor.ChannelType.DIGITAL_IN, vendor.ChannelType.SERIAL):
        def note(header, data, kind=kind):
            value = vendor.ffi.cast("uint32_t *", data)[0]
            seen.append([kind.name, header.time, value])
        session.on_event(kind)(note)
    print('"ready"', file=sys.__stdout__, flush=True)
    for _ in sys.stdin:
        print(json.dumps(seen), file=sys.__stdout__, flush=True)
"""


@pytest.mark.parametrize(("protocol", "channels"), [("3.11", 128), ("4.1", 96), ("4.2", 256)])
def test_the_vendors_own_callbacks_give_the_same_inputs(rig, cleanup, script, protocol, channels):
    device = Nsp(channels, protocol)
    cleanup.callback(device.close)
    vendor = script("-c", "import sys; sys.stdout = sys.stderr" + VENDOR)
    running = rig(SDK).wait_for_clocks()
    start_ns = device.now_ns() - 1_000_000
    words = [device.digital(word, start_ns + n * 100_000) for n, word in enumerate([1, 0xFFFF, 0])]
    device.send([*words, device.serial(0xA5, start_ns + 300_000)])
    eventually(lambda: len(vendor()) == 4)
    names = {"DIGITAL_IN": "digital", "SERIAL": "serial"}
    shift_ns = running.sources.shift_ns(0)
    by_vendor = [(names[kind], t_ns + shift_ns, value) for kind, t_ns, value in vendor()]
    assert running.inputs(4) == by_vendor
    assert [value for *_, value in by_vendor] == [1, 0xFFFF, 0, 0xA5]


@pytest.mark.parametrize(("protocol", "group"), [("4.2", 6), ("4.2", 5), ("3.11", 5)])
def test_a_channel_outside_the_librarys_list_is_refused(rig, cleanup, protocol, group):
    """The library makes the list from each channel's description, so it checks their layout too."""
    device = Nsp(96, protocol, raw_ids=range(1, 33), lists_group=False, raw_group=group)
    cleanup.callback(device.close)
    with pytest.raises(
        InputError, match=f"group {group} lacks 64 of the selected channels, from 33"
    ):
        rig(SDK | {"signal": "raw", "group": group})
