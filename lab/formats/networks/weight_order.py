"""Working out the order of a `state_dict`'s layers, where their sizes and names leave one."""

import itertools
import re
import shlex
from collections.abc import Iterator

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from .hints import NetworkHints
from .weight_layers import Layer, Linear, Prelu, Recurrent, Scaling

_MEANS, _DEVIATIONS = {"mean", "means", "mu"}, {"std", "stds", "sd", "stdev", "sigma"}
_OF_OUTPUT = {"out", "output", "outputs", "y", "target", "vel", "velocity", "kin", "label"}
_MOST_LAYERS = 12  # to try in every order
_NONE = "none"


def guess_order(
    layers: dict[str, Layer], loose: dict[str, Floats], hints: NetworkHints
) -> list[str]:
    """As `--layers` would have it. An activation leaves no weights, so none is ever guessed."""
    before, after = _scalings(loose)
    names = sorted(layers, key=_naturally)
    sized = {name: layer for name, layer in layers.items() if not isinstance(layer, Prelu)}
    is_searched = len(names) <= _MOST_LAYERS and len(sized) == len(layers)
    chains = _chains([], names, sized) if is_searched else iter([names])
    orders = list(itertools.islice(chains, 2))
    order = orders[0] if orders else names
    # A batch norm may come before or after its layer's activation, and a PReLU anywhere.
    inner = [name for name in order[1:] if isinstance(layers[name], Scaling)]
    inner += [name for name in order if name not in sized]
    hidden = [name for name in order[:-1] if isinstance(layers[name], Linear)]
    activation = [] if (hints.activation or "").lower() == _NONE else [hints.activation or "relu"]
    activation = activation if len(sized) == len(layers) else []
    words = [word for name in order for word in [name, *activation * (name in hidden)]]
    example = f"--layers={shlex.quote(','.join(before + words + after))}"
    if layers and (len(orders) != 1 or inner):
        raise InputError(f"the order of its layers is not clear; give it, as in {example}")
    if hidden and not hints.activation:
        raise InputError(
            f"it does not say what follows the layer {hidden[0]!r}; pass --activation, such as "
            f"relu, tanh or {_NONE}, or the whole order, as in {example}"
        )
    if hints.activation and activation and not hidden:
        raise InputError(
            f"--activation follows hidden linear layers, and it has none; place it in {example}"
        )
    return before + words + after


def _scalings(loose: dict[str, Floats]) -> tuple[list[str], list[str]]:
    """(x - mean) / std before the layers, and y × std + mean after them."""
    steps: dict[tuple[bool, bool], str] = {}
    for name in loose:
        parts = set(re.split(r"[._\d]+", name.lower()))
        role = bool(parts & _OF_OUTPUT), bool(parts & _MEANS)
        if bool(parts & _MEANS) == bool(parts & _DEVIATIONS) or role in steps:
            raise InputError(
                f"it is not clear what {name!r} is for; list the layers in order with --layers, "
                f"where -{name}, /{name}, *{name} or +{name} scales by it"
            )
        steps[role] = name

    def words(*signs: tuple[str, bool, bool]) -> list[str]:
        return [
            sign + steps[output, mean] for sign, output, mean in signs if (output, mean) in steps
        ]

    return words(("-", False, True), ("/", False, False)), words(
        ("*", True, False), ("+", True, True)
    )


def _chains(
    order: list[str], rest: list[str], layers: dict[str, Linear | Recurrent | Scaling]
) -> Iterator[list[str]]:
    """Each order in which the sizes meet, and names that differ only in a number rise."""
    if not rest:
        yield order
    for index, name in enumerate(rest):
        is_first_of_its_name = _stem(name) not in map(_stem, rest[:index])
        if is_first_of_its_name and (not order or layers[order[-1]].outputs == layers[name].inputs):
            yield from _chains([*order, name], rest[:index] + rest[index + 1 :], layers)


def _stem(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _naturally(name: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(9), name)
