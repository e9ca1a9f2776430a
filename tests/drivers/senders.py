"""Live sources with the habits of real ones. `senders.py CASE` plays one, and prints its spikes.

Run it only in a network namespace that has nothing but loopback.
"""

import socket
import struct
import sys
import time
from functools import partial

from spikeloop.drivers.lsl.settings import load_pylsl

CHANNELS, SECONDS = 4, 8
CONFIGURATION, GROUP_LIST, GROUP = 0x8000, 0x30, 2


def in_real_time(items, each_s):
    due = time.monotonic()
    for item in items:
        due += each_s
        time.sleep(max(due - time.monotonic(), 0))
        yield item


def push(rate_hz, bursts, each_s):
    """Each burst is a list of samples, each with a function that stamps it."""
    pylsl = load_pylsl(loopback=True)
    columns = CHANNELS if rate_hz else 1
    outlet = pylsl.StreamOutlet(
        pylsl.StreamInfo("case", "Spikes", columns, rate_hz, "float32", "a")
    )
    assert outlet.wait_for_consumers(120)
    time.sleep(1)
    for burst in in_real_time(bursts, each_s):
        for sample, stamp in burst:
            outlet.push_sample(sample, stamp())
    time.sleep(0.2)
    return columns * sum(map(len, bursts))


def counts(true_hz, together=1, skipped=()):
    """Declared as 100 Hz. A stamp of zero stands for the moment of the push."""
    burst = [([1] * CHANNELS, float)] * together
    bursts = [[] if n in skipped else burst for n in range(SECONDS * true_hz // together)]
    return push(100, bursts, together / true_hz)


def events(per_second):
    """Stamped by the wall clock, not by LSL's."""
    bursts = [[([n % CHANNELS], lambda: time.time() * per_second)] for n in range(2000)]
    return push(0, bursts, 0.002)


def packet(stamp, channel, kind=0, body=b""):
    return struct.pack("<QHHHH", stamp, channel, kind, len(body) // 4, 0) + body


def cerebus(per_ms=30, start_ms=1000, more=lambda ms, stamp: b""):
    """Protocol 4.1: a spike every millisecond, and a heartbeat every ten."""
    with socket.socket(type=socket.SOCK_DGRAM) as device:
        for ms in in_real_time(range(5000), 0.001):
            stamp = (start_ms + ms) * per_ms
            heartbeat = b"" if ms % 10 else packet(stamp, CONFIGURATION)
            spike = packet(stamp, 1 + ms % CHANNELS, body=bytes(112))
            device.sendto(more(ms, stamp) + heartbeat + spike, ("127.0.0.1", 51002))
    return 5000


def previews(ms, stamp):
    return b"" if ms % 10 else packet(stamp, CONFIGURATION + 3, 2, bytes(40))


def growing_group(ms, stamp):
    """Analogue input 257 reads 100. Halfway, an electrode is listed in front of it."""
    values = {257: 100} if ms < 2500 else {1: -7000, 257: 100}
    ids = struct.pack(f"<{len(values)}H", *values).ljust(2 * 272, b"\0")
    listing = struct.pack("<II16xII", 1, GROUP, 30, len(values)) + ids
    announced = b"" if ms % 2500 else packet(stamp, CONFIGURATION, GROUP_LIST, listing)
    samples = struct.pack(f"<{len(values)}h", *values.values()).ljust(4, b"\0")
    return announced + packet(stamp, 0, GROUP, samples)


CASES = {
    "counts on time": partial(counts, 100),
    "counts slower": partial(counts, 90),
    "counts slightly slow": partial(counts, 98),
    "counts faster": partial(counts, 200),
    "counts with gaps": partial(
        counts, 100, skipped={n + k for n in (200, 400, 600) for k in range(6)}
    ),
    "counts in bursts": partial(counts, 100, together=9),
    "events in unix seconds": partial(events, 1),
    "events in unix ms": partial(events, 1000),
    "cerebus with previews": partial(cerebus, more=previews),
    "cerebus with a growing group": partial(cerebus, more=growing_group),
    "cerebus in ns": partial(cerebus, per_ms=10**6, start_ms=3_600_000),
}

if __name__ == "__main__":
    print(CASES[sys.argv[1]]())
