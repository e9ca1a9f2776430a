"""All that the daemon does for raw sources away from the loop. Without one, it does nothing."""

from concurrent.futures import Future
from contextlib import ExitStack, suppress

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model
from spikeloop.drivers.replay import Replay
from spikeloop.protocol.status import FrontEndStatus, RawStatus
from spikeloop.protocol.thresholds import AllThresholds, mismatch
from ..realtime.sources import Sources
from ..recording.recorder import Recorder
from ..recording.voltage import RawRecorder, Tap
from .background import Background
from .thresholding import Thresholding


class FrontEnds:
    def __init__(self, sources: Sources, cleanup: ExitStack) -> None:
        self._sources = sources
        self._thresholding: Thresholding | None = None
        self._raw: RawRecorder | None = None
        self._compared: tuple[Model | None, AllThresholds] = None, ()
        self.mismatch: str | None = None
        if sources.raw:
            self._tap, worker = Tap(sources.raw), Background("thresholds")
            cleanup.callback(worker.close)
            cleanup.callback(self.close)
            self._thresholding = Thresholding(sources.raw, self._tap, worker)

    @property
    def thresholds(self) -> AllThresholds:
        if self._thresholding:
            return self._thresholding.current
        first, *others = self._sources.drivers
        return first.thresholds if isinstance(first, Replay) and not others else ()

    @property
    def own_thresholds(self) -> AllThresholds:
        """Those of the raw sources, which a restart takes up again."""
        return self._thresholding.current if self._thresholding else ()

    def adopt(self, thresholds: AllThresholds) -> None:
        self._required().adopt(thresholds)

    def begin_with(self, model: Model | None) -> None:
        """Take its thresholds if there are none yet. If they do not suit, new ones are measured."""
        if model and model.thresholds and not self.own_thresholds:
            with suppress(InputError):
                self.adopt(model.thresholds)

    def take_from(self, model: Model | None) -> None:
        thresholding = self._required()
        if not model:
            raise InputError("there is no model to take thresholds from; load one first")
        try:
            thresholding.adopt(model.thresholds)
        except InputError as error:
            raise InputError(f"the model cannot give thresholds: {error}") from None

    def measure(self, seconds: float | None) -> Future[None]:
        return self._required().measure(seconds)

    def _required(self) -> Thresholding:
        if not self._thresholding:
            raise InputError('no source has signal = "raw"; set the thresholds on the device')
        return self._thresholding

    def record_beside(self, recorder: Recorder | None) -> None:
        if not (recorder and self._sources.raw):
            raise InputError(
                'record.raw needs record.enabled and a source with signal = "raw"; remove it'
            )
        self._raw = RawRecorder(self._sources, recorder)
        self._tap.listen(self._raw.offer)

    def advance(self, model: Model | None) -> None:
        """With the live model."""
        if self._thresholding:
            self._thresholding.advance()
        if model is not self._compared[0] or self.thresholds != self._compared[1]:
            self._compared = model, self.thresholds
            known = self.thresholds or not self._sources.raw
            self.mismatch = mismatch(model.thresholds, self.thresholds) if model and known else None
            if self.mismatch:
                log.warning(self.mismatch)

    def status(self) -> FrontEndStatus | None:
        return self._thresholding.status() if self._thresholding else None

    def raw_status(self) -> RawStatus | None:
        return self._raw.health() if self._raw else None

    def close(self) -> None:
        self._tap.close()
        if self._raw:
            self._raw.close()
