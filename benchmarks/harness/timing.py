"""Timing contestants side by side, and printing the result."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence

import numba

from spikeloop.decoders.pipeline.kernels import run_step


def race(contestants: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds per call. Calls alternate, so a noisy moment hits everyone alike."""
    for run in contestants.values():
        run()
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, run in contestants.items():
            started = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(values) for name, values in times.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


@numba.njit
def run_steps(addresses, counts, cursor, out, passes):
    """Step a decoder from compiled code, so that no Python call is timed with it."""
    for _ in range(passes):
        for row in range(len(counts)):
            run_step(addresses, counts[row], cursor, out)
