"""What an imported network's outputs mean, and checking them against its source's."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spikeloop.core.errors import InputError, describe
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.baseline import Probe
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.lowering import Output
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.program import P_CLICK, POSITIONS, VELOCITIES
from ..formats.networks import Network
from ..options import NetworkOptions

# An import may differ from its source by this share of an output's spread, plus this of its size.
_SHARE_OF_SPREAD = 1e-3
_SHARE_OF_SIZE = 1e-4


class Roles(NamedTuple):
    """The numbers of the network's outputs that are each thing."""

    velocity: list[int]
    position: list[int]
    click: list[int]  # one, or none

    @property
    def dims(self) -> int:
        return len(self.velocity or self.position)


def roles_of(count: int, options: NetworkOptions) -> Roles:
    position = _numbers("--position-outputs", options.position_outputs or [])
    click = [] if options.click_output is None else [options.click_output]
    rest = [output for output in range(count) if output not in position + click]
    velocity = _numbers("--outputs", rest if options.outputs is None else options.outputs)
    roles = Roles(velocity, position, click)
    if not (0 < roles.dims <= MAX_DIMS and set(velocity + position + click) <= set(range(count))):
        raise InputError(
            f"the network has {count} outputs, counted from 0; name the 1 to {MAX_DIMS} that are "
            "the velocity, as in --outputs 0,1"
        )
    if position and len(position) != roles.dims:
        raise InputError(
            f"that is a position of {len(position)} outputs and a velocity of {len(velocity)}; "
            "name as many of each, with --position-outputs and --outputs, or give --outputs none"
        )
    return roles


def _numbers(flag: str, given: str | list[int]) -> list[int]:
    if not isinstance(given, str):
        return list(given)
    try:
        return [] if given.lower() == "none" else [int(each) for each in given.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {given!r}; give numbers from 0, as in 2,3") from None


class Outputs:
    """The outputs with their roles. Each but a click is y × `std` + `mean` of the network's y."""

    def __init__(self, network: Network, roles: Roles, mean: Floats, std: Floats) -> None:
        self._network = network
        self._roles = roles
        self._moving = roles.velocity + roles.position
        self._mean = mean[self._moving]
        self._std = std[self._moving]
        self._places = VELOCITIES[: len(roles.velocity)] + POSITIONS[: len(roles.position)]
        last = network.graph.layers_of(network.outputs[roles.click])
        self._is_logit = not any(layer.kind in (kinds.SIGMOID, kinds.SOFTMAX) for layer in last)

    def of_step(self, bin_s: float) -> list[Output]:
        """This adds any layers that they need to the graph."""
        graph = self._network.graph
        graph.starts_by = np.inf
        moving = self._network.outputs[self._moving]
        outputs = [*map(Output, self._places, moving, self._std, self._mean)]
        if not self._roles.velocity:  # then it is the position's change, from its second bin on
            before = graph.scale(graph.delayed(moving, np.ones_like(moving)), -1, 0)
            change = graph.combine(kinds.ADD, moving, before)
            outputs += map(Output, VELOCITIES, change, self._std / bin_s)
        if self._roles.click:
            click = self._network.outputs[self._roles.click]
            click = graph.function(kinds.SIGMOID, click) if self._is_logit else click
            outputs.append(Output(P_CLICK, click[0]))
        return outputs

    def check(self, model: Model, inputs: Floats, as_network_sees: Floats, name: str) -> None:
        """Refuse the model unless it gives what its source does. The inputs are bins × channels."""
        network = self._network
        rows = np.arange(network.checked_bins) % len(inputs)
        history = np.vstack([model.arrays["first_window"][1:], as_network_sees[rows]])
        try:
            with np.errstate(all="ignore"):
                answers = list(network.answers(history))
        except Exception as error:  # the lab's own code, or the evaluator on a damaged graph
            raise InputError(
                f"{name} cannot be checked, since {network.runtime} does not run it "
                f"({describe(error)}); export it again"
            ) from None
        places = self._places + [P_CLICK] * len(self._roles.click)
        starts = {answer.start for answer in answers}
        runs = {start: Probe(model, places).outputs(inputs[rows[start:]]) for start in starts}
        found = np.vstack(
            [runs[start][: stop - start][-len(expected) :] for start, stop, expected in answers]
        )
        given = np.vstack([answer.expected for answer in answers])
        click = given[:, self._roles.click]
        moving = given[:, self._moving] * self._std + self._mean
        expected = np.hstack([moving, expit(click) if self._is_logit else click])
        sizes = np.abs(expected).max(axis=0) + 0.01 * np.abs(expected).max()
        allowed = _SHARE_OF_SPREAD * expected.std(axis=0) + _SHARE_OF_SIZE * sizes
        errors = np.abs(found - expected)
        if not (errors <= allowed).all():
            raise InputError(
                f"{name} would not run as {network.runtime} runs it: they differ by "
                f"{errors.max():.2g} on outputs of up to {sizes.max():.2g}; pass --window if it "
                "takes a window of past bins, and start any loop over bins from zeros"
            )
