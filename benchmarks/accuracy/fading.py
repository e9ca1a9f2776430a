"""What power adds as spikes fade into the noise, on simulated voltage.

A typical 96-channel array records five minutes of reaching by hand. `wiener` is fitted on the first
80 % in 20 ms bins, and scored by the velocity's R² on the rest. Each figure is the mean over arrays
0 to 2. The background units are not tuned, so power has only the same spikes to go by. A lower
threshold is the other remedy for faded spikes, and stands beside it.

A crossing is a true spike's if it comes on its channel within 0.6 ms after that spike begins.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.timing import print_table
from spikeloop import api
from spikeloop.core.limits import MS, SECOND
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.offline import Extractor
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.protocol.signals import Crossings, Power
from spikeloop.protocol.thresholds import ThresholdMethod
from spikeloop.simulation.cortex.electrodes import Conditions, Electrodes
from spikeloop.simulation.recordings import SimulatedReaching, measure_thresholds

CHANNELS, BIN_NS, SIZES_UV, MULTIPLES = 96, 20 * MS, (130, 60, 40, 30, 20), (-4.5, -3.5)


def matched(true: Crossings, found: Crossings) -> int:
    fired, seen = (
        np.sort(each.channel * np.int64(1000 * SECOND) + each.t_ns) for each in (true, found)
    )
    later_ns = seen[np.minimum(np.searchsorted(seen, fired), len(seen) - 1)] - fired
    return int(((later_ns >= 0) & (later_ns < 0.6 * MS)).sum())


def run(spike_uv: float, array: int, seconds: int) -> list[float]:
    conditions = Conditions(spike_uv=spike_uv)
    reaches = SimulatedReaching(CHANNELS, seconds, array, 1, conditions, "typical")
    extractors = []
    for multiple in MULTIPLES:
        method = ThresholdMethod(threshold=multiple)
        extractors.append(Extractor(FrontEnd(method, CHANNELS, 30_000)))
        extractors[-1].front_end.adopt(
            measure_thresholds(CHANNELS, array, conditions, "typical", method)
        )
    electrodes, fired, found = Electrodes(CHANNELS, array, 1, conditions), [], ([], [])
    for block in reaches.blocks():
        fired.append(block.crossings)
        voltage = electrodes.record(block.crossings, block.start_ns, block.end_ns)
        for pieces, extractor in zip(found, extractors, strict=True):
            pieces += extractor.extract(voltage)
    truth = bin_recording(reaches, BIN_NS)
    power = Power.join([piece.power for piece in found[0]]).between(
        np.arange(len(truth) + 1) * BIN_NS
    )
    usual, lower = (Crossings.join([piece.crossings for piece in pieces]) for pieces in found)

    def score(crossings: Crossings | None, features: str = "crossings") -> float:
        counts = truth.counts
        if crossings:
            cells = crossings.t_ns // BIN_NS * CHANNELS + crossings.channel
            counts = np.bincount(cells, minlength=counts.size).reshape(counts.shape)
        day = api.Recording.from_arrays(counts, 0.02, power=power, velocity=truth.velocity())
        with threadpool_limits(1):
            model = api.fit("wiener", day, features=features, split=0.8)
        return api.evaluate(model, day, split=0.8).velocity_r2

    true = Crossings.join(fired)
    shares = (matched(true, usual) / len(each.t_ns) for each in (true, usual))
    noise_uv = np.median(extractors[0].front_end.thresholds.levels_uv) / MULTIPLES[0]
    scores = score(usual), score(lower), score(usual, "power"), score(usual, "both"), score(None)
    return [noise_uv, *shares, *scores]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--arrays", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=int, default=300)
    chosen, rows = parser.parse_args(), []
    with ProcessPoolExecutor(2) as pool:
        jobs = {
            uv: [pool.submit(run, uv, a, chosen.seconds) for a in chosen.arrays] for uv in SIZES_UV
        }
        for spike_uv, runs in jobs.items():
            noise_uv, recall, precision, *scores = np.mean([each.result() for each in runs], axis=0)
            shares = f"{recall:.1%}", f"{precision:.1%}"
            rows.append([spike_uv, f"{noise_uv:.1f}", *shares, *(f"{r2:.2f}" for r2 in scores)])
    header = ["Spike, µV", "Noise, µV", "Spikes found", "Crossings that are spikes"]
    print_table([*header, "crossings", "crossings at -3.5", "power", "both", "true spikes"], rows)
