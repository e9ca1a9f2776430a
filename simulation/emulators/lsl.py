"""A recording served as an LSL stream."""

import threading
import time
from dataclasses import astuple
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MS, SECOND, bin_ns_from_ms, check_bin_width
from spikeloop.core.log import log
from spikeloop.drivers.lsl.settings import load_pylsl
from spikeloop.protocol.recording import Recording
from ..cortex.reaching import TICKS_PER_S
from ..options import OutletOptions
from .pacing import Player, Sampler, Step

_TYPES = {"counts": "SpikeCounts", "events": "SpikeEvents", "power": "Power", "voltage": "Voltage"}
_FORMATS = ("int16", "int32", "float32", "double64")


def serve_lsl(
    recording: Recording,
    stopping: threading.Event,
    options: OutletOptions,
    sampler: Sampler | None = None,
) -> dict[str, int]:
    """Play a recording as an LSL stream, starting once an inlet has connected."""
    stream, layout, value_format, bin_ms = astuple(options)
    for what, value, known in (("layout", layout, _TYPES), ("format", value_format, _FORMATS)):
        if value not in known:
            raise InputError(f"there is no {what} {value!r}; {suggest(value, known)}")
    if not stream:
        raise InputError("an LSL stream cannot be nameless; give --stream a name")
    channels = recording.info.channels
    events = layout == "events"
    binned = layout in ("counts", "power")
    if not binned and bin_ms is not None:
        raise InputError(f"{layout} cannot be binned; drop --bin-ms, or use --layout counts")
    if layout == "power" and not recording.info.has_power:
        raise InputError(f"{recording.name} has no power; give a recording that has")
    if layout in ("power", "voltage") and value_format.startswith("int"):
        value_format = "float32"
    step_ns = MS
    if binned:
        step_ns = (recording.info.resolution_ns or MS) if bin_ms is None else bin_ns_from_ms(bin_ms)
        check_bin_width(recording.name, recording.info.resolution_ns, step_ns)
    pylsl = load_pylsl(loopback=True)
    labels = ["channel", "unit"] if events else [str(channel) for channel in range(channels)]
    kind = _TYPES[layout]
    unbinned_hz = 0 if events else TICKS_PER_S  # 0 is LSL's irregular rate
    rate_hz = SECOND / step_ns if binned else unbinned_hz
    info = pylsl.StreamInfo(stream, kind, len(labels), rate_hz, value_format, f"emulated-{stream}")
    info.set_channel_labels(labels)
    player = Player(recording, step_ns, stopping, layout == "power")
    outlet = pylsl.StreamOutlet(info)
    sent = 0
    log.info("ready", stream=stream, type=kind, channels=channels)
    while not (stopping.is_set() or outlet.wait_for_consumers(0.1)):
        pass
    start_ns = (time.monotonic_ns() + 100 * MS) // step_ns * step_ns + step_ns
    log.info("playing", zero_ns=start_ns)
    for step in player.play(start_ns):
        if events:
            _push_events(outlet, start_ns, step)
        elif sampler:
            t_ns, values, uv_per_unit = sampler(step)
            if len(t_ns):
                outlet.push_chunk(values * np.float32(uv_per_unit), (start_ns + t_ns[-1]) / SECOND)
        elif step.power is not None:
            outlet.push_chunk(step.power[None], (start_ns + step.end_ns) / SECOND)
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
