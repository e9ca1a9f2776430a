"""spikeloop for notebooks and scripts: read, fit, evaluate, decode, step and simulate.

>>> from spikeloop import api
>>> reaches = api.simulate("center-out", channels=96, trials=60).recording
>>> model = api.fit("kalman", reaches, split=0.8)
>>> api.evaluate(model, reaches, split=0.8).velocity_r2 > 0.3
True

Only warnings are printed. Bad input raises `InputError`, worded as the commands word it, so a
message that names `--bin-ms` means the keyword `bin_ms`. See docs/guides/python.md.
"""

from spikeloop.core.errors import InputError
from .fitting import Tuned, cross_validate, fit, import_model, linear_model, tune
from .models import Command, Decoded, Model, Stepper, load_model
from .recordings import Bins, Recording, bin, read
from .scoring import CrossValidation, Evaluation, Simulated, evaluate, falcon_decoder, simulate

__all__ = [
    "Bins",
    "Command",
    "CrossValidation",
    "Decoded",
    "Evaluation",
    "InputError",
    "Model",
    "Recording",
    "Simulated",
    "Stepper",
    "Tuned",
    "bin",
    "cross_validate",
    "evaluate",
    "falcon_decoder",
    "fit",
    "import_model",
    "linear_model",
    "load_model",
    "read",
    "simulate",
    "tune",
]
