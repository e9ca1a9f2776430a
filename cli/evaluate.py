from pathlib import Path
from typing import Annotated, Any

import typer

from .closed_loop import DropTop, Guard
from .common import Adapt, Json, Recordings, show


def evaluate(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Recordings,
    split: Annotated[float, typer.Option(help="Score only what follows this share.")] = 0.0,
    drop_top: DropTop = 0,
    mask: Annotated[
        list[int] | None, typer.Option(help="Decode without this channel; may be repeated.")
    ] = None,
    baseline_s: Annotated[float, typer.Option(help="Track each channel's mean this slowly.")] = 0.0,
    guard: Guard = True,
    adapt: Adapt = "off",
    as_json: Json = False,
) -> None:
    """Score a model on recordings, less what it was trained on."""
    from spikeloop import api

    chosen: dict[str, Any] = {"drop_top": drop_top, "mask": mask or (), "baseline_s": baseline_s}
    show(
        api.evaluate(
            api.load_model(model), recordings, split=split, guard=guard, adapt=adapt, **chosen
        ).scores,
        as_json,
    )
