"""A plain pylsl outlet for another process to script: one JSON list per line, as fake_nsp.py."""

import json
import sys

import pylsl

from spikeloop.drivers.lsl.settings import load_pylsl

load_pylsl(loopback=True)
outlets = []


def create(name, kind, columns, rate_hz, value_format, source_id):
    info = pylsl.StreamInfo(name, kind, columns, rate_hz, value_format, source_id)
    outlets.append(pylsl.StreamOutlet(info))


def push(rows, stamps):
    assert outlets[-1].wait_for_consumers(30)
    outlets[-1].push_chunk(rows, stamps)


if __name__ == "__main__":
    print('"ready"', flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps({"create": create, "push": push}[name](*arguments)), flush=True)
