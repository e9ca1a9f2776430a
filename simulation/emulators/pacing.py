"""Playing a recording, and any raw samples of it, against the host's clock."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from spikeloop.core.limits import FIRST_DIMS, MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.protocol.recording import Block, Recording, Span, spans
from spikeloop.protocol.signals import Crossings, Voltage
from ..cortex.electrodes import UV_PER_UNIT, Conditions, Electrodes
from ..driver import SteeredCortex

_BEHIND_NS = 25 * MS  # warn when playing lags by more than this
_WARN_EVERY_NS = 10 * SECOND


class Step(NamedTuple):
    end_ns: int
    crossings: Crossings
    position: Floats  # FIRST_DIMS: the hand's latest, in the recording's units; 0 where it has none
    power: Floats | None = None  # each channel's mean over the step


class Excerpt:
    """The first seconds of a recording."""

    def __init__(self, recording: Recording, seconds: float) -> None:
        self.name = recording.name
        self.info = recording.info
        self.whole = recording
        self._end_ns = round(seconds * SECOND)

    def blocks(self) -> Iterator[Block]:
        for block in self.whole.blocks():
            if block.start_ns >= self._end_ns:
                return
            early = block.crossings.take(block.crossings.t_ns < self._end_ns)
            yield replace(block, end_ns=min(block.end_ns, self._end_ns), crossings=early)


class _Pacer:
    def __init__(self) -> None:
        self._warned_ns = -_WARN_EVERY_NS

    def wait_until(self, due_ns: int) -> None:
        if (lag_ns := time.monotonic_ns() - due_ns) < 0:
            time.sleep(-lag_ns / SECOND)
        if lag_ns > _BEHIND_NS and time.monotonic_ns() - self._warned_ns > _WARN_EVERY_NS:
            self._warned_ns = time.monotonic_ns()
            log.warning(
                "the emulator has fallen behind, so a daemon will find its input stale; "
                "lighten this machine's load",
                behind_ms=lag_ns // MS,
            )


class SteeredPlayer:
    """A cortex that a task's simulated subject drives, which fires on a thread."""

    def __init__(
        self, cortex: SteeredCortex, seconds: float | None, stopping: threading.Event
    ) -> None:
        self._cortex = cortex
        self._stopping = stopping
        self._end_ns = math.inf if seconds is None else seconds * SECOND

    def play(self, start_ns: int, zero_ns: int = 0) -> Iterator[Step]:
        """Play as `Player.play` does. `zero_ns` is what the device's clock reads at `start_ns`."""
        fired: queue.SimpleQueue[Block | None] = queue.SimpleQueue()
        done = threading.Event()
        pacer = _Pacer()
        nowhere = np.zeros(FIRST_DIMS)

        def fire() -> None:
            try:
                for block in self._cortex.fire(done, start_ns, zero_ns):
                    fired.put(block)
            finally:
                fired.put(None)

        with ThreadPoolExecutor(1) as ahead, ExitStack() as cleanup:
            cleanup.callback(ahead.submit(fire).result)
            cleanup.callback(done.set)
            for block in iter(fired.get, None):
                edges_ns = np.arange(block.start_ns, block.end_ns + 1, MS)
                rows = block.crossings.t_ns.searchsorted(edges_ns).tolist()
                for i, end_ns in enumerate(edges_ns[1:].tolist()):
                    pacer.wait_until(start_ns + end_ns)
                    if self._stopping.is_set() or end_ns > self._end_ns:
                        return
                    yield Step(end_ns, block.crossings.take(slice(rows[i], rows[i + 1])), nowhere)


class Player:
    """Plays a recording in real time, while a thread cuts its next span into steps."""

    def __init__(
        self, recording: Recording, step_ns: int, stopping: threading.Event, power: bool = False
    ) -> None:
        self._spans = spans(recording, step_ns, power=power)
        self._stopping = stopping
        self._t_ns = np.array([-1])
        self._position = np.zeros((1, FIRST_DIMS))
        self._first = self._cut()
        self._pacer = _Pacer()

    def play(self, start_ns: int, zero_ns: int = 0) -> Iterator[Step]:
        """Yield each step once it has ended, with time zero at the monotonic `start_ns`."""
        with ThreadPoolExecutor(1) as ahead:
            stretch = self._first
            while stretch:
                span, positions = stretch
                upcoming = ahead.submit(self._cut)
                stops = [0, *span.stops.tolist()]
                for i, end_ns in enumerate(span.end_ns.tolist()):
                    crossings = span.crossings.take(slice(stops[i], stops[i + 1]))
                    self._pacer.wait_until(start_ns + end_ns)
                    if self._stopping.is_set():
                        return
                    if span.valid[i]:  # a gap in the recording is an outage of the device
                        power = span.power[i] if len(span.power) else None
                        yield Step(end_ns, crossings, positions[i], power)
                stretch = upcoming.result()

    def _cut(self) -> tuple[Span, Floats] | None:
        span = next(self._spans, None)
        if span is None:
            return None
        for samples in span.behavior:
            if samples.name == "position":
                values = np.nan_to_num(samples.values[:, :FIRST_DIMS])
                padded = np.pad(values, ((0, 0), (0, FIRST_DIMS - values.shape[1])))
                self._t_ns = np.append(self._t_ns, samples.t_ns)
                self._position = np.vstack([self._position, padded])
        latest = np.maximum(np.searchsorted(self._t_ns, span.end_ns, "right") - 1, 0)
        positions = self._position[latest]
        self._t_ns = self._t_ns[latest[-1] :]
        self._position = self._position[latest[-1] :]
        return span, positions


Sampler: TypeAlias = Callable[[Step], Voltage]  # 1 ms of samples × channels, int16 of 0.25 µV


def simulated_sampler(channels: int, array: int, seed: int, conditions: Conditions) -> Sampler:
    """Make a sampler of simulated voltage, with a spike for each of the step's crossings."""
    electrodes = Electrodes(channels, array, seed, conditions)
    Electrodes(channels, array, seed, conditions).record(Crossings.of(), 0, MS)  # compiles
    return lambda step: electrodes.record(step.crossings, step.end_ns - MS, step.end_ns)


def recorded_sampler(chunks: Iterable[Voltage]) -> Sampler:
    """Make a sampler of recorded voltage: each step gets the samples left from before its end."""
    coming = iter(chunks)
    held = _in_units(next(coming))

    def sample(step: Step) -> Voltage:
        nonlocal held
        while not (held.t_ns[-1:] >= step.end_ns).any() and (chunk := next(coming, None)):
            t_ns, values, _ = _in_units(chunk)
            values = np.vstack([held.values, values])
            held = Voltage(np.append(held.t_ns, t_ns), values, UV_PER_UNIT)
        rows = int(held.t_ns.searchsorted(step.end_ns))
        due = held.take(slice(rows))
        held = held.take(slice(rows, None))
        return due

    return sample


def _in_units(voltage: Voltage) -> Voltage:
    """Convert to int16 units of 0.25 µV. Missing samples lie on a rail."""
    units = voltage.values * np.asarray(voltage.uv_per_unit / UV_PER_UNIT, np.float32)
    units = np.rint(np.nan_to_num(units, nan=-1e9).clip(-32_767, 32_767))
    return Voltage(voltage.t_ns, units.astype(np.int16), UV_PER_UNIT)
