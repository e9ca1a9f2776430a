"""Trying a model on the rates that it was trained on, before anything depends on it."""

import signal
import subprocess
import sys

import numpy as np

from spikeloop.core.errors import InputError, describe
from spikeloop.core.limits import MAX_DIMS
from .inputs import refit
from .kernels import is_sound, run_step
from .model import Model, read_model
from .output_layout import OUT_SIZE, POSITIONS, VELOCITIES

_BINS = 1000
_ABSURD = 50  # times the fastest movement in training
_REFUSED = 2  # the exit code of a trial's process


def smoke_test(model: Model) -> None:
    """Refuse a model that runs away on ordinary input, or blends in a position it never gives."""
    meta = model.meta
    program = model.program()
    out = np.zeros(OUT_SIZE)
    rates = np.clip(model.arrays["mean_counts"], 0, 1e4)
    cursor = np.zeros(MAX_DIMS)
    cursor[: meta.dims], random = meta.center, np.random.default_rng(0)
    for _ in range(_BINS):
        run_step(program.addresses, random.poisson(rates).astype(np.float64), cursor, out)
        speed = np.abs(out[VELOCITIES]).max()
        if not is_sound(out) or speed > _ABSURD * meta.peak_speed:
            raise InputError("the model's output runs away on ordinary input; fit it again")
    if meta.blend < 1 and not out[POSITIONS].any():
        raise InputError(
            f"the step of {meta.decoder} gives no position to blend in; fix `blend` at 1"
        )


def check_plugin_model(model: Model) -> None:
    """`smoke_test` for a plugin's new model, with its author's mistakes named."""
    name = model.meta.decoder
    try:
        model.program()
    except KeyError as error:
        raise InputError(
            f"the `build` of {name} wants an array {error}, but the model has "
            f"{', '.join(model.arrays)}; make its `fit` and `build` agree"
        ) from None
    except ValueError as error:
        raise InputError(
            f"{name} cannot build what it fitted ({error}); make its `fit` and `build` agree"
        ) from None
    try:
        refit(model, np.zeros(1, np.int64))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the `without` of {name} failed ({describe(error)}); make it return None, or arrays "
            "that `build` takes with the same memory"
        ) from None
    # A step checks no bounds, so it gets a process that it may crash.
    command = [sys.executable, "-m", __name__]
    trial = subprocess.run(command, input=model.file, stdout=subprocess.PIPE, check=False)
    if trial.returncode == _REFUSED:
        raise InputError(trial.stdout.decode().splitlines()[-1])
    if trial.returncode:
        ending = signal.strsignal(-trial.returncode) if trial.returncode < 0 else "see above"
        raise InputError(
            f"the step of {name} crashed ({ending}); check that it stays within the arrays that "
            "`build` gives it"
        )


if __name__ == "__main__":
    try:
        smoke_test(read_model(sys.stdin.buffer.read(), "the model"))
    except InputError as error:
        print(f"\n{error}")
        sys.exit(_REFUSED)
