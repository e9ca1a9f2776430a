"""What a recording or a model holds."""

from typing import Any

import numpy as np

from ..decoders.model import Model
from ..protocol.limits import MS, SECOND
from ..protocol.recording import Recording
from ..protocol.session import Session


def describe_recording(recording: Recording) -> dict[str, Any]:
    info = recording.info
    events, end_ns, commands = np.zeros(info.channels), 0, 0
    behavior: dict[str, int] = {}
    for block in recording.blocks():
        events += np.bincount(block.crossings.channel, block.crossings.counts, info.channels)
        end_ns, commands = block.end_ns, commands + len(block.commands)
        behavior |= {samples.name: samples.values.shape[1] for samples in block.behavior}
    behavior.pop("break", None)
    description = {
        "kind": "session" if isinstance(recording, Session) else "recording",
        "channels": info.channels,
        "events": int(events.sum()),
        "duration_s": end_ns / SECOND,
        "bin_ms": info.resolution_ns / MS or None,
        "silent_channels": np.flatnonzero(events == 0).tolist(),
        "behavior_dims": behavior,
        "units": info.units,
        "simulated": info.simulated,
        "read_as": info.origin.get("read_as"),
    }
    if isinstance(recording, Session):
        description |= {
            "commands": commands,
            "models": list(recording.models),
            "finished": recording.summary is not None,
            "missing_s": [[start / SECOND, end / SECOND] for start, end in recording.missing],
        }
    return description


def describe_model(model: Model) -> dict[str, Any]:
    meta = model.meta.model_dump(exclude={"bin_ns"})
    return {"kind": "model", "id": model.id, "bin_ms": model.meta.bin_ns / MS, **meta}
