"""A model as a decoder of the FALCON benchmark (Karpowicz et al. 2024), and its score there."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from falcon_challenge.config import FalconConfig, FalconTask
from falcon_challenge.interface import BCIDecoder
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import open_input
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder
from spikeloop.decoders.adaptation.settings import adapts
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import OfflineDecoder

BIN_NS = 20 * MS


class _Run:
    """The decoding of one recording, from FALCON's bins, whatever the model's own."""

    def __init__(self, model: Model, adapt: str) -> None:
        self._bin_ns = model.meta.bin_ns
        self._dims = model.meta.dims
        self._adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, adapt)
        self._counts = np.zeros(model.meta.channels)
        self._filled_ns = 0
        self._velocity = np.zeros(self._dims)

    def step(self, counts: NDArray[Any]) -> Floats:
        """Decode 20 ms, and return the latest output. Counts are split evenly over model bins."""
        closed = []
        left_ns = BIN_NS
        while left_ns:
            taken_ns = min(left_ns, self._bin_ns - self._filled_ns)
            self._counts = self._counts + counts * (taken_ns / BIN_NS)
            self._filled_ns += taken_ns
            left_ns -= taken_ns
            if self._filled_ns == self._bin_ns:
                closed.append(self._counts)
                self._counts = np.zeros(len(counts))
                self._filled_ns = 0
        if closed:
            bins = BinBatch.unprompted(np.array(closed), np.ones(len(closed), bool), self._dims)
            self._velocity = self._adapting.steps(bins).velocity[-1]
        return self._velocity

    def learned(self) -> Model:
        model = self._adapting.model()
        assert model
        return model


class FalconDecoder(BCIDecoder):  # type: ignore[misc]
    """A FALCON decoder. Each recording starts afresh, adapted to its day's `calibration`."""

    def __init__(
        self, model: Model, task: str, adapt: str, calibration: Sequence[Path], batch_size: int
    ) -> None:
        super().__init__(config := FalconConfig(FalconTask[task]), batch_size)
        model.check_output()
        model = model.offline
        meta = model.meta
        if model.takes_power or (meta.channels, meta.dims) != (config.n_channels, config.out_dim):
            raise InputError(
                f"FALCON's {task} decodes {config.out_dim} outputs from the crossings of "
                f"{config.n_channels} channels, but the model has {meta.dims} from {meta.features} "
                f"of {meta.electrodes}; fit one on that task's calibration files"
            )
        if not adapts(model, adapt) and calibration:
            raise InputError("only adaptation uses the calibration files; add --adapt auto")
        if meta.bin_ns != BIN_NS:
            log.warning("FALCON's bins are resampled; a model of --bin-ms 20 will do better")
        self._model = model
        self._adapt = adapt
        self._runs = list[_Run]()
        self._by_day: dict[str, Model] = {}
        for path in sorted(calibration):
            self._calibrate(path)
        self.reset([""] * batch_size)

    def reset(self, dataset_tags: Sequence[Path | str] = ("",)) -> None:
        days = (self._day_of(tag) if self._by_day and tag else "" for tag in dataset_tags)
        self._runs = [_Run(self._by_day.get(day, self._model), self._adapt) for day in days]

    def predict(self, neural_observations: NDArray[Any]) -> Floats:
        """Decode one bin of 20 ms, from recordings × channels of counts to recordings × outputs."""
        counts = np.asarray(neural_observations)
        config = self._task_config
        if counts.shape[1:] != (config.n_channels,):
            raise InputError(
                f"the counts have the shape {counts.shape}; give recordings × {config.n_channels}"
            )
        outputs = np.zeros((len(counts), config.out_dim))  # rows beyond the recordings are padding
        for output, run, row in zip(outputs, self._runs, counts, strict=False):
            output[:] = run.step(row)
        return outputs

    def on_done(self, dones: NDArray[Any]) -> None:
        """Do nothing at a trial's end, since the movement tasks are continuous."""

    def _calibrate(self, path: Path) -> None:
        from falcon_challenge.dataloaders import load_nwb

        open_input(path).close()
        with _layout_errors(f"{path} is"):
            counts = load_nwb(path, self._task_config.task)[0]
            day = self._day_of(path)
            run = _Run(self._by_day.get(day, self._model), self._adapt)
            for row in counts:
                run.step(row)
        self._by_day[day] = run.learned()

    def _day_of(self, tag: Path | str) -> str:
        from falcon_challenge.evaluator import reduce_key

        is_file = str(tag).endswith(".nwb")  # the interface also allows the hash itself
        return str(reduce_key(self._task_config.hash_dataset(Path(tag)) if is_file else tag))


def score(decoder: FalconDecoder, task: str, paths: Sequence[Path]) -> dict[str, Any]:
    """Score by the benchmark's own loop and metric, without the pickles of its `evaluate`."""
    from falcon_challenge.evaluator import FalconEvaluator, reduce_key

    for path in paths:
        open_input(path).close()
    evaluator = FalconEvaluator(split=task, dataloader_workers=0)
    with _layout_errors("a file is"), contextlib.redirect_stderr(io.StringIO()):
        *arrays, computing_s, lasting_s = evaluator.predict_files(decoder, list(paths))
    by_day = {}
    for day in sorted({reduce_key(name) for name in arrays[0]}):
        decoded, true, mask = (
            np.concatenate([each[name] for name in each if reduce_key(name) == day])
            for each in arrays
        )
        with _layout_errors(f"the day {day} is"):
            lengths = {day: [len(mask)]}
            metrics = evaluator.compute_metrics_regression(decoded, true[mask], mask, lengths)
        by_day[day] = float(metrics["R2 Mean"])
    return {
        "task": task,
        "r2_mean": float(np.mean([*by_day.values()])),
        "r2_std": float(np.std([*by_day.values()])),
        "r2_by_day": by_day,
        "normalized_latency": float(sum(computing_s) / sum(lasting_s)),
        "bins": round(sum(lasting_s) * SECOND / BIN_NS),
    }


@contextlib.contextmanager
def _layout_errors(subject: str) -> Iterator[None]:
    """Turn any failure of FALCON's code into an InputError about `subject`."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # FALCON's loader prints
            yield
    except InputError:
        raise
    except Exception as error:  # FALCON checks nothing, so any kind is possible
        raise InputError(
            f"{subject} not as FALCON's evaluator expects ({describe(error)}); check --task, and "
            "keep the files' own names"
        ) from None
