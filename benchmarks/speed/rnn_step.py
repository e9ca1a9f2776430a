"""One step of the paper-sized MRNN pair, and of the plain GRU, against the same maths in NumPy.

NumPy runs in float32 like ours, and in float64. Its `dot` is quicker than `@` at these sizes.
"""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.timing import print_table, race, run_steps
from spikeloop.decoders.base import arrays_under
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.decoders.rnn.architecture import INPUT_LIMIT
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, BINS, PASSES = 192, 200, 5  # few enough bins that the counts stay in cache, as live


def standardize(arrays, row):
    inputs = (row - arrays["input_mean"]) * arrays["input_gain"]
    return np.minimum(np.maximum(inputs, -INPUT_LIMIT), INPUT_LIMIT)


def numpy_mrnn(arrays, rows):
    networks, leak = (
        [arrays_under(arrays, name) for name in ("position", "velocity")],
        arrays["leak"],
    )
    states = [np.zeros_like(w["bias"]) for w in networks]
    rates, decoded = [np.tanh(state) for state in states], [None, None]
    for row in rows:
        inputs = standardize(arrays, row)
        for n, w in enumerate(networks):
            drive = w["j_xf"].dot(w["j_fu"].dot(inputs) * w["j_fx"].dot(rates[n]))
            states[n] += leak * (drive + w["bias"] - states[n])
            rates[n] = np.tanh(states[n])
            decoded[n] = w["readout"].dot(rates[n]) + w["readout_bias"]
    return np.concatenate(decoded)


def numpy_gru(arrays, rows):
    w = arrays_under(arrays, "kinematics")
    state = np.zeros_like(w["recurrent"][0])
    hidden, gates = len(state), slice(2 * len(state))
    for row in rows:
        a, b = w["input"].dot(standardize(arrays, row)) + w["bias"], w["recurrent"].dot(state)
        opened = 1 / (1 + np.exp(-a[gates] - b[gates]))
        new = np.tanh(a[2 * hidden :] + opened[hidden:] * b[2 * hidden :])
        state = new + opened[:hidden] * (state - new)
        decoded = w["readout"].dot(state) + w["readout_bias"]
    return decoded


def contestants(model, counts, with_numpy):
    program, out = model.program(), np.zeros(OUT_SIZE)
    runs = {"spikeloop": lambda: run_steps(program.addresses, counts, np.zeros(3), out, PASSES)}
    runs["spikeloop"]()
    ours = (out[[0, 1, 3, 4]] - model.arrays["output_mean"]) / model.arrays["output_scale"]
    for kind in ("float32", "float64"):
        arrays = {name: array.astype(kind) for name, array in model.arrays.items()}
        rows = list(counts.astype(kind)) * PASSES
        runs[f"NumPy, {kind}"] = lambda arrays=arrays, rows=rows: with_numpy(arrays, rows)
        np.testing.assert_allclose(ours, with_numpy(arrays, rows), atol=1e-3)
    return runs


def main():
    reaches, table = SimulatedReaching(CHANNELS, 30), []
    counts = bin_recording(reaches, 20_000_000).counts[:BINS].astype(float)
    for decoder, with_numpy in {"mrnn": numpy_mrnn, "gru": numpy_gru}.items():
        plain = {"embedding": 0} if decoder == "gru" else {}
        model = fit_offline(decoder, [reaches], {"steps": 30, **plain})
        with threadpool_limits(1):
            seconds = race(contestants(model, counts, with_numpy), rounds=31)
        ours = seconds.pop("spikeloop")
        cells = [f"{s / BINS / PASSES * 1e6:.1f} µs ({s / ours:.1f}×)" for s in seconds.values()]
        table.append([f"`{decoder}`", f"{ours / BINS / PASSES * 1e6:.2f} µs", *cells])
    print_table(["Step", "spikeloop", *seconds], table)


if __name__ == "__main__":
    main()
