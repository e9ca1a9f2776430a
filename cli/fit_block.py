import json
import os
from pathlib import Path
from typing import Annotated

import typer

from .common import FeaturesOption, Output


def fit_block(
    decoder: str,
    parts: list[Path],
    block: Annotated[str, typer.Option()],
    bin_ms: Annotated[float, typer.Option()],
    output: Output,
    features: FeaturesOption = None,
) -> None:
    """The console's fit. It prints its progress, and then its score, as lines of JSON."""
    os.nice(10)  # the task and the daemon's Python threads may share these cores
    from spikeloop.core.files import check_output
    from spikeloop.lab.analysis.block_fit import fit_and_score
    from spikeloop.protocol.session.parts import session_with

    def progress(stage: str, done: int, total: int) -> None:
        print(json.dumps({"stage": stage, "done": done, "total": total}), flush=True)

    check_output(output, False)
    whole = session_with([block], parts)
    model, score = fit_and_score(decoder, whole, block, bin_ms, progress, features)
    model.save(output)
    print(json.dumps(score._asdict()))
