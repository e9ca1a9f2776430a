"""A recording served as an LSL stream."""

import threading
import time
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MS, SECOND, bin_ns_from_ms, check_bin_width
from spikeloop.core.log import log
from spikeloop.drivers.lsl.library import load_pylsl
from spikeloop.protocol.recording import Recording
from .pacing import Player, Step

_LAYOUTS = ("counts", "events")
_FORMATS = ("int16", "int32", "float32", "double64")


def serve_lsl(
    recording: Recording,
    stopping: threading.Event,
    *,
    stream: str,
    layout: str,
    value_format: str,
    bin_ms: float | None,
) -> dict[str, int]:
    """Playing starts once an inlet has connected."""
    for what, value, known in (("layout", layout, _LAYOUTS), ("format", value_format, _FORMATS)):
        if value not in known:
            raise InputError(f"there is no {what} {value!r}; {suggest(value, known)}")
    if not stream:
        raise InputError("an LSL stream cannot be nameless; give --stream a name")
    channels, events = recording.info.channels, layout == "events"
    if events and bin_ms is not None:
        raise InputError("events are not binned; drop --bin-ms, or use --layout counts")
    step_ns = MS
    if not events:
        step_ns = (recording.info.resolution_ns or MS) if bin_ms is None else bin_ns_from_ms(bin_ms)
        check_bin_width(recording.name, recording.info.resolution_ns, step_ns)
    pylsl = load_pylsl(loopback=True)
    labels = ["channel", "unit"] if events else [str(channel) for channel in range(channels)]
    kind, rate_hz = ("SpikeEvents", 0) if events else ("SpikeCounts", SECOND / step_ns)
    info = pylsl.StreamInfo(stream, kind, len(labels), rate_hz, value_format, f"emulated-{stream}")
    info.set_channel_labels(labels)
    player, outlet, sent = Player(recording, step_ns, stopping), pylsl.StreamOutlet(info), 0
    log.info("ready", stream=stream, type=kind, channels=channels)
    while not (stopping.is_set() or outlet.wait_for_consumers(0.1)):
        pass
    start_ns = (time.monotonic_ns() + 100 * MS) // step_ns * step_ns + step_ns
    log.info("playing", zero_ns=start_ns)
    for step in player.play(start_ns):
        if events:
            _push_events(outlet, start_ns, step)
        else:
            counts = np.bincount(step.crossings.channel, step.crossings.counts, channels)
            outlet.push_chunk(counts[None], (start_ns + step.end_ns) / SECOND)
        sent += int(step.crossings.counts.sum())
    stopping.wait(0.5)  # closing an outlet discards what its inlets have not pulled
    return {"channels": channels, "events": sent}


def _push_events(outlet: Any, start_ns: int, step: Step) -> None:
    t_ns, channel, counts = step.crossings
    rows = np.zeros((int(counts.sum()), 2))
    rows[:, 0] = np.repeat(channel, counts)
    # A little later, so that no rounding to seconds puts a spike before its bin's edge.
    stamps = (start_ns + np.repeat(t_ns, counts) + 100) / SECOND
    if len(rows):
        outlet.push_chunk(rows, stamps.tolist())
