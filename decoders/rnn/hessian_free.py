"""Hessian-free optimisation (Martens, 2010), with the settings of Sussillo et al. (2016).

Each update minimises the quadratic model  q(d) = g·d + ½ d·(G + λ I) d  by conjugate gradients.
G is the Gauss-Newton matrix, which is only ever multiplied by a vector and never formed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .batches import Batch
from .networks import Network, Weights, mean_squared_error, residuals

_FIRST_DAMPING, _MOST_ITERATIONS = 0.1, 50
_DAMPING_RANGE = 1e-6, 1e6
_KEEP_EVERY = 5  # iterations, as candidates for the update
_STALL_ITERATIONS, _STALL_SHARE = 10, 5e-3
_CARRIED_SHARE = 0.95  # of the last solution, to start the next from
# Curvature is measured on part of the minibatch, so the rest exposes a step that overfits it.
_CURVATURE_SHARE = 0.25
_STEP_LENGTHS = 1.0, 0.5, 0.25, 0.125

Product = Callable[[jax.Array], jax.Array]


class Memory(NamedTuple):
    damping: Any  # λ
    solution: Any  # the last d, over the flattened weights


class Candidates(NamedTuple):
    """Every few iterates of conjugate gradients. Rows from `found` on are unused."""

    steps: Any  # candidates × flattened weights
    values: Any  # of the quadratic model, at each
    found: Any


class HessianFree:
    def __init__(self, network: Network) -> None:
        self._propose = jax.jit(partial(_propose, network))
        self._error = jax.jit(partial(mean_squared_error, network))

    def start(self, weights: Weights) -> Memory:
        return Memory(np.float32(_FIRST_DAMPING), jnp.zeros_like(ravel_pytree(weights)[0]))

    def update(
        self, weights: Weights, state: Memory, batch: Batch, step: int
    ) -> tuple[Weights, Memory]:
        flat, unravel = ravel_pytree(weights)
        before, (steps, values, found) = jax.device_get(self._propose(weights, state, batch))

        def error(change: Any) -> float:
            return float(np.nan_to_num(self._error(unravel(flat + change), batch), nan=np.inf))

        # Late iterates trust the model furthest, so go back while that helps.
        best, after = found - 1, error(steps[found - 1])
        while best > 0 and (earlier := error(steps[best - 1])) <= after:
            best, after = best - 1, earlier
        kept_promise = (after - float(before)) / min(float(values[best]), -1e-30)
        damping = _adapt(float(state.damping), kept_promise)
        for length in _STEP_LENGTHS:
            if (after if length == 1 else error(length * steps[best])) < before:
                return unravel(flat + length * steps[best]), Memory(damping, steps[best])
        return weights, Memory(damping, jnp.zeros_like(flat))


def curvature_product(network: Network, weights: Weights, batch: Batch) -> Product:
    """v → 2 Jᵀ J v, where J is the Jacobian of the residuals in the flattened weights."""
    flat, unravel = ravel_pytree(weights)
    _, forward = jax.linearize(lambda flat: residuals(network, unravel(flat), batch), flat)
    backward = jax.linear_transpose(forward, flat)
    return lambda vector: 2 * backward(forward(vector))[0]


def conjugate_gradients(product: Product, gradient: jax.Array, start: jax.Array) -> Candidates:
    """Minimise g·x + ½ x·A x, until the last few iterations have added little.

    `product` is x → A x. g and `start`, the first x, are vectors over the flattened weights.
    """

    def unfinished(carry: tuple[Any, ...]) -> Any:
        done, _, residual, _, values, _ = carry
        now, earlier = values[done - 1], values[done - 1 - _STALL_ITERATIONS]
        stalled = (done > _STALL_ITERATIONS) & (now < 0) & (now - earlier > _STALL_SHARE * now)
        return (done == 0) | (done < _MOST_ITERATIONS) & ~stalled & (residual @ residual > 1e-20)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        done, x, residual, direction, values, kept = carry
        curved, size = product(direction), residual @ residual
        length = size / jnp.maximum(direction @ curved, 1e-30)
        x, residual = x + length * direction, residual - length * curved
        direction = residual + residual @ residual / jnp.maximum(size, 1e-30) * direction
        values = values.at[done].set(x @ (gradient - residual) / 2)
        return done + 1, x, residual, direction, values, kept.at[done // _KEEP_EVERY].set(x)

    residual, slots = -gradient - product(start), _MOST_ITERATIONS // _KEEP_EVERY
    first = (
        0,
        start,
        residual,
        residual,
        jnp.zeros(_MOST_ITERATIONS),
        jnp.zeros((slots, len(start))),
    )
    done, *_, values, kept = jax.lax.while_loop(unfinished, iterate, first)
    iterations = jnp.minimum(_KEEP_EVERY * jnp.arange(1, slots + 1), done)
    return Candidates(kept, values[iterations - 1], (done - 1) // _KEEP_EVERY + 1)


def _propose(
    network: Network, weights: Weights, state: Memory, batch: Batch
) -> tuple[jax.Array, Candidates]:
    error, gradient = jax.value_and_grad(mean_squared_error, 1)(network, weights, batch)
    windows = max(round(_CURVATURE_SHARE * len(batch.inputs)), 1)
    curve = curvature_product(network, weights, Batch(*(part[:windows] for part in batch)))
    return error, conjugate_gradients(
        lambda vector: curve(vector) + state.damping * vector,
        ravel_pytree(gradient)[0],
        _CARRIED_SHARE * state.solution,
    )


def _adapt(damping: float, kept_promise: float) -> np.float32:
    """Levenberg and Marquardt's rule, on the share of the predicted gain that came true."""
    factor = 2 / 3 if kept_promise > 0.75 else 1.0 if kept_promise >= 0.25 else 3 / 2
    return np.float32(np.clip(damping * factor, *_DAMPING_RANGE))
