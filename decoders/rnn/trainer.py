"""The training loop: updates, snapshots and checkpoints."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from ..base import Arrays
from .batches import Batches
from .checkpoint import Checkpoint
from .networks import Weights, mean_squared_error, network_of
from .optimizers import make_optimizer
from .options import RnnOptions

_error = jax.jit(mean_squared_error, static_argnums=0)


class Trainee(NamedTuple):
    weights: Arrays  # the first ones, in its architecture's `shapes`
    outputs: slice  # its columns of the kinematics


class _Learner(NamedTuple):
    weights: Weights
    optimizer: Any
    best: Weights
    errors: Floats  # held out, at each snapshot; infinite for those still to come


class Trainer:
    """Trains independent networks of one kind side by side, on the same minibatches."""

    def __init__(
        self,
        kind: str,
        constants: Arrays,
        trainees: Mapping[str, Trainee],
        batches: Batches,
        options: RnnOptions,
    ) -> None:
        network = network_of(kind, constants)
        self._optimizer = make_optimizer(network, options)
        self._error = partial(_error, network)
        self._trainees, self._batches, self._held_out = trainees, batches, batches.held_out()
        steps, _, every = options.schedule()
        self._snapshots = [*range(0, steps, every), steps]
        self._learners = {}
        for name, trainee in trainees.items():
            weights, errors = _float32(trainee.weights), np.full(len(self._snapshots), np.inf)
            self._learners[name] = _Learner(
                weights, self._optimizer.start(weights), weights, errors
            )

    def run(self, checkpoint: Checkpoint | None, progress: Callable[[int, int], None]) -> Arrays:
        """Each network's best snapshot, and its held-out error at all of them.

        The weights are NETWORK.NAME, and `held_out_error.NETWORK` has a value for each of
        `snapshot_steps`. If nothing is held out from training, the last snapshot is kept.
        """
        if not (taken := self._resume(checkpoint) if checkpoint else 0):
            taken = 1
            self._take_snapshot(0)
        for index in range(taken, len(self._snapshots)):
            for step in range(*self._snapshots[index - 1 : index + 1]):
                self._update(step)
                progress(step + 1, self._snapshots[-1])
            self._take_snapshot(index)
            if checkpoint:
                checkpoint.save(jax.tree.leaves(self._learners))
        return self._result()

    def _resume(self, checkpoint: Checkpoint) -> int:
        leaves, tree = jax.tree.flatten(self._learners)
        if not (state := checkpoint.take_state(leaves)):
            return 0
        self._learners = jax.tree.unflatten(tree, state)
        taken = int(np.isfinite(next(iter(self._learners.values())).errors).sum())
        log.info("resuming", checkpoint=str(checkpoint.path), step=self._snapshots[taken - 1])
        return taken

    def _update(self, step: int) -> None:
        batch = self._batches.for_step(step)  # while JAX is still busy with the step before
        jax.block_until_ready(self._learners)  # type: ignore[no-untyped-call]
        for name, learner in self._learners.items():
            own = batch.for_outputs(self._trainees[name].outputs)
            weights, state = self._optimizer.update(learner.weights, learner.optimizer, own, step)
            self._learners[name] = learner._replace(weights=weights, optimizer=state)

    def _take_snapshot(self, index: int) -> None:
        for name, learner in self._learners.items():
            own = self._held_out.for_outputs(self._trainees[name].outputs)
            error = float(self._error(learner.weights, own))
            if not np.isfinite(error):
                raise InputError("training diverged; lower --learning-rate")
            if error < learner.errors.min() or self._batches.whole:
                self._learners[name] = learner._replace(best=learner.weights)
            learner.errors[index] = error

    def _result(self) -> Arrays:
        arrays: dict[str, Floats] = {"snapshot_steps": np.array(self._snapshots, np.float64)}
        for name, learner in self._learners.items():
            if learner.errors.argmin() == 0:
                log.warning("training never beat the first weights on held-out data", network=name)
            arrays[f"held_out_error.{name}"] = learner.errors
            arrays |= {
                f"{name}.{key}": np.asarray(a, np.float64) for key, a in learner.best.items()
            }
        return arrays


def _float32(arrays: Arrays) -> Weights:
    return {name: array.astype(np.float32) for name, array in arrays.items()}
