"""One self-contained HTML page of plots for a recording, a model, a comparison or sweeps."""

from collections.abc import Sequence
from pathlib import Path

from spikeloop.core.errors import InputError
from spikeloop.core.files import check_output
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.decoders.pipeline.model_file import is_model
from ..experiments.comparison import load_comparison
from ..experiments.results import is_sweep, load_sweep
from ..importers import open_recording
from .model import model_sections
from .page import Section, write_page
from .session import session_sections
from .studies import comparison_sections, sweep_section, training_sections


def write_report(
    paths: Sequence[Path], output: Path, split: float = 0.0, overwrite: bool = False
) -> list[str]:
    """Write the page and return its plots' titles. A model runs on the recording after `split`."""
    check_output(output, overwrite, *paths)
    results = [path for path in paths if path.suffix.lower() == ".json"]
    sweeps = [path for path in results if is_sweep(path)]
    comparisons = [path for path in results if path not in sweeps]
    models = [path for path in paths if path not in results and is_model(path)]
    recordings = [path for path in paths if path not in results + models]
    if max(len(models), len(comparisons)) > 1:
        raise InputError("a report takes one recording, one model and one comparison at most")
    model = load_model(models[0]).offline if models else None
    recording = open_recording(recordings) if recordings else None
    sections: list[Section] = [sweep_section(load_sweep(path)) for path in sweeps]
    if comparisons:
        sections += comparison_sections(load_comparison(comparisons[0]))
    if recording:
        sections += session_sections(recording, model if model and model.meta.dims else None, split)
    if model:
        sections += model_sections(model, recording, split) + training_sections(model)
    write_page(", ".join(path.name for path in paths), sections, output, overwrite)
    return [plot.title for section in sections for plot in section.plots]
