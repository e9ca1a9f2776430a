"""A known recording in random layouts, units and orders is read right, or else refused."""

import itertools
import random
import shlex
from collections import Counter

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.ndimage import gaussian_filter1d

from spikeloop import api
from support.labs import cells, spike_trains, structs

TRIALS = 12
PER_SECOND = {"s": 1, "ms": 1000, "us": 10**6, "30000hz": 30_000, "20000hz": 20_000}


class Lab:
    """One lab's way to save a recording. `answers` are what its user knows about the file."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice
        self.rng = np.random.default_rng(seed)
        self.bin_ms = self.pick([10, 20, 25, 50])
        self.bin_s = self.bin_ms / 1000
        self.bins = TRIALS * self.pick([70, 110, 150])
        self.channels = self.pick([16, 21, 32, 48])
        self.position = 8 * self.smooth(2)
        self.velocity = np.gradient(self.position, self.bin_s, axis=0)
        tuning = self.rng.normal(0, 0.3, (2, self.channels))
        rates = self.pick([6, 20, 50]) * np.exp(self.velocity / self.velocity.std() @ tuning)
        self.counts = self.rng.poisson(rates * self.bin_s)
        self.answers = {"bin_ms": self.bin_ms, "behavior_hz": 1000 / self.bin_ms}
        self.suffix = self.pick([".npz", ".mat", ".mat", ".mat", ".h5", ".csv"])
        layouts = [self.matrix, self.matrix, self.rows]
        if self.suffix != ".csv":
            layouts += [self.block]
        if self.suffix == ".mat":
            layouts += [self.trains, self.sorted_units, self.trial_structs, self.trial_trains]
        self.layout = self.pick(layouts)
        arrays = list((self.layout() | self.distractions()).items())
        self.arrays = dict(arrays[i] for i in self.rng.permutation(len(arrays)))

    def smooth(self, columns):
        values = gaussian_filter1d(self.rng.normal(size=(self.bins, columns)), 8, axis=0)
        return values / values.std()

    def turned(self, values):
        return values.T if self.suffix != ".csv" and self.pick([0, 1]) else values

    def times(self, name, seconds, option):
        self.answers[option] = unit = self.pick(["s", "s", "s", "ms", "ms", *PER_SECOND])
        values = seconds * PER_SECOND[unit]
        if "hz" in unit:
            return {name: np.rint(values).astype(np.int64)}
        return {f"{name}_{unit}" if self.pick([0, 1]) else name: values}

    def movement(self):
        position, velocity = self.position, self.velocity
        self.moves = self.pick(["position", "velocity", "both", "both"])
        position_name = self.pick(["pos", "handPos", "cursor_position"])
        velocity_name = self.pick(["vel", "hand_vel", "cursorVelocity"])
        if self.moves != "both":
            return (
                {position_name: position} if self.moves == "position" else {velocity_name: velocity}
            )
        named = [
            {position_name: position, velocity_name: velocity},
            {"pos_cm": position, "vel_mm": 10 * velocity},
        ]
        if self.layout == self.trial_trains or self.suffix == ".csv":
            return self.pick(named)
        return self.pick(
            [*named, {"kin": np.c_[position, velocity]}, {"a": position, "b": velocity}]
        )

    def timed_movement(self):
        middles_s = (np.arange(self.bins) + 0.5) * self.bin_s
        moving = {name: self.turned(values) for name, values in self.movement().items()}
        return moving | self.times(self.pick(["t", "time"]), middles_s, "behavior_time_unit")

    def width(self):
        stated = [{"bin_s": self.bin_s}, {"bin_ms": self.bin_ms}, {"binSize": self.bin_s}]
        doubtful = [{"dt": self.bin_s}, {"dt": self.bin_s / 2}, {}]
        return {} if self.suffix == ".csv" else self.pick(2 * stated + doubtful)

    def binned(self):
        name, values = self.pick(
            [
                ("counts", self.counts),
                ("spikes", self.counts.astype("u1")),
                ("neural", self.counts * 1.0),
                ("firing_rates", self.counts / self.bin_s),
                ("firing_rates", self.counts * 1.0),
                ("spikes", self.counts / self.bin_s),
            ]
        )
        return ("ch" if self.suffix == ".csv" else name), values

    def matrix(self):
        name, values = self.binned()
        arrays = {n: self.turned(v) for n, v in ({name: values} | self.movement()).items()}
        self.answers["time_axis"] = int(len(arrays[name]) != self.bins)
        if self.suffix == ".csv" or self.pick([0, 1]):
            starts_s = self.pick([0, 700]) + np.arange(self.bins) * self.bin_s
            return arrays | self.times("time", starts_s, "time_unit")
        return arrays | self.width()

    def block(self):
        order = self.pick(list(itertools.permutations(range(3))))
        self.answers["axes"] = ",".join(("trials", "time", "channels")[axis] for axis in order)
        arrays = dict([self.binned()]) | self.movement()
        split = {name: np.array(np.split(values, TRIALS)) for name, values in arrays.items()}
        return {name: values.transpose(order) for name, values in split.items()} | self.width()

    def trial_structs(self):
        edges = np.arange(1, TRIALS) * self.bins // TRIALS + self.rng.integers(-9, 9, TRIALS - 1)
        axis = self.pick([0, 1])
        arrays = dict([self.binned()]) | self.movement()
        split = {name: np.split(values, edges) for name, values in arrays.items()}
        rows = [{n: np.moveaxis(v[i], 0, axis) for n, v in split.items()} for i in range(TRIALS)]
        return {"trial": structs(rows)} | self.width()

    def rows(self):
        trains = spike_trains(self.counts, self.bin_s)
        times = np.concatenate(trains)
        self.answers["first_channel"] = first = self.pick([0, 1])
        numbers = first + np.repeat(np.arange(self.channels), list(map(len, trains)))
        order = self.pick([np.argsort(times), slice(None), self.rng.permutation(len(times))])
        arrays = self.times("spike_times", times[order], "time_unit") | {"channel": numbers[order]}
        self.moves = "neither"
        return arrays if self.suffix == ".csv" else arrays | self.timed_movement()

    def in_cells(self, trains, *shape):
        ends = np.cumsum(list(map(len, trains)))[:-1]
        ((name, times),) = self.times("spikes", np.concatenate(trains), "time_unit").items()
        parts = [part if len(part) else np.zeros((0, 0)) for part in np.split(times, ends)]
        grid = cells(parts, *shape)
        turn = self.pick([0, 1])
        self.answers["axes"] = ",".join(self.answers.get("axes", [])[:: -1 if turn else 1])
        return {name: grid.T if turn else grid}

    def trains(self):
        self.counts[:, 3] = 0
        return self.in_cells(spike_trains(self.counts, self.bin_s)) | self.timed_movement()

    def sorted_units(self):
        self.answers["axes"] = ["channels", "units"]
        trains = []
        for times in spike_trains(self.counts, self.bin_s):
            units = self.rng.integers(0, self.pick([1, 2, 3]), len(times))
            trains += [times[units == unit] for unit in range(3)]
        return self.in_cells(trains, self.channels, 3) | self.timed_movement()

    def trial_trains(self):
        self.answers["axes"] = ["trials", "channels"]
        trials = np.split(self.counts, TRIALS)
        trains = [train for trial in trials for train in spike_trains(trial, self.bin_s)]
        middles_s = (np.arange(self.bins // TRIALS) + 0.5) * self.bin_s
        arrays = self.movement() | self.times("t", np.tile(middles_s, TRIALS), "behavior_time_unit")
        by_trial = {name: cells(np.split(values, TRIALS)) for name, values in arrays.items()}
        return self.in_cells(trains, TRIALS, self.channels) | by_trial

    def distractions(self):
        if self.layout == self.rows and self.suffix == ".csv":
            return {}
        extras = {
            "eye": self.smooth(2),
            "lick": (self.rng.random(self.bins) < 0.1) * 1.0,
            "pupil": self.smooth(1),
            "target": np.repeat(self.rng.integers(0, 8, TRIALS) * 45.0, self.bins // TRIALS),
        }
        if self.suffix != ".csv":
            extras |= {"lfp": 50 * self.smooth(self.channels), "fs": 30_000, "subject": "J"}
            extras |= {"reward_times": np.sort(self.rng.uniform(0, 20, 9)), "notes": np.zeros(0)}
        return {name: values for name, values in extras.items() if self.pick([0, 0, 1])}

    def save(self, path):
        if self.suffix == ".npz":
            np.savez(path, **self.arrays)
        elif self.suffix == ".mat":
            savemat(path, self.pick([self.arrays, {"data": self.arrays}]))
        elif self.suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.require_group(self.pick(["/", "day"])).update(self.arrays)
        else:
            header = [column for name in self.arrays for column in self.columns_of(name)]
            table = np.column_stack(list(self.arrays.values()))
            delimiter = self.pick(",;\t")
            np.savetxt(path, table, "%.12g", delimiter, header=delimiter.join(header), comments="")

    def columns_of(self, name):
        width = self.arrays[name].size // len(self.arrays[name])
        stem, _, unit = name.rpartition("_") if name[-3:] in ("_cm", "_mm") else (name, "", "")
        if width == 2:
            return [f"{stem}_{axis}_{unit}".rstrip("_") for axis in "xy"]
        return [name] if width == 1 else [f"{name}{n + 1}" for n in range(width)]

    def check(self, recording):
        bins = api.bin(recording, self.bin_ms)
        counts = bins.counts[bins.valid]
        rows = slice(len(counts))  # spike times do not show where the last bin ended
        assert recording.describe()["events"] == self.counts.sum()
        assert len(counts) > self.bins - 8
        np.testing.assert_array_equal(counts, self.counts[rows])
        wanted = {"position", "velocity"} if self.moves == "both" else {self.moves} - {"neither"}
        assert bins.signals.keys() & {"position", "velocity"} == wanted
        for name in wanted:
            found = bins.signals[name][bins.valid]
            known = np.isfinite(found).all(axis=1)
            assert known.mean() > 0.95
            np.testing.assert_allclose(found[known], getattr(self, name)[rows][known], atol=1e-3)


def outcome(seed, folder):
    lab = Lab(seed)
    lab.save(path := folder / f"day{lab.suffix}")
    try:
        lab.check(api.read(path))
    except api.InputError as error:
        words = shlex.split(str(error).partition("this command: ")[2])[3:-2]
        assert words, error
    else:
        return "right"
    options = {
        flag[2:].replace("-", "_"): v for flag, v in zip(words[::2], words[1::2], strict=True)
    }
    options |= {name: lab.answers[name] for name, value in options.items() if value.isupper()}
    lab.check(api.read(path, **options))
    return "right once answered"


@pytest.mark.parametrize("first_seed", [0, 60])
def test_an_import_is_right_or_asks_once_and_is_then_right(tmp_path, first_seed):
    outcomes = Counter(outcome(seed, tmp_path) for seed in range(first_seed, first_seed + 60))
    assert outcomes["right"] >= 40 and outcomes["right once answered"]
