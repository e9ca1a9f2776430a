"""Decoders on a real recording that is cut into trials and shuffled, beside a ridge regression.

    python -m benchmarks.run trial_cut stevenson2011.mat

Trials of 600 ms are cut every 700 ms. All fit on the first 80 % and are scored on the rest. The
regression sees 250 ms of counts, takes the mean for those before a trial, and gets the penalty
that scores best.
"""

import sys

import numpy as np

from benchmarks.harness.timing import print_table
from spikeloop import api

BINS, EVERY, LAGS, SPLIT = 12, 14, 5, 0.8
DECODERS = {"wiener": {}, "ole": {}, "ndf": {}, "kalman": {}, "gru": {"steps": 300}}


def ridge_scores(counts, kinematics):
    first, age = int(SPLIT * len(counts)), np.arange(len(counts))[:, None] % BINS
    centred = counts - counts[:first].mean(axis=0)
    history = [np.roll(centred, lag, axis=0) * (age >= lag) for lag in range(LAGS)]
    x, scores = np.hstack([*history, np.full(age.shape, 100)]), []
    gram, products = x[:first].T @ x[:first], x[:first].T @ kinematics[:first]
    for penalty in (1e1, 1e2, 1e3, 3e3, 1e4):
        decoded = x[first:] @ np.linalg.solve(gram + penalty * np.eye(len(gram)), products)
        errors = ((decoded - kinematics[first:]) ** 2).mean(axis=0)
        scores.append((1 - errors / kinematics[first:].var(axis=0)).reshape(2, 2).mean(axis=1))
    return np.max(scores, axis=0)


def main(path):
    bins = api.bin(path)
    starts = np.random.default_rng(0).permutation(np.arange(0, len(bins.counts) - BINS, EVERY))
    rows = (starts[:, None] + np.arange(BINS)).ravel()
    counts, position, velocity = bins.counts[rows], bins.position[rows, :2], bins.velocity[rows, :2]
    trial = np.arange(len(rows)) // BINS
    cut = api.Recording.from_arrays(
        counts, bins.bin_s, position=position, velocity=velocity, trial=trial
    )
    scores = {"ridge regression": ridge_scores(counts, np.hstack([position, velocity]))}
    for name, options in DECODERS.items():
        result = api.evaluate(api.fit(name, cut, split=SPLIT, **options), cut, split=SPLIT)
        scores[name] = result.position_r2, result.velocity_r2
    table = [[name, *(f"{r2:.2f}" for r2 in both)] for name, both in scores.items()]
    print_table([f"{len(starts)} trials", "position R²", "velocity R²"], table)


if __name__ == "__main__":
    main(sys.argv[1])
