"""The simulated arrays and subject beside the published figures that they were fitted to.

    python -m benchmarks.run cortex [fitted] [stable] [snr] [ARRAY...]

The sizes were fitted on arrays 100 to 107, so the default, 0 to 4, are arrays that the fit never
met. A cell is the mean over arrays, and then the range.

`fitted`: each array has 192 channels, and reaches by hand on `center-out`. No loop is closed.

`stable`: the offline figures of Sussillo et al. and Kao et al., whose monkeys had 192 and 96
channels. The days span 22 and 34 months, as theirs did, but are fewer and shorter. The score is
theirs too: the squared correlation with the hand's velocity, on each day's last fifth.

`snr`: measures that were published for the participant T5, and that the fit did not use. A `fit-kf`
from the hand steers a block, and a `refit-kf` from that block steers `random-target`. The crossings
of that run are scored.

- Wilson et al. (github.com/guyhwilson/nonstationarities) take unsmoothed 20 ms bins, less each
  trial's first 200 ms and those within 0.3 of the workspace, here 6 cm, of the target. They regress
  the vector to the target on the counts, which gives u, and fit u = a p + noise, with p the unit
  vector to the target. The SNR is a / sd(noise), on the same bins. The held-out figure is of a
  regression on the first 200 s, scored on the next 200. So are the noise's correlations.
- Willsey et al. (github.com/WillseyBCILab/BCI_Finger_Decoding_Quadcopter) take 50 ms bins from 200
  to 700 ms into each trial, 20 principal components and six folds. The directional SNR is the mean
  output along the aim over the RMS across it. They used band power and finger movements.
"""

import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.harness.inputs import fit_for_control, fit_offline
from benchmarks.harness.timing import print_table
from spikeloop.core.limits import MS, SECOND
from spikeloop.decoders.intention import target_intervals
from spikeloop.decoders.pipeline.offline import UNGUARDED, decode
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.dynamics import analyze
from spikeloop.lab.analysis.evaluation import mean_r_squared
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.experiments.sweeps import SimulatedDay
from spikeloop.lab.experiments.workers import Workers
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.cortex.tuning import STEP_S, RealisticArray, posture_on
from spikeloop.simulation.subjects.reacher import Subject

CHANNELS, TRAINING_TRIALS, TEST_TRIALS = 192, 500, 100
KINDS, APART, FIRST_DAYS = ("typical", "poor", "ideal"), (1, 7, 15, 30, 60), range(0, 500, 100)
PUBLISHED = {
    "Same-day R², `kalman`": "0.35 to 0.62",
    "…`wiener`": "0.68, 0.76",
    "A silent array drives `kalman` at (cm/s)": "10 to 16",
    "The best tenth of channels hold this share of the tuning": "0.33, 0.55",
    "Unevenness of preferred directions (resultant, 0 to 1)": "0.23, 0.74",
    "Counts lead the velocity by (ms)": "120",
    "Median rate (Hz)": "49",
    "Median Fano factor": "0.97",
    "Mean pairwise correlation": "0.09",
    "Median correlation with the next bin": "0.13",
    "Share of R² kept after 1 day, means corrected": "0.60 (LINK)",
    "…7 days": "0.43 (LINK)",
    "…15 days": "0.83; about 0.3 (LINK)",
    "…30 days": "0.10 (LINK)",
    "…60 days": "0 (LINK)",
    "…15 days, means not corrected": "0.12",
    "Days most like one over ten days before": "“occasionally”",
    "Change of rate in an hour (Hz)": "3.8",
    "Correlation of tuning, hand with control": "none found",
    "…watching with control": "none found",
    "The hand on `random-target` (s/cm)": "0.055",
    "Offset at which the subject holds off a bias of 10 cm/s (cm)": "",
}

MONKEYS = {192: 660, 96: 1020}  # channels, and the days that their recordings spanned
STABLE_DAYS, STABLE_TRIALS = 30, 250
STANFORD = {
    "r² of the same day's `fit-kf`": "0.57, 0.52",
    "…of one `fit-kf` for all days": "0.56, 0.46",
    "…of one `mrnn` for all days": "0.81, 0.84",
    "Share of the state's change that is due to its dynamics": "0.37, 0.49",
    "Variance of the next bin that they predict, beyond smoothing": "0.09, 0.04",
}

CALIBRATION_TRIALS, STEERED_TRIALS = 120, 500
BLOCK_S, LONG_BLOCK_S, NEAR_CM = 200, 600, 6
PARTICIPANT = {
    f"SNR on {BLOCK_S} s": "1.85; quartiles 1.53 and 2.59",
    f"…on {LONG_BLOCK_S} s": "",
    f"…fitted on {BLOCK_S} s, and held out": "",
    "Correlation of the noise after 20 ms": "",
    "…100 ms": "",
    "Directional SNR": "about 1.65",
    "Success rate of the run": "",
}


def reaches(kind, array, day, trials, seed, bin_ms):
    setup = Setup("center-out", trials, CHANNELS, array, seed, cortex=kind)
    simulation = Simulation(replace(setup, conditions=Conditions(day=day)))
    return bin_recording(simulation, bin_ms * MS)


def score(model, data, corrected=False):
    if corrected:
        shift = model.arrays["mean_counts"] - data.counts.mean(axis=0)
        data = replace(data, counts=data.counts + shift)
    return mean_r_squared(data.velocity(), decode(model, data, channels=UNGUARDED).velocity)


def same_day(kind, array):
    data = reaches(kind, array, 0, TRAINING_TRIALS, array, 15)
    first = len(data) * 4 // 5
    training, test = data.take(slice(first)), data.take(slice(first, None))
    kalman, wiener = (train_decoder(name, training) for name in ("kalman", "wiener"))
    silent = decode(kalman, replace(test, counts=0 * test.counts), channels=UNGUARDED)
    return score(kalman, test), score(wiener, test), np.linalg.norm(silent.velocity[-1])


def channels(kind, array):
    """In 45 ms bins, with the hand taken 90 ms later."""
    data = reaches(kind, array, 0, TRAINING_TRIALS // 2, array, 45).valid_only()
    counts, velocity = data.counts[:-3] * 1.0, data.velocity()[2:-1]
    z, v = ((each - each.mean(axis=0)) / each.std(axis=0) for each in (counts, velocity))
    preferred = np.linalg.lstsq(v, z)[0].T @ (1, 1j)
    explained = np.sort(np.abs(preferred) ** 2)
    return (
        explained[-CHANNELS // 10 :].sum() / explained.sum(),
        abs(np.mean(preferred / np.abs(preferred))),
        lead_ms(data),
        np.median(counts.mean(axis=0)) / data.bin_s,
        np.median(counts.var(axis=0) / counts.mean(axis=0)),
        np.corrcoef(z.T)[np.triu_indices(CHANNELS, 1)].mean(),
        np.median((z[1:] * z[:-1]).mean(axis=0)),
    )


def lead_ms(data):
    """How much later the velocity is that a single bin's counts explain best."""
    counts, velocity, lags = data.counts - data.counts.mean(axis=0), data.velocity(), range(-4, 7)
    basis, speeds = np.linalg.qr(counts)[0], np.nan_to_num(velocity - np.nanmean(velocity, axis=0))
    explained = [((basis.T @ np.roll(speeds, -lag, axis=0)) ** 2).sum() for lag in lags]
    best = int(np.argmax(explained))
    before, peak, after = explained[best - 1 : best + 2]  # the top of a parabola through these
    return 1000 * data.bin_s * (lags[best] + (after - before) / (4 * peak - 2 * before - 2 * after))


def across_days(kind, array):
    """Ridge regression on 250 ms of counts, as LINK has it, from each of several first days."""
    shares = []
    for first in FIRST_DAYS:
        model = train_decoder(
            "wiener", reaches(kind, array, first, TRAINING_TRIALS // 2, first, 50)
        )
        later = {n: reaches(kind, array, first + n, TEST_TRIALS, n + 1, 50) for n in (0, *APART)}
        kept = [*(score(model, later[n], corrected=True) for n in APART), score(model, later[15])]
        shares.append(np.divide(kept, score(model, later[0], corrected=True)))
    return np.mean(shares, axis=0)


def conditions(kind, array):
    """From the array's own parameters, which the ideal one does not have."""
    if kind == "ideal":
        return [np.nan] * 4
    postures = np.array([posture_on(array, day) for day in range(100)])
    distant = [day - (postures[:day] @ postures[day]).argmax() > 10 for day in range(20, 100)]
    today = RealisticArray(kind, CHANNELS, array, seed=array, day=0)
    hand, control, watching = (today.tuning(assist) for assist in (None, 0, 1))
    alike = [
        np.corrcoef(control.loadings[:, :2].ravel(), other.loadings[:, :2].ravel())[0, 1]
        for other in (hand, watching)
    ]
    return np.mean(distant), np.abs(today.wander(3600) - hand.baseline_hz).mean(), *alike


def subject(kind, array):
    """The bias is added to a cursor that is otherwise the subject's own hand."""
    by_hand = Simulation(Setup("random-target", 200, 1, seed=array, cortex=kind)).run()
    person, step_ns, offsets = Subject(array, 0, kind, by_hand=True), round(STEP_S * SECOND), []
    for t_ns in range(0, 10 * SECOND, step_ns):
        offsets.append(person.hand(t_ns)[0] + 10 * t_ns / SECOND)
        person.watch(offsets[-1], 0j, t_ns + step_ns)
    return by_hand["normalized_time_s_per_cm"], abs(np.mean(offsets[len(offsets) // 2 :]))


def measure(kind, array):
    parts = same_day, channels, across_days, conditions, subject
    return [figure for part in parts for figure in part(kind, array)]


def squared_correlation(model, day):
    data = bin_recording(day, model.meta.bin_ns)
    decoded, last = decode(model, data, channels=UNGUARDED).velocity, slice(-len(data) // 5, -5)
    pairs = zip(data.velocity()[last].T, decoded[last].T, strict=True)
    return np.mean([np.corrcoef(*pair)[0, 1] ** 2 for pair in pairs])


def like_the_monkeys(kind, channels, array):
    numbers = np.linspace(0, MONKEYS[channels], STABLE_DAYS).astype(int).tolist()
    days = [SimulatedDay(n, channels, STABLE_TRIALS, array, kind).recorded() for n in numbers]
    fit = partial(fit_offline, split=0.8, folds=0)
    same = np.mean([squared_correlation(fit("fit-kf", [day]), day) for day in days])
    models = (fit(name, days) for name in ("fit-kf", "mrnn"))
    long = [np.mean([squared_correlation(model, day) for day in days]) for model in models]
    found = analyze(fit("ndf", days[:1]), days[0], split=0.8)
    predicted = found["variance_predicted"]
    return same, *long, found["dynamics_share"], predicted["dynamics"] - predicted["smoothing"]


def steered(kind, channels, array):
    """The run, and its success rate.

    A decoder from the hand alone has a bias. The aim then mostly opposes it, and the regression's
    intercept would pass for signal.
    """
    setup = Setup("center-out", CALIBRATION_TRIALS, channels, array, 10 * array, cortex=kind)
    model = fit_for_control("fit-kf", [Simulation(setup).recorded()])
    block = Simulation(replace(setup, seed=setup.seed + 1, assist=0.3), model)
    model = fit_for_control("refit-kf", [block.recorded()])
    setup = replace(setup, task="random-target", trials=STEERED_TRIALS, seed=setup.seed + 2)
    run = Simulation(setup, model)
    return run.recorded(), run.task.scores()["success_rate"]


def aiming(recording, bin_ms):
    """For each bin: the counts, the vector to the target, its time and its time in the trial."""
    data = bin_recording(recording, bin_ms * MS)
    assert len(data) * data.bin_s >= LONG_BLOCK_S
    rows, starts = np.arange(len(data)), target_intervals(data)[0]
    in_trial = rows - starts[np.searchsorted(starts, rows, side="right") - 1]
    error = data.signals["target"] - data.signals["cursor"]
    return data.counts * 1.0, error, rows * data.bin_s, in_trial * bin_ms


def regression(inputs, outputs):
    """Least squares with an intercept, as a function of new inputs."""
    mean = inputs.mean(axis=0)
    weights = np.linalg.lstsq(inputs - mean, outputs)[0]
    return lambda new: (new - mean) @ weights + outputs.mean(axis=0)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def wilson(recording):
    counts, error, t_s, in_trial_ms = aiming(recording, 20)
    used = (in_trial_ms >= 200) & (np.linalg.norm(error, axis=1) >= NEAR_CM)

    def signal_and_noise(fitted, scored):
        fitted, scored = used & fitted, used & scored
        output = regression(counts[fitted], error[fitted])(counts[scored])
        aim = unit(error[scored])
        size = (output * aim).sum(axis=1).mean()
        noise = np.full(error.shape, np.nan)
        noise[scored] = output - size * aim
        return size / noise[scored].std(), noise

    first, long = t_s < BLOCK_S, t_s < LONG_BLOCK_S
    held_out, noise = signal_and_noise(first, ~first & (t_s < 2 * BLOCK_S))
    noise -= np.nanmean(noise, axis=0)
    alike = [np.nanmean(noise[lag:] * noise[:-lag]) / np.nanvar(noise) for lag in (1, 5)]
    return *(signal_and_noise(rows, rows)[0] for rows in (first, long)), held_out, *alike


def willsey(recording):
    counts, error, t_s, in_trial_ms = aiming(recording, 50)
    used = (in_trial_ms >= 200) & (in_trial_ms < 700) & (t_s < BLOCK_S)
    counts, aim = counts[used], unit(error[used])
    fold, output = 6 * np.arange(len(aim)) // len(aim), np.zeros_like(aim)
    for own in (fold == number for number in range(6)):
        axes = np.linalg.svd(counts[~own] - counts[~own].mean(axis=0), full_matrices=False)[2]
        components = counts @ axes[:20].T
        output[own] = regression(components[~own], aim[~own])(components[own])
    turned = (output @ (1, 1j)) / (aim @ (1, 1j))  # so that the aim is the real axis
    return turned.real.mean() / np.sqrt(np.mean(turned.imag**2))


def signal_to_noise(kind, channels, array):
    recording, success_rate = steered(kind, channels, array)
    return [*wilson(recording), willsey(recording), success_rate]


def cell(values):
    if np.isnan(values).any():
        return ""
    return f"{np.mean(values):.2g} ({min(values):.2g} to {max(values):.2g})"


def tabulate(published, real, columns, arrays):
    """`columns` has, for each heading, a function from an array to its figures."""
    rows = defaultdict(list)
    for figures_of in columns.values():
        figures = np.transpose(Workers().map(figures_of, arrays))
        for name, values in zip(published, figures, strict=True):
            rows[name].append(cell(values))
    print_table(["", real, *columns], [[name, published[name], *rows[name]] for name in rows])


def main(*words):
    arrays = [int(word) for word in words if word.isdigit()] or range(5)
    tables = [word for word in words if not word.isdigit()] or ("fitted", "stable", "snr")
    if "fitted" in tables:
        columns = {f"`{kind}`": partial(measure, kind) for kind in KINDS}
        tabulate(PUBLISHED, "Real", columns, arrays)
    if "stable" in tables:
        columns = {f"`stable`, {n}": partial(like_the_monkeys, "stable", n) for n in MONKEYS}
        columns["`typical`, 192"] = partial(like_the_monkeys, "typical", CHANNELS)
        tabulate(STANFORD, "The monkeys, 192 and 96", columns, arrays)
    if "snr" in tables:
        columns = {
            f"`{kind}`, {channels}": partial(signal_to_noise, kind, channels)
            for kind in ("typical", "poor")
            for channels in (CHANNELS, 96)
        }
        tabulate(PARTICIPANT, "T5, 192 channels", columns, arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
