"""One EM iteration against dynamax on the same counts, and a whole ndf fit."""

import time

import jax
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from threadpoolctl import threadpool_limits

from benchmarks.harness.timing import print_table, race
from spikeloop.decoders.ndf import initial_system, maximise
from spikeloop.decoders.ndf.smoother import Observations, smooth
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, STATES, RACE_BINS, FIT_BINS, BIN_NS = 192, 20, 3_000, 30_000, 15_000_000


def dynamax_iteration(counts):
    """One compiled E-step and M-step, so that compilation is not charged to it."""
    jax.config.update("jax_enable_x64", True)
    model = LinearGaussianSSM(STATES, CHANNELS)
    params, props = model.initialize(jax.random.PRNGKey(0))
    batch = jax.numpy.asarray(counts - counts.mean(axis=0))[None]

    @jax.jit
    def iterate(params, batch):
        stats, _ = jax.vmap(lambda emissions: model.e_step(params, emissions))(batch)
        return model.m_step(params, props, stats, None)[0]

    return lambda: jax.block_until_ready(iterate(params, batch))


def main():
    data = bin_recording(SimulatedReaching(CHANNELS, FIT_BINS * BIN_NS / 1e9), BIN_NS)
    train_decoder("ndf", data.take(slice(1000)))  # compile
    started = time.perf_counter()
    iterations = len(train_decoder("ndf", data).arrays["log_likelihood"])
    fit_s = time.perf_counter() - started

    counts = data.counts[:RACE_BINS]
    observations = Observations.of(counts, np.zeros(1, np.int64), data.noise_floor)
    first = initial_system(observations, STATES, BIN_NS)

    def twenty_iterations():
        system = first
        with threadpool_limits(1):  # as in a fit
            for _ in range(20):
                system = maximise(smooth(system, observations), observations)

    seconds = race({"ours": twenty_iterations, "dynamax": dynamax_iteration(counts)}, rounds=7)
    ours, theirs = seconds["ours"] / 20, seconds["dynamax"]
    print_table(
        [f"{CHANNELS} channels, {STATES} states", "spikeloop", "dynamax"],
        [
            [
                f"One EM iteration, {RACE_BINS:,} bins",
                f"{ours * 1e3:.1f} ms",
                f"{theirs:.1f} s ({theirs / ours:.0f}×)",
            ],
            [f"Whole fit, {FIT_BINS:,} bins, {iterations} iterations", f"{fit_s:.1f} s", "not run"],
        ],
    )


if __name__ == "__main__":
    main()
