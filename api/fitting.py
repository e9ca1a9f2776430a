"""Fitting."""

from collections.abc import Mapping
from typing import Any

from pydantic import SkipValidation

from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.trial import check_plugin_model
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.lab.analysis.fitting import fit_recordings
from .arguments import AnyPath, checked, options_as, path_of
from .models import Model
from .recordings import Recordings, sources_of


@checked
def fit(
    decoder: str,
    recordings: SkipValidation[Recordings],
    options: Mapping[str, Any] | None = None,
    *,
    split: float = 1.0,
    bin_ms: float | None = None,
    blocks: str | list[str] | None = None,
    checkpoint: AnyPath | None = None,
    progress: Progress = no_progress,
    **more_options: Any,
) -> Model:
    """Fit the named decoder to one or more recordings, or to the files at those paths.

    It uses the first `split` of each, or of its named `blocks`, in bins of `bin_ms`: by default
    the recording's own, or else the paper's. The decoder's options, which `spikeloop fit DECODER
    --help` lists, go as keywords or in `options`. A network's training can resume from the file
    `checkpoint`. `progress` is called with a stage's name, the work done and its total.

    >>> model = api.fit("ndf", "day1.npz", split=0.8, states=6, iterations=5)
    >>> model.decoder, model.describe()["options"]["states"]
    ('ndf', 6)
    """
    chosen = options_as(find_decoder(decoder).options, {**(options or {}), **more_options})
    named = [blocks] if isinstance(blocks, str) else blocks or []
    model = fit_recordings(
        decoder,
        sources_of(recordings, named),
        chosen,
        bin_ms=bin_ms,
        split=split,
        blocks=named,
        progress=progress,
        checkpoint=path_of(checkpoint) if checkpoint else None,
    )
    if decoder not in DECODERS:
        check_plugin_model(model)
    return Model(model)
