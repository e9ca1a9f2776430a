"""A model that clicks, and a six-dimensional recording with clicks."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from spikeloop import api
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.simulation.options import TaskRules
from . import fit_for_control, fitted_once

NAMES = ["x", "y", "z", "roll", "pitch", "<grip>"]
SCALES = np.array([100, 100, 100, 1, 1, 0.01])  # as if in mm, radians and m


@fitted_once
def clicking_model(channels=192):
    """Of the simulator's default array."""
    block = Simulation(Setup("center-out", 100, channels, rules=TaskRules("click")))
    return fit_for_control("fit-kf", [block], click=True)


def arm_arrays(bins=4000, scales=SCALES, lag=0):
    """In 20 ms bins. A 300 ms press comes every 2 s, and shows in the counts `lag` bins later."""
    random, dims = np.random.default_rng(3), len(scales)
    position = gaussian_filter1d(random.normal(size=(bins, dims)), 15, axis=0)
    velocity = np.gradient(position, 0.02, axis=0)
    click = (np.arange(bins) % 100 >= 85).astype(float)
    drive = np.column_stack([velocity / velocity.std(axis=0), 3 * np.roll(click, lag)])
    rates = 3 + drive @ random.normal(0, 1.2 / np.sqrt(dims), (dims + 1, 64))
    return {
        "counts": random.poisson(rates.clip(0.05)),
        "bin_s": 0.02,
        "position": position * scales,
        "velocity": velocity * scales,
        "click": click,
    }


def arm_config(directory):
    """A daemon that hears a six-dimensional recording, with a click every two seconds."""
    np.savez(directory / "arm.npz", **arm_arrays(), dim_names=NAMES)
    api.fit("kalman", directory / "arm.npz", click=True).save(directory / "arm.model")
    return (
        'model = "arm.model"\nautostart = true\n[[source]]\ndriver = "replay"\npath = "arm.npz"\n'
    )
