"""The names of the adaptation methods. This imports no maths, so a config is checked quickly."""

import re
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.options import Table
from spikeloop.protocol.names import AUTO, METHODS, OFF

if TYPE_CHECKING:
    from ..pipeline.model import Model


def parse_methods(text: str) -> tuple[str, ...]:
    """Split a name such as `stabilize+bias` into its methods, in the order in which they run."""
    names = set(re.split(r"[+,\s]+", text.strip().lower()))
    if unknown := sorted(names - {OFF, AUTO, *METHODS}):
        remedy = suggest(unknown[0], [OFF, AUTO, *METHODS])
        raise InputError(f"there is no method of adaptation {unknown[0]!r}; {remedy}")
    if names & {OFF, AUTO} and len(names) > 1:
        raise InputError(f"{OFF} and {AUTO} stand alone; name one of them, or only methods")
    return (AUTO,) if AUTO in names else tuple(name for name in METHODS if name in names)


def method_name(text: str) -> str:
    return "+".join(parse_methods(text)) or OFF


def adapts(model: "Model", method: str) -> bool:
    """Whether `method` adapts this model. If it cannot adapt, only `auto` and `off` are allowed."""
    if not model.meta.knows_channels and method_name(method) not in (OFF, AUTO):
        raise InputError(
            "the model does not know its channels, so it cannot adapt; import it with --recording"
        )
    if model.meta.values and method_name(method) not in (OFF, AUTO):
        raise InputError(
            "a model of values cannot adapt, since a value that is held would look like drift; "
            "leave adaptation off"
        )
    if not model.follows_baseline and method_name(method) not in (OFF, AUTO):
        raise InputError(
            f"{model.meta.decoder} cannot adapt, since a long rest is normal for it and would look "
            "like drift; leave adaptation off"
        )
    return model.follows_baseline and method_name(method) != OFF


def _valid_name(text: str) -> str:
    try:
        return method_name(text)
    except InputError as error:
        raise ValueError(str(error)) from None


class AdaptSettings(Table):
    method: Annotated[str, AfterValidator(_valid_name)] = AUTO
    """`auto`, `off` for a fixed model, or the names of methods, joined with `+`."""
