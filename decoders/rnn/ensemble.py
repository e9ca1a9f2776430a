"""Training the members of a `gru`, with the regularisation and the length that suit the data.

Three trials, each without the end of every day, find those. The other members then learn from
everything. The better trials are members too, so little training is wasted.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from ..base import CHOSEN, Arrays, arrays_under
from .deep_gru import MEMBER, members_of
from .fitting import Training
from .options import GruOptions

_HELD_OUT_MEMBERS = "held_out_members"  # how many, from the first, have not seen the days' ends
_ERRORS = f"held_out_error.{MEMBER}"
_STRONG = {"dropout": 0.2, "weight_decay": 2.0, "mixup": 0.2}
_STEPS_PER_S, _FEWEST_STEPS, _MOST_STEPS = 1.5, 400, 1200  # of a first trial
_PRICE_OF_STEPS = 0.03  # twice as many must lower the error by 2 %
_WORTH_KEEPING = 1.15  # times the best trial's error


class _Trial(NamedTuple):
    options: GruOptions
    arrays: Arrays

    @property
    def error(self) -> float:
        return float(self.arrays[_ERRORS].min())


def fit_ensemble(training: Training, options: GruOptions, earlier: Arrays | None) -> Arrays:
    """From the `earlier` model's members if there is one: each is then trained once more."""
    seconds = sum(day.rows for day in training.corpus.days) * training.corpus.bin_ns / SECOND
    steps = round(np.clip(_STEPS_PER_S * seconds, _FEWEST_STEPS, _MOST_STEPS))
    is_adamw, count = options.optimizer == "adamw", options.member_count()
    first = options.model_copy(update={"steps": options.steps or (steps if is_adamw else None)})
    others: list[Arrays] = []
    if earlier:
        starts = ({**earlier, **_named(MEMBER, weights)} for weights in members_of(earlier))
        trials = [_Trial(first, training.run(first, start)) for start in starts]
    else:
        trials = (
            _trials(training, options, first) if count > 1 else [_Trial(first, training.run(first))]
        )
        trials = trials[: max(count - 2, 1)]
        # The held-out end is short, so settings that come close take turns.
        turns = itertools.islice(itertools.cycle(trials), count - len(trials))
        others = [training.run(trial.options, whole=True) for trial in turns]
    best, members = trials[0], [*(trial.arrays for trial in trials), *others]
    arrays = {name: array for name, array in best.arrays.items() if MEMBER not in name}
    for index, member in enumerate(members):
        arrays |= _named(f"{MEMBER}{index}", arrays_under(member, MEMBER))
    chosen = {name: getattr(best.options, name) for name in _STRONG}
    chosen |= {"steps": best.options.schedule().steps, "members": len(members)}
    return arrays | {
        "held_out_error.kinematics": best.arrays[_ERRORS],
        _HELD_OUT_MEMBERS: np.array([len(trials)], np.float64),
        **{CHOSEN + name: np.array([value], np.float64) for name, value in chosen.items()},
    }


def held_out_part(arrays: Arrays) -> Arrays:
    """Without the members that have seen the end of the data."""
    unseen = int(arrays[_HELD_OUT_MEMBERS][0]) if _HELD_OUT_MEMBERS in arrays else 0
    seen = tuple(f"{MEMBER}{index}." for index in range(unseen, len(members_of(arrays))))
    return {name: array for name, array in arrays.items() if not name.startswith(seen)}


def _trials(training: Training, given: GruOptions, first: GruOptions) -> list[_Trial]:
    """The best first. What is `given` stays."""

    def attempt(like: GruOptions, **changes: Any) -> _Trial:
        options = like.model_copy(update=changes)
        trial = _Trial(options, training.run(options))
        shown = {name: getattr(options, name) for name in ("steps", *_STRONG)}
        log.info("tried", **shown, held_out_error=round(trial.error, 4))
        return trial

    trials = [attempt(first)]
    if free := {name: v for name, v in _STRONG.items() if name not in given.model_fields_set}:
        trials.append(attempt(first, **free))
    best = min(trials, key=lambda trial: trial.error)
    if not given.steps and first.steps:
        steps = 2 * first.steps if best is trials[0] else first.steps // 2  # if it overfits, less
        trials.append(attempt(best.options, steps=steps))
    trials.sort(key=lambda trial: trial.error * trial.options.schedule().steps ** _PRICE_OF_STEPS)
    return [trial for trial in trials if trial.error <= _WORTH_KEEPING * trials[0].error]


def _named(network: str, weights: Arrays) -> Arrays:
    return {f"{network}.{name}": array for name, array in weights.items()}
