"""Calibrating a subject who cannot move: watch, steer with help, steer alone.

The blocks are short, and after each a `gated` decoder is fitted on all so far, which takes a
moment. It steers the next block, and says whether more data would help. The decoder that was asked
for is fitted once, at the end. Any but `gated` is then tried in one more block.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.adaptation.offline import touched_up
from spikeloop.decoders.linear.gated import GENERALISES
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import CONTROL, CUED, DWELL, GATED, GRID_SIDE, OFF, Select
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.tasks.cursor import CenterOut, CursorTask, RandomTarget
from spikeloop.simulation.tasks.metrics import successes
from ..analysis.fitting import fit
from ..analysis.training_set import FitSpec, TrainingSet
from ..options import CalibrateOptions
from .blocks import Runner, TrialBlock
from .guidance import Phase

# The assist of each stage.
WATCHING = 1.0
HELPED = 0.4
ALONE = 0.0

_TRIALS = 9  # of a block; an odd number ends at the centre
_TRIALS_WITHOUT_REST = 7  # with a click, a rest follows the eighth trial
_RESTS = 3  # with a click, the first so many blocks have a rest
TRIAL_S = 1.3  # a typical trial
_USUAL_S = 60.0  # a typical calibration, and the limit of a quick one
_MAX_S = 180.0  # of a calibration whose length was not set
_MAX_WATCH_S = 40.0  # of watching, before the calibration gives up
# Thresholds on the readout's share that holds on unseen data. Its SNR goes with the square root.
_CAN_STEER = 0.25  # watching can end
_SETTLED = 0.82  # more data would help little
_WATCHED_UNTIL_S = 90.0  # tuning differs while watching, so this much steering does without it
_CAUTIOUS_SETTINGS = (1.3, 80.0, 0.5)  # gain, smoothing and exponent of an untuned model
_TOUCH_UP_S = 20.0
_TOUCH_UP_TRIALS = {WATCHING: 5, HELPED: 5, ALONE: 5}
FOLDS = 4  # of the final fit's cross-validation
_MIN_SUCCESS = 0.5  # share of the last block's targets, for the model to be kept
_MIN_BITS_PER_S = 0.5  # predicted, for the model to be kept
_VERDICTS = {"good": 3.0, "fair": 1.5, "poor": 0.0}  # from so many bits/s
_REMEDY = "check the array and its thresholds, and that the subject attempts each movement"


class Stage(NamedTuple):
    """A block that has been run."""

    assist: float
    task: CursorTask

    @property
    def seconds(self) -> float:
        return (self.task.trials[-1].ended_ns - self.task.trials[0].shown_ns) / SECOND

    def summary(self) -> dict[str, Any]:
        scores = self.task.scores()
        names = "success_rate", "time_to_target_s"
        return {"assist": self.assist, **{name: scores[name] for name in names}}


class Calibrated(NamedTuple):
    model: Model
    stages: list[Stage]
    recordings: Sequence[Recording]  # that it was fitted on

    @property
    def seconds(self) -> float:
        return sum(stage.seconds for stage in self.stages)

    @property
    def bits_per_s(self) -> float:
        """The bit rate on the 6 × 6 grid, as tuning predicted it from held-out errors."""
        return (self.model.meta.predicted_per_minute or 0.0) / 60 * math.log2(GRID_SIDE**2)

    @property
    def verdict(self) -> str:
        return next(word for word, minimum in _VERDICTS.items() if self.bits_per_s >= minimum)

    def summary(self) -> dict[str, Any]:
        meta = self.model.meta
        predicted = {"control": self.verdict, "predicted_bits_per_s": round(self.bits_per_s, 2)}
        return {
            "id": self.model.id,
            "decoder": meta.decoder,
            "seconds": round(self.seconds, 1),
            **(predicted if meta.predicted_per_minute else {}),  # a touch-up predicts nothing
            "stages": [stage.summary() for stage in self.stages],
            **({"click": meta.click.model_dump()} if meta.click else {}),
        }


def calibrate(
    runner: Runner,
    options: CalibrateOptions,
    seed: int = 0,
    on_stage: Callable[[Stage], None] = lambda stage: None,
    progress: Progress = no_progress,
) -> Calibrated:
    """Run the blocks, fit, and load the model. InputError if it cannot steer."""
    spec = FitSpec(options.decoder, purpose=CONTROL, features=options.features)
    spec.options_for(CONTROL, [True])  # refuses a decoder that needs a hand, before any trial
    runner.start_recording(options.features)
    run = _Run(runner, options, seed)
    with runner.rollback_on_failure():
        for assist in run.assists():
            on_stage(run.block(assist))
        recordings, blocks = run.recorded()
        spec = replace(spec, blocks=list(blocks), click=options.click, folds=FOLDS)
        model = fit(spec, recordings, progress)
        runner.load(model)
        if options.decoder != GATED:  # it has yet to steer, and may have learned only this task
            on_stage(run.block(ALONE, RandomTarget.name))
        calibrated = Calibrated(model, run.stages, recordings)
        _check(calibrated)
    runner.tell(Phase.DONE)
    return calibrated


def touch_up(
    runner: Runner,
    model: Model,
    seed: int = 0,
    on_stage: Callable[[Stage], None] = lambda stage: None,
) -> Calibrated:
    """Bring a model up to date in about 20 s, and load it. InputError if it cannot steer."""
    model.check_cursor()
    if not model.refits:
        raise InputError(f"{model.meta.decoder} cannot be touched up; calibrate afresh")
    features = model.meta.features
    runner.start_recording(features)
    run = _Run(runner, CalibrateOptions(seconds=_TOUCH_UP_S, click=bool(model.click_decoder)), seed)
    with runner.rollback_on_failure():
        runner.load(model)
        for assist, trials in _TOUCH_UP_TRIALS.items():
            on_stage(run.block(assist, trials=trials))
            recordings, blocks = run.recorded()
            (data,) = TrainingSet(recordings, model.meta.bin_ns, features, blocks, quiet=True)
            new = touched_up(model, data).with_meta(fitted_on=str(date.today()))
            new = new.with_meta(predicted_per_minute=None)
            runner.load(new)
        calibrated = Calibrated(new, run.stages, recordings)
        _check(calibrated)
    runner.tell(Phase.DONE)
    return calibrated


class _Run:
    def __init__(self, runner: Runner, options: CalibrateOptions, seed: int) -> None:
        self.stages: list[Stage] = []
        self._runner = runner
        self._options = options
        self._seed = seed
        self._generalises = 0.0
        self._done = 0.0

    def _seconds(self, *assists: float) -> float:
        return sum(stage.seconds for stage in self.stages if not assists or stage.assist in assists)

    def assists(self) -> Iterator[float]:
        """Yield each block's assist, which is chosen once the block before has been run."""
        yield WATCHING
        self._refit()
        while self._generalises < _CAN_STEER:
            if self._seconds() > _MAX_WATCH_S:
                raise InputError(f"the activity does not follow the targets; {_REMEDY}")
            yield WATCHING
            self._refit()
        for assist in (HELPED, ALONE):
            yield assist
            self._refit()
        yield ALONE
        while self._needs_more():
            yield ALONE

    def _needs_more(self) -> bool:
        self._refit()
        options = self._options
        max_s = options.seconds or (_USUAL_S if options.quick else _MAX_S)
        has_time = self._seconds() + self.stages[-1].seconds / 2 < max_s
        return has_time and bool(options.seconds or self._generalises < _SETTLED)

    def block(self, assist: float, task: str = CenterOut.name, trials: int | None = None) -> Stage:
        options = self._options
        number = len(self.stages)
        rested = options.click and number >= _RESTS
        trials = trials or options.trials or (_TRIALS_WITHOUT_REST if rested else _TRIALS)
        # The number of blocks is not known, so none takes over half of what is left.
        share = trials * TRIAL_S / (options.seconds or _USUAL_S)
        step = min(share, 0.25, (1 - self._done) / 2)
        shares = self._done, self._done + step
        self._done += step
        select: Select = CUED if options.click else DWELL
        block = TrialBlock(task, trials, self._seed + number, assist, OFF, select)
        self.stages.append(Stage(assist, self._runner.run(block._replace(progress=shares))))
        self._runner.tell(Phase.FITTING)
        return self.stages[-1]

    def _refit(self) -> None:
        features = self._options.features
        spec = FitSpec(GATED, purpose=CONTROL, steers=False, folds=0, features=features)
        recordings, blocks = self.recorded()
        model = fit(replace(spec, blocks=list(blocks)), recordings)
        self._generalises = float(model.arrays[GENERALISES][0])
        self._runner.load(model.tuned(*_CAUTIOUS_SETTINGS))

    def recorded(self) -> tuple[Sequence[Recording], Sequence[str]]:
        enough = self._seconds(HELPED, ALONE) > _WATCHED_UNTIL_S
        first = sum(stage.assist == WATCHING for stage in self.stages) if enough else 0
        return self._runner.recorded(first)


def _check(calibrated: Calibrated) -> None:
    trials = calibrated.stages[-1].task.trials
    acquired = len(successes(trials))
    predicted = bool(calibrated.model.meta.predicted_per_minute)
    hopeless = calibrated.bits_per_s < _MIN_BITS_PER_S and not calibrated.model.adjustment
    if acquired < _MIN_SUCCESS * len(trials) or hopeless:
        rate = f", and {calibrated.bits_per_s:.1f} bits/s are predicted" if predicted else ""
        raise InputError(
            f"the model cannot steer, so it was not kept (the subject acquired {acquired} of the "
            f"last {len(trials)} targets{rate}); {_REMEDY}"
        )
