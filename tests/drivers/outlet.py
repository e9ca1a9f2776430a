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


def push_bytes(texts):
    """Each text stands for the bytes of its characters, which need not be UTF-8."""
    for text in texts:
        outlets[-1].push_sample([text.encode("latin-1")])


def close():
    outlets.clear()


if __name__ == "__main__":
    print('"ready"', flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
