"""Trials, and the papers' measures of them. A measure that no trial qualifies for is None."""

import cmath
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from spikeloop.core.limits import SECOND
from spikeloop.protocol.names import SUCCESS, WRONG, bits_typed

Scores: TypeAlias = dict[str, float | None]


class Trial(NamedTuple):
    target: complex
    shown_ns: int
    ended_ns: int
    outcome: str
    entries_ns: tuple[int, ...]  # each time the cursor came into the target's window

    @property
    def time_to_target_s(self) -> float:
        """The time until the entry that began the successful hold."""
        return (self.entries_ns[-1] - self.shown_ns) / SECOND

    @property
    def dial_in_s(self) -> float:
        """The time from the first entry into the window to the last (Sussillo et al. 2016)."""
        return (self.entries_ns[-1] - self.entries_ns[0]) / SECOND


def successes(trials: Iterable[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.outcome == SUCCESS]


def times_to_target_s(trials: Iterable[Trial]) -> list[float]:
    """The successes' times to target. A task that does not report entries has none."""
    return [trial.time_to_target_s for trial in successes(trials) if trial.entries_ns]


def overall(trials: Sequence[Trial]) -> Scores:
    return {
        "trials": len(trials),
        "duration_s": _duration_s(trials),
        "success_rate": mean(trial.outcome == SUCCESS for trial in trials),
    }


def radial(trials: Sequence[Trial]) -> Scores:
    """Targets per minute = 60 × acquired / seconds of all trials (Sussillo et al. 2016).

    Only peripheral targets count, though the returns to the centre take time.
    """
    acquired = [trial for trial in successes(trials) if trial.target != 0]
    seconds = _duration_s(trials)
    rate = 60 * len(acquired) / seconds if seconds else None
    return {"targets_per_minute": rate, **_times(acquired)}


def keyboard(trials: Sequence[Trial], keys: int) -> Scores:
    """The achieved bitrate, max(correct - wrong, 0) × log₂ keys / seconds (Kao et al. 2015)."""
    outcomes = [trial.outcome for trial in trials]
    seconds = _duration_s(trials)
    return {
        "bits_per_s": bits_typed(outcomes, keys) / seconds if seconds else None,
        "wrong_selections": outcomes.count(WRONG),
        **_times(successes(trials)),
    }


def point_to_point(trials: Sequence[Trial]) -> Scores:
    """Time to target / distance from the target before, in s/cm (Sussillo et al. 2016).

    It is the mean over the successes that follow a success.
    """
    normalized = mean(
        trial.time_to_target_s / abs(trial.target - before.target)
        for before, trial in itertools.pairwise(trials)
        if before.outcome == trial.outcome == SUCCESS and trial.target != before.target
        if trial.entries_ns and cmath.isfinite(trial.target - before.target)
    )
    return {"normalized_time_s_per_cm": normalized, **_times(successes(trials))}


def _times(acquired: Sequence[Trial]) -> Scores:
    return {
        "time_to_target_s": mean(times_to_target_s(acquired)),
        "dial_in_s": mean(trial.dial_in_s for trial in acquired if trial.entries_ns),
    }


def _duration_s(trials: Sequence[Trial]) -> float:
    return sum(trial.ended_ns - trial.shown_ns for trial in trials) / SECOND


def mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    return sum(listed) / len(listed) if listed else None
