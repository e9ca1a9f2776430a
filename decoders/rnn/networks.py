"""The networks in JAX, for training. `mrnn.py`, `gru.py` and `deep_gru.py` have the equations.

Each maps a `Batch` to standardised kinematics, windows × bins × outputs. Its state is zero at the
start of a window, and again in each `fresh` bin. The weights have the `_shapes` of those modules.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .batches import Batch

Weights: TypeAlias = dict[str, Any]
Network: TypeAlias = Callable[[Weights, Batch], jax.Array]  # gives windows × bins × outputs


def mrnn(weights: Weights, batch: Batch, leak: Any) -> jax.Array:
    """Euler steps of τ dx/dt = -x + J_xf diag(J_fu u) J_fx tanh x + bias (Sussillo et al. 2016).

    `leak` is bin / τ.
    """

    def advance(state: jax.Array, gains: jax.Array) -> jax.Array:
        factors = gains * (jnp.tanh(state) @ j_fx)
        return jnp.asarray(state + leak * (factors @ j_xf + weights["bias"] - state))

    j_fx, j_xf = weights["j_fx"].T, weights["j_xf"].T
    states = _unroll(advance, _by_time(batch.inputs) @ weights["j_fu"].T, batch, len(j_fx))
    return _read_out(weights, jnp.tanh(states))


def gru(weights: Weights, batch: Batch) -> jax.Array:
    """The plain network of `gru.py` (Cho et al., 2014), with a linear readout of its state."""
    return _read_out(weights, _gru_states(weights, _by_time(batch.inputs), batch))


def deep_gru(weights: Weights, batch: Batch, rates: Any) -> jax.Array:
    """One member. `rates` has the step per bin of each running average."""

    def rectified(name: str, x: jax.Array) -> jax.Array:
        return jax.nn.relu(x @ weights[name].T + weights[f"{name}_bias"])

    def average(state: jax.Array, now: jax.Array) -> jax.Array:
        return jnp.asarray(state + each_rate * (jnp.tile(now, len(rates)) - state))

    embedded = rectified("embedding", _by_time(batch.inputs))
    each_rate = jnp.repeat(rates, embedded.shape[2])
    averages = _unroll(average, embedded, batch, len(each_rate)) / jnp.sqrt(each_rate)
    states = _gru_states(weights, jnp.concatenate([embedded, averages], axis=2), batch)
    return _read_out(weights, rectified("head", states))


def _gru_states(weights: Weights, inputs: jax.Array, batch: Batch) -> jax.Array:
    def advance(state: jax.Array, driven: list[jax.Array]) -> jax.Array:
        keep = jax.nn.sigmoid(driven[0] + state @ recurrent[0])
        reset = jax.nn.sigmoid(driven[1] + state @ recurrent[1])
        new = jnp.tanh(driven[2] + reset * (state @ recurrent[2]))
        return new + keep * (state - new)

    recurrent = jnp.split(weights["recurrent"].T, 3, axis=1)
    thirds = zip(jnp.split(weights["input"], 3), jnp.split(weights["bias"], 3), strict=True)
    driven = [inputs @ matrix.T + bias for matrix, bias in thirds]
    return _unroll(advance, driven, batch, len(recurrent[0]))


NETWORKS: dict[str, Callable[..., jax.Array]] = {"mrnn": mrnn, "gru": gru, "deep_gru": deep_gru}


def network_of(kind: str, constants: Mapping[str, Any]) -> Network:
    """The same object for the same constants, by which JAX knows what it has compiled."""
    return _bound(kind, *((name, tuple(array.tolist())) for name, array in constants.items()))


@cache
def _bound(kind: str, *constants: tuple[str, tuple[float, ...]]) -> Network:
    return partial(NETWORKS[kind], **{name: np.array(v, np.float32) for name, v in constants})


def residuals(network: Network, weights: Weights, batch: Batch) -> jax.Array:
    """Scaled so that their squares sum to the mean squared error over the scored bins.

    They are windows × bins × outputs, and zero in the other bins.
    """
    values = jnp.maximum(batch.scored.sum(), 1) * batch.targets.shape[-1]
    errors = jnp.where(batch.scored[..., None], network(weights, batch) - batch.targets, 0)
    return errors / jnp.sqrt(values)


def mean_squared_error(network: Network, weights: Weights, batch: Batch) -> jax.Array:
    """One number, over the scored bins and the outputs, in standardised kinematics."""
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
