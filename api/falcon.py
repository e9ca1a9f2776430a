"""Taking part in the FALCON benchmark."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Annotated, Any, Literal

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.decoders.adaptation.choice import method_name
from spikeloop.protocol.names import OFF
from .arguments import AnyPath, checked, path_of
from .models import Model


@checked
def falcon_decoder(
    model: Model,
    task: Literal["h1", "m1", "m2"],
    *,
    adapt: str = OFF,
    calibration: Sequence[AnyPath] = (),
    batch_size: Annotated[int, Field(ge=1, le=64)] = 1,
) -> Any:
    """The model as a `falcon_challenge.interface.BCIDecoder`, to give to that evaluator.

    It runs the daemon's guard, step and output stage on each recording of a batch. `adapt` names
    the methods of docs/guides/adaptation.md, which here learn from the counts alone. Before a
    recording, they hear those of the `calibration` files that are of its day.

    >>> decoder = api.falcon_decoder(model, "m2", adapt="auto")  # doctest: +SKIP
    >>> FalconEvaluator(split="m2").evaluate(decoder, phase="minival")  # doctest: +SKIP

    Handwriting and birdsong are no movements, so they are refused:

    >>> api.falcon_decoder(model, "h2")
    Traceback (most recent call last):
    spikeloop.core.errors.InputError: task: Input should be 'h1', 'm1' or 'm2'; ...
    """
    if not find_spec("falcon_challenge"):
        raise InputError(
            "FALCON needs falcon-challenge; in spikeloop's checkout, run pip install '.[falcon]'"
        )
    from spikeloop.lab.analysis.falcon import FalconDecoder

    paths = [path_of(each) for each in calibration]
    return FalconDecoder(model._model, task, method_name(adapt), paths, batch_size)
