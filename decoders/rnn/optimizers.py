"""The two ways of improving a network's weights, behind one interface."""

from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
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

    def update(
        self, weights: Weights, state: Any, batch: Batch, step: int
    ) -> tuple[Weights, Any]: ...


class AdamW:
    def __init__(self, network: Network, options: RnnOptions) -> None:
        steps, peak = options.schedule().steps, options.learning_rate
        rate = optax.warmup_cosine_decay_schedule(
            0.1 * peak, peak, int(_RISING_SHARE * steps), steps
        )
        self._rates = np.asarray(rate(np.arange(steps)), np.float32)
        self._network, self._decay = network, np.float32(options.weight_decay)

    def start(self, weights: Weights) -> Any:
        return _rule(0.0, 0.0).init(weights)

    def update(self, weights: Weights, state: Any, batch: Batch, step: int) -> tuple[Weights, Any]:
        weights, state = _update(
            self._network, weights, state, batch, self._rates[step], self._decay
        )
        return weights, state


def _rule(rate: Any, decay: Any) -> Any:
    matrices = partial(jax.tree.map, lambda array: array.ndim == 2)
    return optax.chain(
        optax.clip_by_global_norm(_LONGEST_GRADIENT),
        optax.adamw(rate, weight_decay=decay, mask=matrices),
    )


@partial(jax.jit, static_argnums=0)
def _update(
    network: Network, weights: Weights, state: Any, batch: Batch, rate: Any, decay: Any
) -> tuple[Weights, Any]:
    """The settings are arguments, so that all the runs of a fit share one compilation."""
    gradient = jax.grad(mean_squared_error, 1)(network, weights, batch)
    change, state = _rule(rate, decay).update(gradient, state, weights)
    return optax.apply_updates(weights, change), state


def make_optimizer(network: Network, options: RnnOptions) -> Optimizer:
    return AdamW(network, options) if options.optimizer == "adamw" else HessianFree(network)
