"""One decoder step at 192 channels, against NumPy, ezmsg-learn and filterpy."""

import numpy as np
from ezmsg.learn.model.refit_kalman import RefitKalmanFilter
from filterpy.kalman import KalmanFilter

from benchmarks.harness.timing import print_table, race, run_steps
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, BINS, PASSES = 192, 200, 10  # few enough bins that the counts stay in cache, as live


def contestants(model, data):
    arrays, counts = model.arrays, data.counts[:BINS].astype(float)
    program, out = model.program(), np.zeros(OUT_SIZE)
    transition, gain, drive, readout = (
        np.ascontiguousarray(a)
        for a in (arrays["transition"], arrays["gain"], arrays["drive"], arrays["weights"][0])
    )
    offset, states = arrays["offset"] + arrays["bias"][0], len(drive)
    rows, centered = list(counts) * PASSES, list(counts - counts.mean(axis=0)) * PASSES

    def with_numpy():
        state = np.zeros(states)
        for row in rows:
            state = transition @ state + gain @ row + drive
            decoded = readout @ state + offset
        return decoded

    run_steps(program.addresses, counts, np.zeros(3), out, PASSES)
    np.testing.assert_allclose(out[[0, 1, 3, 4]], with_numpy(), rtol=1e-6)

    # The peers run a steady-state filter of the same size, and are spared the readout.
    trajectory = np.random.default_rng(0).normal(size=(4000, states))
    ezmsg = RefitKalmanFilter(steady_state=True)
    ezmsg.fit(data.counts[:4000] - data.counts[:4000].mean(axis=0), trajectory)
    filterpy = KalmanFilter(states, CHANNELS)
    filterpy.F, filterpy.K = 0.9 * np.eye(states), gain
    filterpy.H = 0.1 * np.linalg.pinv(gain)

    def with_ezmsg():
        state = np.zeros(states)
        for row in centered:
            state = ezmsg.update(row, *ezmsg.predict(state))

    def with_filterpy():
        for row in centered:
            filterpy.predict_steadystate()
            filterpy.update_steadystate(row)

    return {
        "spikeloop": lambda: run_steps(program.addresses, counts, np.zeros(3), out, PASSES),
        "NumPy": with_numpy,
        "ezmsg-learn": with_ezmsg,
        "filterpy": with_filterpy,
    }


def main():
    data = bin_recording(SimulatedReaching(CHANNELS, 90), 15_000_000)
    table = []
    for decoder in ("ndf", "kalman"):
        seconds = race(contestants(train_decoder(decoder, data), data), rounds=31)
        ours = seconds.pop("spikeloop")
        cells = [f"{s / BINS / PASSES * 1e6:.1f} µs ({s / ours:.0f}×)" for s in seconds.values()]
        table.append([f"`{decoder}`", f"{ours / BINS / PASSES * 1e6:.2f} µs", *cells])
    print_table(["Step", "spikeloop", *seconds], table)


if __name__ == "__main__":
    main()
