"""The networks in JAX, for training. `mrnn.py` and `gru.py` have the equations."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from .batches import Batch

Weights: TypeAlias = dict[str, Any]
Network: TypeAlias = Callable[[Weights, Batch], jax.Array]  # gives windows × bins × outputs


def mrnn(weights: Weights, batch: Batch, leak: Any) -> jax.Array:
    def advance(state: jax.Array, gains: jax.Array) -> jax.Array:
        factors = gains * (jnp.tanh(state) @ j_fx)
        return jnp.asarray(state + leak * (factors @ j_xf + weights["bias"] - state))

    j_fx, j_xf = weights["j_fx"].T, weights["j_xf"].T
    states = _unroll(advance, _by_time(batch.inputs) @ weights["j_fu"].T, batch, len(j_fx))
    return _read_out(weights, jnp.tanh(states))


def gru(weights: Weights, batch: Batch) -> jax.Array:
    def advance(state: jax.Array, driven: list[jax.Array]) -> jax.Array:
        keep = jax.nn.sigmoid(driven[0] + state @ recurrent[0])
        reset = jax.nn.sigmoid(driven[1] + state @ recurrent[1])
        new = jnp.tanh(driven[2] + reset * (state @ recurrent[2]))
        return new + keep * (state - new)

    recurrent, inputs = jnp.split(weights["recurrent"].T, 3, axis=1), _by_time(batch.inputs)
    thirds = zip(jnp.split(weights["input"], 3), jnp.split(weights["bias"], 3), strict=True)
    driven = [inputs @ matrix.T + bias for matrix, bias in thirds]
    return _read_out(weights, _unroll(advance, driven, batch, len(recurrent[0])))


NETWORKS: dict[str, Callable[..., jax.Array]] = {"mrnn": mrnn, "gru": gru}


def residuals(network: Network, weights: Weights, batch: Batch) -> jax.Array:
    """Scaled so that their squares sum to the mean squared error over the scored bins."""
    values = jnp.maximum(batch.scored.sum(), 1) * batch.targets.shape[-1]
    errors = jnp.where(batch.scored[..., None], network(weights, batch) - batch.targets, 0)
    return errors / jnp.sqrt(values)


def mean_squared_error(network: Network, weights: Weights, batch: Batch) -> jax.Array:
    return jnp.sum(residuals(network, weights, batch) ** 2)


def _unroll(
    advance: Callable[[jax.Array, Any], jax.Array], driven: Any, batch: Batch, hidden: int
) -> jax.Array:
    def step(state: jax.Array, now: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
        state = advance(state * now[1][:, None], now[0])
        return state, state

    carries_on = 1 - _by_time(batch.fresh).astype(jnp.float32)
    return jax.lax.scan(step, jnp.zeros((len(batch.fresh), hidden)), (driven, carries_on))[1]


def _read_out(weights: Weights, rates: jax.Array) -> jax.Array:
    return _by_time(rates @ weights["readout"].T + weights["readout_bias"])


def _by_time(array: Any) -> jax.Array:
    """Swap windows and bins."""
    return jnp.swapaxes(array, 0, 1)
