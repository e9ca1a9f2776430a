"""A session's behaviour, to go with the raw voltage that was recorded beside it."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from spikeloop.protocol.recording import Samples
from spikeloop.protocol.session.reader import Session
from .arrays import in_memory
from .contents import Contents


def load_behavior(path: Path) -> Contents:
    """Each signal with its times. Where its dimensions changed, those that it last had count."""
    session, contents = Session(path), Contents()
    parts: dict[str, list[Samples]] = defaultdict(list)
    for block in session.blocks():
        for samples in block.behavior:
            parts[samples.name].append(samples)
    for name, some in parts.items():
        alike = [part for part in some if part.values.shape[1] == some[-1].values.shape[1]]
        t_ns, values = (np.concatenate(column) for column in list(zip(*alike, strict=True))[1:])
        if "/" not in name and len(t_ns):
            order = np.argsort(t_ns, kind="stable")
            clock = in_memory(t_ns[order, None])
            contents.arrays[name] = replace(in_memory(values[order]), time_axis=0, clock=clock)
    contents.texts["units"] = session.info.units
    contents.words["dim_names"] = list(session.info.dim_names)
    return contents
