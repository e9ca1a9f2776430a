"""The commands that judge a model: `evaluate`, `falcon`, `analyze`, `sweep` and `report`."""

from dataclasses import replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.lab.options import ADAPT_HELP, EvaluateOptions, Scoring
from spikeloop.protocol.names import OFF, TYPICAL, CortexKind
from spikeloop.simulation.options import CORTEX_HELP, MAX_SEED
from .common import (
    Force,
    Json,
    LogFormat,
    Output,
    Parts,
    Recordings,
    Results,
    configure_logging,
    progress_bars,
    show,
)
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.protocol.recording import Recording


@with_flags
def evaluate(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Recordings,
    options: EvaluateOptions,
    as_json: Json = False,
) -> None:
    """Score a model on recordings, less what it was trained on."""
    from spikeloop import api

    show(api.evaluate(api.load_model(model), recordings, **vars(options)).scores, as_json)


def falcon(
    model: Annotated[Path, typer.Argument(help="A file from `fit` or `import-model`.")],
    files: Annotated[list[Path], typer.Argument(help="The task's NWB files to score.")],
    task: Annotated[Literal["h1", "m1", "m2"], typer.Option(help="Which of FALCON's.")],
    adapt: Annotated[str, typer.Option(help=ADAPT_HELP)] = OFF,
    calibration: Annotated[
        Path | None, typer.Option(help="A folder of NWB files; adapt first to the same day's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score a model with the FALCON benchmark's own evaluator."""
    from spikeloop import api

    nwb_files = sorted(calibration.glob("*.nwb")) if calibration else []
    if calibration and not nwb_files:
        raise InputError(f"there is no .nwb file in {calibration}; give the folder that has them")
    decoder = api.falcon_decoder(api.load_model(model), task, adapt=adapt, calibration=nwb_files)
    from spikeloop.lab.analysis.falcon import score

    show({**score(decoder, task, files), "adapt": adapt}, as_json)


def analyze(
    model: Annotated[Path, typer.Argument(help="An ndf model.")],
    recording: Parts,
    split: Annotated[float, typer.Option(help="Measure only what follows this share.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Analyse the neural dynamics that an ndf model has learned."""
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis import dynamics
    from spikeloop.lab.importers import open_recording

    result = dynamics.analyze(load_model(model), open_recording(recording), split)
    if not as_json:
        result |= {f"mode {n}": mode for n, mode in enumerate(result.pop("modes"), 1)}
    show(result, as_json)


class Study(StrEnum):
    ELECTRODES = "electrodes"
    STALE = "stale"
    DAYS = "days"
    ANGLES = "angles"


@with_flags
def sweep(
    context: typer.Context,
    study: Annotated[Study, typer.Argument(help="What to vary or measure.")],
    recordings: Annotated[
        list[Path] | None, typer.Argument(help="One for each day, oldest first.")
    ] = None,
    simulate: Annotated[
        str | None, typer.Option(help="Simulate these days instead, as in 0-30/2,90.")
    ] = None,
    test_days: Annotated[int, typer.Option(min=1, help="Score this many of the last days.")] = 1,
    decoder: Annotated[
        list[str] | None,
        typer.Option(help="A decoder to try; may be repeated. Default: mrnn and gru."),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", help="An option of --decoder, as in steps=500.")
    ] = None,
    *,
    scoring: Scoring,
    baseline: Annotated[str, typer.Option(help="The decoder to compare with.")] = "fit-kf",
    drop: Annotated[
        list[int] | None,
        typer.Option(help="Electrodes lost; may be repeated. Default: 0, 1, 2, 3, 5, 7, 10."),
    ] = None,
    components: Annotated[int, typer.Option(min=1, help="Size of a day's subspace.")] = 10,
    channels: Annotated[
        int, typer.Option(min=1, max=MAX_CHANNELS, help="How many to simulate.")
    ] = 96,
    array: Annotated[int, typer.Option(min=0, max=MAX_SEED, help="Seeds the tuning.")] = 0,
    cortex: Annotated[
        CortexKind | None, typer.Option(help=f"{CORTEX_HELP} Default: typical.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Local processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Run on this Dask cluster.")] = None,
    output: Results = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Measure how decoders stand up to lost electrodes and to the passing of days."""
    from spikeloop.decoders.adaptation.settings import method_name
    from spikeloop.lab.experiments import sweeps
    from spikeloop.lab.experiments.results import Angles, Scores, check_results_output
    from spikeloop.lab.experiments.workers import Workers

    if workers and scheduler:
        raise InputError("--workers counts local processes; leave it out with --scheduler")
    if drop and study is not Study.ELECTRODES:
        raise InputError("--drop is for `sweep electrodes`; leave it out")
    scoring = replace(scoring, adapt=method_name(scoring.adapt))
    if scoring.adapt != OFF and study is Study.ANGLES:
        raise InputError("`sweep angles` runs no decoder; leave --adapt out")
    if output:
        check_results_output(output, force)
    days = _days(recordings or [], simulate, channels, scoring.trials, array, cortex)
    if test_days > len(days):
        raise InputError(f"--test-days is {test_days}, of {len(days)} days; lower it")
    logging = partial(configure_logging, LogFormat(context.find_root().params["log"]))
    result: Scores | Angles
    with progress_bars() as progress:
        pool = Workers(workers, scheduler, progress, logging)
        if study is Study.ANGLES:
            result = sweeps.principal_angles(days, components, scoring.bin_ms, pool)
        else:
            options = sweeps.choose_options(
                decoder or ("mrnn", "gru"), settings or (), scoring.purpose
            )
            design = sweeps.SweepDesign(
                days[:-test_days], days[-test_days:], options, baseline, scoring
            )
            if study is Study.ELECTRODES:
                result = sweeps.electrode_loss(design, drop or sweeps.PAPER_DROPS, pool)
            elif study is Study.STALE:
                result = sweeps.stale_training(design, pool)
            else:
                result = sweeps.days_of_training(design, pool)
    if output:
        result.save(output, force)
    show(result.model_dump() if as_json else result.in_words(), as_json)


def _days(
    paths: list[Path],
    simulate: str | None,
    channels: int,
    trials: int,
    array: int,
    cortex: str | None,
) -> list["Recording"]:
    from spikeloop.lab.experiments.sweeps import SimulatedDay, parse_days
    from spikeloop.lab.importers import RecordingFile

    if bool(paths) == bool(simulate):
        raise InputError("a sweep needs one source of days; give recordings or else --simulate")
    if simulate:
        kind = cortex or TYPICAL
        return [SimulatedDay(day, channels, trials, array, kind) for day in parse_days(simulate)]
    if cortex:
        raise InputError("--cortex is for --simulate; leave it out with recordings")
    days: list[Recording] = [RecordingFile(path) for path in paths]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a recording is named twice; give each day once")
    return days


def report(
    files: Annotated[
        list[Path], typer.Argument(help="A recording, a model, a comparison or sweeps (.json).")
    ],
    output: Output,
    split: Annotated[float, typer.Option(help="Judge the model on what follows this share.")] = 0.0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page of plots."""
    from spikeloop.lab.reports import write_report

    plots = write_report(files, output, split, force)
    show({"path": str(output), "plots": plots}, as_json)
