"""Trying a plugin's model as soon as it is fitted, so that its faults never reach a daemon."""

import signal
import subprocess
import sys

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.decoders.pipeline.program import OUT_SIZE, POSITION, VELOCITY, run_step

_STEPS = 200


def check_plugin_model(model: Model) -> None:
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
    # A step checks no bounds, so it gets a process that it may crash.
    command = [sys.executable, "-m", __name__]
    trial = subprocess.run(command, input=model.file, stdout=subprocess.PIPE, check=False)
    if trial.returncode:
        ending = signal.strsignal(-trial.returncode) if trial.returncode < 0 else "see above"
        raise InputError(
            f"the step of {name} crashed ({ending}); check that it stays within the arrays that "
            "`build` gives it"
        )
    if model.meta.blend < 1 and not trial.stdout.endswith(b"True\n"):
        raise InputError(f"the step of {name} gives no position to blend in; fix `blend` at 1")


def _gives_position(model: Model) -> bool:
    program, out = model.program(), np.zeros(OUT_SIZE)
    random, usual = np.random.default_rng(0), model.arrays["mean_counts"]
    for counts in random.poisson(usual, (_STEPS, len(usual))).astype(np.float64):
        run_step(program.addresses, counts, np.zeros(MAX_DIMS), out)
    return bool(out[POSITION:VELOCITY].any())


if __name__ == "__main__":
    print(_gives_position(read_model(sys.stdin.buffer.read(), "the model")))
