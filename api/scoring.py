"""Scoring a model: on recordings, in a simulated closed loop, or in the FALCON benchmark."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Annotated, Any, Literal

from pydantic import Field, SkipValidation

from spikeloop.core.errors import InputError
from spikeloop.core.files import check_output
from spikeloop.core.limits import MAX_CHANNELS, MAX_GRID_SIDE, MIN_GRID_SIDE
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.adaptation.settings import method_name
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.lab.analysis import evaluation
from spikeloop.lab.analysis.electrodes import simulated_conditions
from spikeloop.lab.experiments.arrays import array_for
from spikeloop.lab.experiments.simulation import Setup, Simulation, day_after_day
from spikeloop.lab.experiments.sweeps.jobs import parse_days
from spikeloop.lab.formats.importers import write_session
from spikeloop.protocol.names import AUTO, OFF, RAW, CortexKind, Select, Signal
from spikeloop.simulation.cortex.conditions import LAST_DAY
from spikeloop.simulation.tasks import Rules, find_task
from spikeloop.simulation.tasks.track import Cycling
from .arguments import AnyPath, checked, options_as, path_of
from .models import Model
from .recordings import Recording, Recordings, sources_of

_Count = Annotated[int, Field(ge=0, le=1 << 32)]
_Day = Annotated[int, Field(ge=0, le=LAST_DAY)]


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


@checked
def evaluate(
    model: Model,
    recordings: SkipValidation[Recordings],
    *,
    split: float = 0.0,
    drop_top: _Count = 0,
    mask: Sequence[int] = (),
    baseline_s: float = 0.0,
    guard: bool = True,
    adapt: str = OFF,
) -> Evaluation:
    """Decode each recording from its start, and score what follows `split`.

    The model's training data is left out. If nothing else remains, the result is the held-out score
    of its fit. With a cursor but no hand, the score is against the inferred intention.

    `drop_top` first silences that many of the most informative electrodes. `mask` lists channels,
    from 0, to decode without. `baseline_s` is the time constant with which each channel's mean is
    tracked, in seconds; 0 is no tracking. `guard` is the daemon's guard against implausible input.
    `adapt` names the methods of docs/guides/adaptation.md; here "auto" learns from the counts
    alone.

    >>> whole = api.evaluate(model, "day1.mcap")
    >>> api.evaluate(model, "day1.mcap", mask=range(24)).velocity_r2 < whole.velocity_r2
    True
    """
    channels = options_as(ChannelSettings, {"baseline_s": baseline_s, "guard": guard})
    how = evaluation.RunOptions(mask, channels, method_name(adapt), drop_top)
    scores = evaluation.evaluate(model._model, sources_of(recordings), split, how)
    typed = (scores[name] for name in ("velocity_r2", "velocity_r2_by_dim", "position_r2", "bins"))
    return Evaluation(scores, *typed)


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


@checked
def simulate(
    task: str,
    model: Model | None = None,
    *,
    trials: Annotated[int, Field(ge=1, le=100_000)] = 100,
    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] | None = None,
    seed: _Count = 0,
    array: _Count | None = None,
    cortex: CortexKind | None = None,
    day: _Day = 0,
    drop_top: _Count = 0,
    gain: Annotated[float, Field(ge=0, le=100)] = 1.0,
    assist: Annotated[float, Field(ge=0, le=1)] = 0.0,
    guard: bool = True,
    learns: bool = False,
    adapt: str | None = None,
    signal: Signal | None = None,
    spike_uv: Annotated[float, Field(ge=0, le=2000)] | None = None,
    days: str | Sequence[_Day] | None = None,
    select: Select | None = None,
    dwell_ms: Annotated[float, Field(gt=0, le=4000)] | None = None,
    text: str | None = None,
    keys: Annotated[int, Field(ge=MIN_GRID_SIDE, le=MAX_GRID_SIDE)] | None = None,
    output: AnyPath | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Simulated:
    """Have a simulated subject do a task, faster than real time. With no model, the hand steers.

    A model of a real array is refused. `array`, `channels` and `cortex` default to the model's, or
    else to 0, 96 and "typical". That cortex is as hard as a real one, a "poor" one changes faster,
    a "stable" one slower, and an "ideal" one is easy. `seed` sets the targets and the noise, `day`
    how far the array has drifted, and `drop_top` how many of its best electrodes are dead. `gain`
    scales the decoded velocity, and `assist` runs from 0, none, to 1. `guard` is the daemon's guard
    against implausible input. A subject who `learns` aims off to cancel a decoder's bias and
    rotation, and first has 20 trials that do not count. `output` is a session to write.

    A model adapts as in the daemon, unless `adapt` is "off" or names other methods of
    docs/guides/adaptation.md. With `days`, such as "0-60", the task is done on each, and what was
    learned is carried to the next. The result and `output` are then of the last, and the score
    `days` lists them all.

    A cursor task's targets are selected by a "dwell" of `dwell_ms`, or by a "click". With `select`
    "cued", dwell selects and the subject is asked to click meanwhile. The keyboard copies `text`.
    The grid has `keys` along each side of its 24 cm, 6 by default.

    With `signal="raw"` the array gives voltage, and the front end makes crossings and power of it.
    That is the default for a model fitted so. `spike_uv` is then the usual size of a spike.

    >>> api.simulate("radial8", model=model, trials=10).success_rate > 0.5
    True
    """
    if issubclass(find_task(task), Cycling) and (day or days or drop_top):
        raise InputError("--day, --days and --drop-top apply to the cursor tasks; leave them out")
    if days is not None and (day or not len(days)):
        raise InputError("--days takes the place of --day; give one day or more, as in --days 0-60")
    fitted = model._model if model else None
    channels = channels or (model.channels if model else 96)
    array, kind = array_for([fitted] if fitted else [], array, cortex)
    setup = Setup(
        task,
        trials,
        channels,
        array,
        seed,
        gain,
        assist,
        guard=guard,
        cortex=kind,
        adapt=method_name(adapt or (AUTO if model else OFF)),
        signal=signal,
        rules=Rules(select, dwell_ms, text, keys),
        learns=float(learns),
    )
    listed = parse_days(days, "--days") if isinstance(days, str) else list(days or [day])
    conditions = (simulated_conditions(channels, array, each, drop_top, kind) for each in listed)
    if spike_uv is not None:
        setup = replace(setup, signal=signal or RAW)
        conditions = (each.model_copy(update={"spike_uv": spike_uv}) for each in conditions)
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
            shown = "success_rate", run.task.headline
            daily.append(
                {"day": run.setup.conditions.day, **{name: scores[name] for name in shown}}
            )
            scores["days"] = daily
            progress("days", done, len(listed))
    typed = scores["trials"], scores["duration_s"], scores["success_rate"]
    return Simulated(scores, *typed, Recording(Simulation(run.setup, run.model)))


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
    if not find_spec("falcon_challenge"):
        raise InputError(
            "FALCON needs falcon-challenge; in spikeloop's checkout, run pip install '.[falcon]'"
        )
    from spikeloop.lab.analysis.falcon import FalconDecoder

    paths = [path_of(each) for each in calibration]
    return FalconDecoder(model._model, task, method_name(adapt), paths, batch_size)
