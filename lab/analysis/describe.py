"""What a recording or a model holds."""

from typing import Any

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import EVENT, INPUT, POWER, from_signal
from spikeloop.protocol.recording import BLOCK_MARK, Recording
from spikeloop.protocol.session.reader import Session, outline_of
from spikeloop.protocol.thresholds import summary_of


def describe_recording(
    recording: Recording, progress: Progress = no_progress, check: bool = False
) -> dict[str, Any]:
    """Summarise a recording. With `check`, read even a finished session whole, to verify it."""
    info = recording.info
    outline = outline_of(recording, check, progress)
    events = np.array(outline.events)
    end_ns = outline.end_ns
    observed_ns = outline.observed_ns
    behavior = {name: dims for name, dims in outline.signals.items() if name != "break"}
    marks = {
        kind: sorted(name.removeprefix(kind) for name in behavior if name.startswith(kind))
        for kind in (EVENT, INPUT, BLOCK_MARK)
    }
    spikes = info.features != POWER
    has_rate = spikes and observed_ns
    description = {
        "kind": "session" if isinstance(recording, Session) else "recording",
        "subject": info.subject_id,
        "channels": info.channels,
        "features": info.features,
        "thresholds": outline.thresholds,
        "events": int(events.sum()),
        "duration_s": end_ns / SECOND,
        "unobserved_s": (end_ns - observed_ns) / SECOND or None,
        "mean_rate_hz": float(events.mean()) * SECOND / observed_ns if has_rate else None,
        "bin_ms": info.resolution_ns / MS or None,
        "silent_channels": np.flatnonzero(events == 0).tolist() if spikes else [],
        "behavior_dims": {name: dims for name, dims in behavior.items() if "/" not in name},
        "task_events": marks[EVENT],
        "inputs": sorted({from_signal(name, 1)[0] for name in marks[INPUT]}),
        "blocks": marks[BLOCK_MARK],
        "units": info.units,
        "dim_names": info.dim_names,
        "simulated": info.simulated,
        "read_as": info.origin.get("read_as"),
    }
    if isinstance(recording, Session):
        missing_ns = sum(end - start for start, end in outline.missing)
        lost = [] if missing_ns == info.origin.get("unobserved_ns") else outline.missing
        description |= {
            "commands": outline.commands,
            "models": list(outline.models),
            "finished": recording.summary is not None,
            "missing_s": [[start / SECOND, end / SECOND] for start, end in lost],
            "checked": not any(file.trusted_outline(check) for file in recording.files),
            "parts": [file.part.number for file in recording.files if file.info.part],
            "previous": info.part and info.part.previous,
            "software": info.software,
        }
    return description


def describe_model(model: Model) -> dict[str, Any]:
    """Describe the offline decoder, with the output settings and options of the one that steers."""
    meta = model.offline.meta.model_dump(exclude={"bin_ns", "offline"})
    meta |= model.meta.model_dump(
        include={"gain", "smooth_ms", "exponent", "predicted_per_minute", "click"}
    )
    options = model.meta.options.items()
    meta["steering_options"] = {name: v for name, v in options if v != meta["options"].get(name)}
    if model.meta.knows_channels:  # only the exception is worth a line
        del meta["knows_channels"]
    meta |= {"channels": model.meta.electrodes, "thresholds": summary_of(model.thresholds)}
    meta |= {"adjustment": model.adjustment.id} if model.adjustment else {}
    return {"kind": "model", "id": model.id, "bin_ms": model.meta.bin_ns / MS, **meta}
