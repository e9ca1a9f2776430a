"""The true times of a regular stream's samples, from stamps that were taken at the push.

As in the live driver, time is kept by counting samples. A stamp is only ever late, so the line
goes through the earliest ones. pyxdf's own method takes their mean, and draws its line across any
dropout of less than 500 samples, which moves the samples around it by seconds.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy  # its parts load when first used

from spikeloop.core.limits import MS, OUTLIER_NS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Floats, Ints
from .arrays import in_memory
from .notes import warn
from .stamps import verdict_on

_SHORTEST_STEP_NS = 5 * MS  # that can be told from jitter
_FEWEST_WINDOWS, _FEWEST_AHEAD = 5, 10
_OFF_SHARE = 0.01  # of the declared rate


def evened(name: str, t_ns: Ints, rate_hz: float, notes: dict[str, Any]) -> Ints:
    """A time for each of the stamps `t_ns`, on a straight line between dropouts.

    What was found on the way goes into `notes`.
    """
    period_ns, verdict = SECOND / rate_hz, verdict_on(in_memory(t_ns))
    if verdict.wild_rows:
        t_ns, notes["wild_stamps_replaced"] = verdict.counted(0, t_ns, period_ns), verdict.wild_rows
    window = _window(t_ns, period_ns)
    if abs((true_ns := _true_period_ns(t_ns, period_ns, window)) / period_ns - 1) > _OFF_SHARE:
        period_ns, notes["true_rate_hz"] = true_ns, round(SECOND / true_ns, 2)
    starts, steps_back = _run_starts(t_ns, period_ns, window)
    even_ns = t_ns.copy()
    for first, end in pairwise([*starts, len(t_ns)]):
        even_ns[first:end] = _envelope(t_ns[first:end], period_ns, window)
        step_ns = even_ns[first] - even_ns[first - 1] - round(period_ns) if first else 0
        if first in steps_back:
            _report_step(name, t_ns[first - 1] - t_ns[0], step_ns, notes)
            if step_ns >= -OUTLIER_NS:  # samples cannot overlap, so the count goes on
                even_ns[first:end] -= step_ns
                t_ns = np.append(t_ns[:end], t_ns[end:] - step_ns)
    if dropouts := len(starts) - 1 - len(steps_back):
        notes["dropouts"] = dropouts
    return even_ns


def _report_step(name: str, at_ns: int, step_ns: int, notes: dict[str, Any]) -> None:
    notes["steps_back"] = notes.get("steps_back", 0) + 1
    if notes["steps_back"] == 1:
        warn(
            notes,
            f"the stamps of {name} step back by {-step_ns / SECOND:.3g} s after "
            f"{at_ns / SECOND:.0f} s; check with `info --plot` that what follows still lines up",
        )


def _window(t_ns: Ints, period_ns: float) -> int:
    """Enough samples to hold a prompt one: a second's, or two bursts."""
    steps_ns = np.diff(t_ns)
    in_bursts = len(steps_ns) > 0 and np.median(steps_ns) < period_ns / 2
    pauses_ns = steps_ns[steps_ns > period_ns] if in_bursts else steps_ns[:0]
    burst = np.median(pauses_ns) / period_ns if len(pauses_ns) > 2 else 0
    return int(min(max(round(SECOND / period_ns), 10, 2 * burst), max(len(t_ns), 1)))


def _earliest(lag_ns: Floats, window: int) -> Ints:
    """The row of the least late stamp in each whole window."""
    windows = lag_ns[: len(lag_ns) // window * window].reshape(-1, window)
    return np.asarray(windows.argmin(axis=1) + window * np.arange(len(windows)))


def _true_period_ns(t_ns: Ints, period_ns: float, window: int) -> float:
    rows = _earliest(t_ns - t_ns[0] - np.arange(len(t_ns)) * period_ns, window)[::2]
    if len(rows) < _FEWEST_WINDOWS:
        return period_ns
    found_ns = float(np.median(np.diff(t_ns[rows]) / np.diff(rows)))
    return found_ns if period_ns / 10 <= found_ns <= period_ns * 10 else period_ns


def _run_starts(t_ns: Ints, period_ns: float, window: int) -> tuple[list[int], set[int]]:
    """Where each run begins, and which of those follow a step back.

    Stamps that were only held up soon catch up again. After a dropout they stay late.
    """
    least_ns = max(period_ns / 2, _SHORTEST_STEP_NS)
    lag_ns = t_ns - t_ns[0] - np.arange(len(t_ns)) * period_ns
    floor_ns = scipy.ndimage.minimum_filter1d(
        lag_ns, window, origin=(window - 1) // 2, mode="nearest"
    )
    steps_ns, starts, steps_back = np.diff(t_ns, prepend=t_ns[0]), [0], set()
    for row in np.flatnonzero((steps_ns < 0) | (steps_ns > period_ns + least_ns)).tolist():
        before_ns = lag_ns[max(starts[-1], row - window) : row].min()
        if steps_ns[row] < 0:  # it lasts if they are still early a window on
            later_ns = floor_ns[min(row + 3 * window // 2, len(t_ns) - 1)]
            if max(lag_ns[row], later_ns) < before_ns - least_ns or steps_ns[row] < -SMALL_STEP_NS:
                starts.append(row)
                steps_back.add(row)
            continue
        ahead_ns = lag_ns[row : row + window + round(steps_ns[row] / period_ns)]
        sure = len(ahead_ns) >= _FEWEST_AHEAD  # or the file ended before it could catch up
        if ahead_ns.min() > before_ns + (least_ns if sure else SMALL_STEP_NS):
            starts.append(row)
    # A burst that was cut off before it caught up belongs to the run before it.
    starts = [
        first
        for first, end in pairwise([*starts, len(t_ns)])
        if not first
        or first in steps_back
        or t_ns[end - 1] - t_ns[first] >= (end - 1 - first) * period_ns / 2
    ]
    return starts, steps_back


def _envelope(t_ns: Ints, period_ns: float, window: int) -> Ints:
    """The line through the earliest stamps of the windows, without those that stand apart."""
    rows = np.arange(len(t_ns))
    lag_ns = t_ns - t_ns[0] - rows * period_ns
    prompt = _earliest(lag_ns, window)
    if len(prompt) < _FEWEST_WINDOWS:
        if len(t_ns) > 2 and np.ptp(np.diff(t_ns)) < period_ns / 100:  # they were computed
            return t_ns
        line_ns = np.full(len(t_ns), lag_ns.min())
    else:
        half = len(prompt) // 2
        early, late = prompt[:half], prompt[-half:]
        slope = np.median((lag_ns[late] - lag_ns[early]) / (late - early))
        line_ns = slope * rows + np.median(lag_ns[prompt] - slope * prompt)
    return np.asarray(t_ns[0] + np.rint(rows * period_ns + line_ns).astype(np.int64))
