"""One self-contained HTML page of plots for a recording, a model or a comparison."""

from collections.abc import Sequence
from pathlib import Path

from ...decoders.model import is_model, load_model
from ...protocol.errors import InputError
from ...protocol.files import check_output, whole_file
from ..closed_loop.comparison import load_comparison
from ..importers import open_recording
from .comparison import comparison_sections
from .model import model_sections
from .page import Section, render
from .session import session_sections


def write_report(
    paths: Sequence[Path], output: Path, split: float = 0.0, overwrite: bool = False
) -> list[str]:
    """A model given with a recording is run on it, after `split`. Returns the plots' titles."""
    check_output(output, overwrite)
    comparisons = [path for path in paths if path.suffix.lower() == ".json"]
    models = [path for path in paths if path not in comparisons and is_model(path)]
    recordings = [path for path in paths if path not in comparisons + models]
    if max(len(models), len(recordings), len(comparisons)) > 1:
        raise InputError("a report takes one recording, one model and one comparison at most")
    if output.exists() and any(path.exists() and output.samefile(path) for path in paths):
        raise InputError(f"{output} is one of the inputs; choose another name for the page")
    model = load_model(models[0]) if models else None
    recording = open_recording(recordings[0]) if recordings else None
    sections: list[Section] = []
    if comparisons:
        sections += comparison_sections(load_comparison(comparisons[0]))
    if recording:
        sections += session_sections(recording, model, split)
    if model:
        sections += model_sections(model, recording, split)
    page = render(", ".join(path.name for path in paths), sections)
    with whole_file(output, overwrite) as stream:
        stream.write(page.encode(errors="replace"))
    return [plot.title for section in sections for plot in section.plots]
