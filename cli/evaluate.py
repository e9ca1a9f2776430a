from pathlib import Path
from typing import Annotated

import typer

from .closed_loop import DropTop
from .common import Json, Recordings, show


def evaluate(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Recordings,
    split: Annotated[float, typer.Option(help="Score only what follows this share.")] = 0.0,
    drop_top: DropTop = 0,
    as_json: Json = False,
) -> None:
    """Score a model on recordings."""
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis import evaluation
    from spikeloop.lab.analysis.electrodes import without_top
    from spikeloop.lab.formats.importers import open_recording

    loaded = load_model(model)
    opened, dropped = [open_recording(path) for path in recordings], set()
    for index, recording in enumerate(opened if drop_top else ()):
        loaded.check_channels(recording.info.channels, recording.name)
        opened[index], channels = without_top(recording, drop_top, loaded.meta.bin_ns, split)
        dropped.update(channels)
    show({**evaluation.evaluate(loaded, opened, split), "dropped": sorted(dropped)}, as_json)
