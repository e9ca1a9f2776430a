"""Scoring a model: on recordings, in a simulated closed loop, or in the FALCON benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import check_output
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.adaptation.settings import method_name
from spikeloop.lab.analysis import evaluation
from spikeloop.lab.analysis.electrodes import simulated_conditions
from spikeloop.lab.experiments.simulated_source import array_for
from spikeloop.lab.experiments.simulation import Setup, Simulation, day_after_day
from spikeloop.lab.experiments.sweeps import parse_days
from spikeloop.lab.importers import write_session
from spikeloop.lab.options import EvaluateOptions, SimulateOptions
from spikeloop.protocol.names import AUTO, OFF, RAW
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.tasks import find_task
from spikeloop.simulation.tasks.track import Cycling
from .arguments import AnyPath, checked, path_of, with_keywords
from .models import Model
from .recordings import Recording, Recordings, sources_of


@dataclass(frozen=True)
class _Scored:
    scores: dict[str, Any]  # all that the command prints

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["scores"][name]
        except KeyError:
            raise AttributeError(f"there is no score {name!r}; `scores` lists them") from None


@dataclass(frozen=True, repr=False)
class Evaluation(_Scored):
    """`scores` has all that `spikeloop evaluate` prints, and each is an attribute too.

    R² is 1 - residual / total over the `bins` scored, averaged over the dimensions that move.
    `position_r2` is None if the model only integrates velocity, and for pedalling, which has
    further scores.

    >>> result = api.evaluate(model, "day1.mcap", split=0.8)
    >>> result.bins, len(result.velocity_r2_by_dim), result.position_r2 < 1
    (300, 2, True)
    """

    velocity_r2: float
    velocity_r2_by_dim: list[float | None]
    position_r2: float | None
    bins: int


def evaluation_of(scores: dict[str, Any]) -> Evaluation:
    typed = (scores[name] for name in ("velocity_r2", "velocity_r2_by_dim", "position_r2", "bins"))
    return Evaluation(scores, *typed)


@dataclass(frozen=True, repr=False)
class CrossValidation(_Scored):
    """`velocity_r2` is the mean over the `folds`, and `velocity_r2_std` their standard deviation.

    `velocity_r2_by_dim` and `position_r2` are means too, and `bins` is the total. Each fold is an
    `Evaluation` that also has its number `fold`, its count of `trials`, which is None if it was cut
    by time, and `spans_s`: its start and stop in each recording. `scores` has it all as plain data.

    >>> result = api.cross_validate("kalman", "day1.npz", folds=3)
    >>> [fold.trials for fold in result.folds], result.bins
    ([None, None, None], 1500)
    """

    velocity_r2: float
    velocity_r2_std: float | None
    folds: list[Evaluation]


@with_keywords
@checked
def evaluate(
    model: Model, recordings: SkipValidation[Recordings], *, options: EvaluateOptions
) -> Evaluation:
    """Decode each recording from its start, and score what follows `split`.

    The model's training data is left out. If nothing else remains, the result is the held-out score
    of its fit. With a cursor but no hand, the score is against the inferred intention. Here the
    methods of docs/guides/adaptation.md learn from the counts alone.

    >>> whole = api.evaluate(model, "day1.mcap")
    >>> api.evaluate(model, "day1.mcap", mask=range(24)).velocity_r2 < whole.velocity_r2
    True
    """
    options = replace(options, adapt=method_name(options.adapt))
    return evaluation_of(evaluation.evaluate(model._model, sources_of(recordings), options))


@dataclass(frozen=True, repr=False)
class Simulated(_Scored):
    """`scores` has all that `spikeloop simulate` prints, and each is an attribute too.

    Every task has `trials`, `duration_s` and `success_rate`, from 0 to 1; docs/reference/tasks.md
    has each task's own. `recording` is the run itself, which can be fitted on or saved.

    >>> result = api.simulate("grid", channels=32, trials=5)
    >>> result.trials, result.bits_per_s > 0, result.recording.channels
    (5, True, 32)
    """

    trials: int
    duration_s: float
    success_rate: float
    recording: Recording


@with_keywords
@checked
def simulate(
    task: str,
    model: Model | None = None,
    *,
    options: SimulateOptions,
    output: AnyPath | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Simulated:
    """Have a simulated subject do a task, faster than real time. With no model, the hand steers.

    A model of a real array is refused. Any other adapts as in the daemon; see
    docs/guides/adaptation.md. `output` is a session to write.

    With `days`, the task is done on each, and what was learned is carried to the next. The result
    and `output` are then of the last, and the score `days` lists them all. A subject who `learns`
    aims off to cancel a decoder's bias and rotation.

    >>> api.simulate("radial8", model=model, trials=10).success_rate > 0.5
    True
    """
    days = options.days
    if issubclass(find_task(task), Cycling) and (options.day or days or options.drop_top):
        raise InputError("--day, --days and --drop-top apply to the cursor tasks; leave them out")
    if days is not None and (options.day or not days):
        raise InputError("--days takes the place of --day; give one day or more, as in --days 0-60")
    fitted = model._model if model else None
    channels = options.channels or (model.channels if model else 96)
    array, cortex = array_for([fitted] if fitted else [], options.array, options.cortex)
    setup = Setup(
        task,
        options.trials,
        channels,
        array,
        options.seed,
        options.gain,
        options.assist or 0.0,
        guard=options.guard,
        cortex=cortex,
        adapt=method_name(options.adapt or (AUTO if model else OFF)),
        signal=options.signal,
        rules=TaskRules(options.select, options.dwell_ms, options.text, options.keys),
        learns=float(options.learns),
    )
    listed = parse_days(days, "--days") if isinstance(days, str) else days or [options.day]
    conditions = (
        simulated_conditions(channels, array, day, options.drop_top, cortex) for day in listed
    )
    if options.spike_uv is not None:
        setup = replace(setup, signal=options.signal or RAW)
        conditions = (each.model_copy(update={"spike_uv": options.spike_uv}) for each in conditions)
    if output:
        check_output(path_of(output), overwrite)
    runs = (
        day_after_day(setup, fitted, conditions)
        if days
        else [Simulation(replace(setup, conditions=next(conditions)), fitted, progress)]
    )
    daily = []
    for done, run in enumerate(runs, 1):
        if output and done == len(listed):
            write_session(run, path_of(output), overwrite)
            scores = run.result()
        else:
            scores = run.run()
        if days:
            shown = {name: scores[name] for name in ("success_rate", run.task.headline)}
            daily.append({"day": run.setup.conditions.day, **shown})
            scores["days"] = daily
            progress("days", done, len(listed))
    rerun = Recording(Simulation(run.setup, run.model))
    return Simulated(scores, scores["trials"], scores["duration_s"], scores["success_rate"], rerun)


@checked
def falcon_decoder(
    model: Model,
    task: Literal["h1", "m1", "m2"],
    *,
    adapt: str = OFF,
    calibration: Sequence[AnyPath] = (),
    batch_size: Annotated[int, Field(ge=1, le=64)] = 1,
) -> Any:
    """The model as a `falcon_challenge.interface.BCIDecoder`, to give to that evaluator.

    It runs the daemon's guard, step and output stage on each recording of a batch. `adapt` names
    the methods of docs/guides/adaptation.md, which here learn from the counts alone. Before a
    recording, they hear those of the `calibration` files that are of its day.

    >>> decoder = api.falcon_decoder(model, "m2", adapt="auto")  # doctest: +SKIP
    >>> FalconEvaluator(split="m2").evaluate(decoder, phase="minival")  # doctest: +SKIP

    Handwriting and birdsong are no movements, so they are refused:

    >>> api.falcon_decoder(model, "h2")
    Traceback (most recent call last):
    spikeloop.core.errors.InputError: task: Input should be 'h1', 'm1' or 'm2'; ...
    """
    require_extra("falcon", "FALCON", "falcon_challenge")
    from spikeloop.lab.analysis.falcon import FalconDecoder

    paths = [path_of(each) for each in calibration]
    return FalconDecoder(model._model, task, method_name(adapt), paths, batch_size)
