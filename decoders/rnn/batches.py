"""Minibatches of windows from the corpus: perturbed ones to train on, clean ones to judge by."""

from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Records
from ..base import Arrays
from ..data import finite_rows
from ..pipeline.kernels import POWER_LEVEL, POWER_STD
from .architecture import INPUT_LIMIT
from .corpus import Corpus, Day
from .options import RnnOptions
from .perturbation import perturb, perturb_power

_MOST_HELD_OUT = 128  # windows
_MOST_VALUES = 1 << 28
_SNIPPET_S = 0.2, 0.8
_OFFSET_BIN_NS = 50 * MS


class Batch(NamedTuple):
    """Each is windows × bins × ..., in NumPy or JAX."""

    inputs: Any  # ... × channels: standardised counts
    fresh: Any  # a flag a bin: where the state starts again from zero
    targets: Any  # ... × 2·dims, or one network's outputs: standardised kinematics
    scored: Any  # a flag a bin: those that count in the loss

    def for_outputs(self, outputs: slice) -> "Batch":
        """With only these columns of the kinematics as its targets, for one network."""
        return self._replace(targets=self.targets[..., outputs])


class Batches:
    def __init__(
        self, corpus: Corpus, scales: Arrays, options: RnnOptions, whole: bool = False
    ) -> None:
        """With `whole`, the rows that are `held_out` are trained on too."""
        self.whole = whole
        self._corpus, self._scales, self._options = corpus, scales, options
        bin_s, longest = corpus.bin_ns / SECOND, max(day.rows for day in corpus.days)
        self._bins = min(round(options.window_s / bin_s), longest)
        self._warmup = min(round(options.warmup_s / bin_s), self._bins // 2)
        self._size = options.schedule().batch
        if self._size * self._bins * max(corpus.channels, options.hidden) > _MOST_VALUES:
            raise InputError(
                f"{self._size} windows of {self._bins} bins are too many for one minibatch; "
                "lower --batch or --window-s, or raise --bin-ms"
            )
        # Each day's first rows are trained on, and the rest held out.
        self._ends = [int(day.rows * (1 - options.held_out)) for day in corpus.days]
        self._trained = np.array([day.rows for day in corpus.days] if whole else self._ends)

    def for_step(self, step: int) -> Batch:
        """A function of the seed and the step alone, so a resumed fit meets the same ones."""
        options, rng = self._options, np.random.default_rng([self._options.seed, 1, step])
        windows = self._draw_windows(rng)
        rows = self._read_snippets(windows, rng) if options.snippets else self._read(windows)
        counts = rows["counts"].astype(np.float32)
        crossings, power = np.split(counts, [self._corpus.counted], axis=2)
        for part, change in ((crossings, perturb), (power, perturb_power)):
            if part.size and (options.sigma_trial or options.sigma_electrode):
                change(part, options.sigma_trial, options.sigma_electrode, rng)
        # On a centre-out task the position foretells the velocity, and would pull the cursor home.
        for window, (day, _, _) in zip(counts, windows if options.displace else (), strict=False):
            place = rng.normal(0, options.displace, self._corpus.dims)
            window += place @ self._corpus.by_position(day)
        # From no loss to twice the mean, so that an intact array is familiar too.
        loss = rng.uniform(0, 2 * options.electrode_loss, (len(rows), 1, 1))
        kept = rng.random((len(rows), 1, max(crossings.shape[2], power.shape[2]))) >= loss
        crossings *= kept[..., : crossings.shape[2]]
        # An electrode that has lost its units still has its noise.
        power[:] = np.where(kept[..., : power.shape[2]], power, POWER_LEVEL - POWER_STD)
        batch, hidden = self._batch(rows, counts), round(256 * options.dropout)
        if options.sigma_offset:  # a count's spread grows with the root of the bin, its mean faster
            spread = options.sigma_offset * (self._corpus.bin_ns / _OFFSET_BIN_NS) ** 0.5
            offsets = rng.normal(0, spread, (len(rows), 1, counts.shape[2]))
            batch.inputs[...] += (offsets * (self._scales["input_gain"] > 0)).astype(np.float32)
        if options.mixup:
            batch = _mixed(batch, options.mixup, rng)
        if hidden:
            draws = np.frombuffer(rng.bytes(counts.size), np.uint8).reshape(counts.shape)
            batch.inputs[...] *= (draws >= hidden) * np.float32(256 / (256 - hidden))
        return batch

    def held_out(self) -> Batch:
        """Windows that tile the end of every day, thinned evenly if there are many."""
        windows = [
            (day, first, max(first - self._warmup, 0))
            for day, end in zip(self._corpus.days, self._ends, strict=True)
            for first in range(end, day.rows, self._bins - self._warmup)
        ]
        chosen = np.linspace(0, len(windows) - 1, min(len(windows), _MOST_HELD_OUT)).astype(int)
        windows = [windows[index] for index in chosen]
        rows = self._read([(day, start, day.rows) for day, _, start in windows])
        for window, (_, first, start) in zip(rows, windows, strict=True):
            window["kinematics"][: first - start] = np.nan
        return self._batch(rows, rows["counts"].astype(np.float32))

    def _draw_windows(self, rng: np.random.Generator) -> list[tuple[Day, int, int]]:
        """One from each equal part of the corpus, so that every minibatch spans the days."""
        ends = np.cumsum(self._trained)
        places = (np.arange(self._size) + rng.random(self._size)) / self._size * ends[-1]
        windows = []
        for place in rng.permutation(places):
            index = int(np.searchsorted(ends[:-1], place, side="right"))
            trained = int(self._trained[index])
            share = (ends[index] - place) / max(trained, 1)
            start = round(share * max(trained - self._bins, 0))
            windows.append((self._corpus.days[index], start, trained))
        return windows

    def _read(self, windows: list[tuple[Day, int, int]]) -> Records:
        """Each is (day, start, limit). One cut short by its limit is padded with unscored bins."""
        rows = np.zeros((len(windows), self._bins), self._corpus.row)
        rows["kinematics"] = np.nan
        for window, (day, start, limit) in zip(rows, windows, strict=True):
            found = self._corpus.read(day, start, min(start + self._bins, limit))
            window[: len(found)] = found
        return rows

    def _read_snippets(
        self, windows: list[tuple[Day, int, int]], rng: np.random.Generator
    ) -> Records:
        """Each window is pieces from anywhere in its day (Deo et al. 2024)."""
        rows = np.zeros((len(windows), self._bins), self._corpus.row)
        for window, (day, _, limit) in zip(rows, windows, strict=True):
            filled = 0
            while filled < self._bins:
                wanted = round(rng.uniform(*_SNIPPET_S) * SECOND / self._corpus.bin_ns)
                bins = max(min(wanted, self._bins - filled, limit), 1)
                start = int(rng.integers(max(limit - bins, 0) + 1))
                window[filled : filled + bins] = self._corpus.read(day, start, start + bins)
                filled += bins
        return rows

    def _batch(self, rows: Records, counts: Floats) -> Batch:
        scales = self._scales
        counts -= scales["input_mean"].astype(np.float32)
        counts *= scales["input_gain"].astype(np.float32)
        np.clip(counts, -INPUT_LIMIT, INPUT_LIMIT, out=counts)
        spread = np.where(scales["output_scale"] > 0, scales["output_scale"], np.inf)
        targets = (rows["kinematics"] - scales["output_mean"]) / spread
        known = finite_rows(targets.reshape(rows.size, -1)).reshape(rows.shape)
        # The corpus has already blanked the warm-up that follows a break.
        warm = np.logical_or.accumulate(rows["fresh"], 1) | (np.arange(self._bins) >= self._warmup)
        return Batch(counts, rows["fresh"], np.nan_to_num(targets).astype(np.float32), known & warm)


def _mixed(batch: Batch, alpha: float, rng: np.random.Generator) -> Batch:
    """Each window blended with another (Zhang et al. 2018), unless a break lies in either."""
    other, share = rng.permutation(len(batch.fresh)), rng.beta(alpha, alpha, len(batch.fresh))
    broken = batch.fresh[:, 1:].any(axis=1)
    other = np.where(broken | broken[other], np.arange(len(other)), other)
    weight = share.astype(np.float32)[:, None, None]
    inputs, targets = (a + weight * (a[other] - a) for a in (batch.inputs, batch.targets))
    return Batch(inputs, batch.fresh, targets, batch.scored & batch.scored[other])
