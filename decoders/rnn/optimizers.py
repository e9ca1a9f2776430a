"""The two ways of improving a network's weights, behind one interface."""

from functools import partial
from typing import Any, Protocol

import jax
import optax

from .batches import Batch
from .hessian_free import HessianFree
from .networks import Network, Weights, mean_squared_error
from .options import RnnOptions

_RISING_SHARE = 0.05  # of the steps, before the learning rate starts to fall
_LONGEST_GRADIENT = 1.0


class Optimizer(Protocol):
    def start(self, weights: Weights) -> Any:
        """The optimiser's first state: a tree of arrays whose shapes never change."""

    def update(self, weights: Weights, state: Any, batch: Batch) -> tuple[Weights, Any]: ...


class AdamW:
    def __init__(self, network: Network, options: RnnOptions) -> None:
        steps = options.schedule().steps
        rate = optax.warmup_cosine_decay_schedule(
            0.1 * options.learning_rate, options.learning_rate, int(_RISING_SHARE * steps), steps
        )
        matrices = partial(jax.tree.map, lambda array: array.ndim == 2)
        self._rule = optax.chain(
            optax.clip_by_global_norm(_LONGEST_GRADIENT),
            optax.adamw(rate, weight_decay=options.weight_decay, mask=matrices),
        )
        self._network, self._compiled = network, jax.jit(self._update)

    def start(self, weights: Weights) -> Any:
        return self._rule.init(weights)

    def update(self, weights: Weights, state: Any, batch: Batch) -> tuple[Weights, Any]:
        weights, state = self._compiled(weights, state, batch)
        return weights, state

    def _update(self, weights: Weights, state: Any, batch: Batch) -> tuple[Weights, Any]:
        gradient = jax.grad(mean_squared_error, 1)(self._network, weights, batch)
        change, state = self._rule.update(gradient, state, weights)
        return optax.apply_updates(weights, change), state


def make_optimizer(network: Network, options: RnnOptions) -> Optimizer:
    return AdamW(network, options) if options.optimizer == "adamw" else HessianFree(network)
