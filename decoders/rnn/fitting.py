"""From days of recordings to a recurrent decoder's arrays."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.progress import Progress
from ..base import Arrays, arrays_under
from ..data import Binned
from ..network.product import to_bfloat16
from ..pipeline.model import Model, load_model
from .architecture import Architecture, first_weights
from .batches import Batches
from .checkpoint import Checkpoint
from .corpus import Corpus, open_corpus
from .options import RnnOptions

_SEEDS_APART = 1 << 32


def fit_days(
    architecture: Architecture,
    days: Iterable[Binned],
    options: RnnOptions,
    progress: Progress,
    checkpoint: Path | None,
) -> Arrays:
    """In one run of training.

    The arrays are those of `Corpus.scales`, the architecture's constants, and those of
    `Trainer.run`, with each weight as NETWORK.NAME in the architecture's `shapes`.
    """
    earlier = load_model(options.init).for_purpose(options.purpose) if options.init else None
    with open_training(architecture, days, options, earlier, progress, checkpoint) as training:
        return training.run(options, earlier.arrays if earlier else None)


class Training:
    """Runs of training on one corpus. Those that a checkpoint has finished are not repeated."""

    def __init__(
        self,
        architecture: Architecture,
        corpus: Corpus,
        progress: Progress,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.corpus, self._architecture, self._runs = corpus, architecture, 0
        self._progress, self._checkpoint = progress, checkpoint

    def run(self, options: RnnOptions, start: Arrays | None = None, whole: bool = False) -> Arrays:
        """Each has a seed of its own. With `whole`, nothing is held out and the end is kept."""
        run, self._runs, checkpoint = self._runs, self._runs + 1, self._checkpoint
        if checkpoint and run < len(checkpoint.finished):
            return checkpoint.finished[run]
        options = options.model_copy(update={"seed": options.seed + run * _SEEDS_APART})
        stage = f"training network {run + 1}" if run else "training"
        arrays = self._train(options, start, whole, partial(self._progress, stage))
        if checkpoint:
            checkpoint.finished.append(arrays)
        return arrays

    def _train(
        self,
        options: RnnOptions,
        start: Arrays | None,
        whole: bool,
        progress: Callable[[int, int], None],
    ) -> Arrays:
        from .trainer import Trainee, Trainer

        architecture, corpus = self._architecture, self.corpus
        arrays = _cold_start(architecture, corpus, options)
        arrays = _warm_start(arrays, start) if start else arrays
        trainees = {
            name: Trainee(arrays_under(arrays, name), outputs)
            for name, outputs in architecture.outputs(corpus.dims).items()
            if arrays["output_scale"][outputs].any()  # a recording may have no position
        }
        constants = {name: arrays[name] for name in architecture.constants(options, 1.0)}
        batches = Batches(corpus, arrays, options, whole)
        trainer = Trainer(architecture.network, constants, trainees, batches, options)
        arrays = {**arrays, **trainer.run(self._checkpoint, progress)}
        large = (name for name, a in arrays.items() if a.ndim == 2 and "readout" not in name)
        return arrays | {name: to_bfloat16(arrays[name]) for name in large}


@contextmanager
def open_training(
    architecture: Architecture,
    days: Iterable[Binned],
    options: RnnOptions,
    earlier: Model | None,
    progress: Progress,
    checkpoint: Path | None,
) -> Iterator[Training]:
    require_extra("rnn", f"training {architecture.name}", "jax", "optax")
    with open_corpus(days, options.warmup_s) as corpus:
        if earlier:
            _check_init(earlier, architecture, corpus, options)
        asked = options.model_dump(), sorted(options.model_fields_set), earlier and earlier.id
        course = architecture.network, asked, corpus.fingerprint, corpus.bin_ns
        fingerprint = hashlib.sha256(repr(course).encode()).hexdigest()
        saved = Checkpoint(checkpoint, fingerprint) if checkpoint else None
        yield Training(architecture, corpus, progress, saved)


def _cold_start(architecture: Architecture, corpus: Corpus, options: RnnOptions) -> Arrays:
    rng = np.random.default_rng([options.seed, 0])
    arrays = {
        **corpus.scales(architecture.noise_floors),
        **architecture.constants(options, corpus.bin_ns / SECOND),
    }
    if not arrays["output_scale"][corpus.dims :].any():
        raise InputError("the velocity never changes after the warm-up; lower --warmup-s")
    arrays["output_scale"][: corpus.dims] /= architecture.position_weight**0.5
    if options.blend == 1:  # the cursor ignores the decoded position, so none is learned
        arrays["output_scale"][: corpus.dims] = 0
    for network, outputs in architecture.outputs(corpus.dims).items():
        shapes = architecture.shapes(options, corpus.channels, outputs.stop - outputs.start)
        arrays |= {f"{network}.{name}": a for name, a in first_weights(shapes, rng).items()}
    return arrays


def _warm_start(cold: Arrays, earlier: Arrays) -> Arrays:
    """The earlier weights and scales. Only what never varied then takes today's scale."""
    arrays = {name: earlier[name] for name in cold}
    for scale, mean in (("input_gain", "input_mean"), ("output_scale", "output_mean")):
        for name in (scale, mean):
            arrays[name] = np.where(earlier[scale] > 0, earlier[name], cold[name])
    return arrays


def _check_init(
    earlier: Model, architecture: Architecture, corpus: Corpus, options: RnnOptions
) -> None:
    earlier.check_like(corpus.channels, corpus.features, options.init)
    found = earlier.meta.decoder, earlier.meta.bin_ns / MS, earlier.meta.dims
    needed = architecture.name, corpus.bin_ns / MS, corpus.dims
    if found != needed:
        kind = "{} at {:g} ms in {} dimensions"
        raise InputError(
            f"{options.init} is {kind.format(*found)}; "
            f"give --init a model of {kind.format(*needed)}"
        )
