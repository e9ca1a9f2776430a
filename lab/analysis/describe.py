"""What a recording or a model holds."""

from typing import Any

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.recording import Recording, report_progress
from spikeloop.protocol.session.reader import Session


def describe_recording(recording: Recording, progress: Progress = no_progress) -> dict[str, Any]:
    info = recording.info
    events, end_ns, commands = np.zeros(info.channels), 0, 0
    behavior: dict[str, int] = {}
    observed_ns = 0
    for block in recording.blocks():
        observed_ns += block.end_ns - block.start_ns
        report_progress(progress, "count", recording, block.end_ns)
        events += np.bincount(block.crossings.channel, block.crossings.counts, info.channels)
        end_ns, commands = block.end_ns, commands + len(block.commands)
        behavior |= {samples.name: samples.values.shape[1] for samples in block.behavior}
    behavior.pop("break", None)
    marks = {
        kind: sorted(name.removeprefix(kind) for name in behavior if name.startswith(kind))
        for kind in ("event/", "block/")
    }
    description = {
        "kind": "session" if isinstance(recording, Session) else "recording",
        "channels": info.channels,
        "events": int(events.sum()),
        "duration_s": end_ns / SECOND,
        "unobserved_s": (end_ns - observed_ns) / SECOND or None,
        "mean_rate_hz": float(events.mean()) * SECOND / observed_ns if observed_ns else None,
        "bin_ms": info.resolution_ns / MS or None,
        "silent_channels": np.flatnonzero(events == 0).tolist(),
        "behavior_dims": {name: dims for name, dims in behavior.items() if "/" not in name},
        "task_events": marks["event/"],
        "blocks": marks["block/"],
        "units": info.units,
        "simulated": info.simulated,
        "read_as": info.origin.get("read_as"),
    }
    if isinstance(recording, Session):
        missing_ns = sum(end - start for start, end in recording.missing)
        lost = [] if missing_ns == info.origin.get("unobserved_ns") else recording.missing
        description |= {
            "commands": commands,
            "models": list(recording.models),
            "finished": recording.summary is not None,
            "missing_s": [[start / SECOND, end / SECOND] for start, end in lost],
        }
    return description


def describe_model(model: Model) -> dict[str, Any]:
    meta = model.meta.model_dump(exclude={"bin_ns"})
    return {"kind": "model", "id": model.id, "bin_ms": model.meta.bin_ns / MS, **meta}
