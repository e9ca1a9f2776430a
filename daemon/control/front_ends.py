"""All that the daemon does for raw sources away from the loop. Without one, it does nothing.

Their thresholds are kept ones, the model's, or new ones from a block.
"""

import time
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from spikeloop.core.errors import InputError, describe
from spikeloop.core.log import log
from spikeloop.core.threads import Background
from spikeloop.decoders.pipeline.model import Model
from spikeloop.drivers.replay import Replay
from spikeloop.drivers.voltage.offline import BLOCK_S, measure
from spikeloop.protocol.signals import Voltage
from spikeloop.protocol.status import FrontEndStatus, RawStatus
from spikeloop.protocol.thresholds import AllThresholds, describe_differences, mismatch, summary_of
from ..realtime.sources import RawSource, Sources
from ..recording.recorder import Recorder
from ..recording.voltage import RawRecorder, Tap

_PATIENCE_S = 3.0  # how long to wait for samples, beyond the block's own length


class Thresholding:
    """Keeps the thresholds, and measures until there are some. Keep calling `advance`."""

    def __init__(self, sources: list[RawSource], tap: Tap, worker: Background) -> None:
        self.current: AllThresholds = ()
        self._sources = sources
        self._tap = tap
        self._worker = worker
        self._block: dict[int, list[Voltage]] = {}
        self._seconds = self._give_up_s = 0.0
        self._computing: Future[AllThresholds] | None = None
        self._outcome: Future[None] | None = None
        self._error: str | None = None

    def adopt(self, thresholds: AllThresholds) -> None:
        """Put thresholds in force, and end any measurement, which would replace them."""
        places = [source.first_channel for source in self._sources]
        if [each.first_channel for each in thresholds] != places:
            raise InputError("it has no thresholds for these raw sources; measure new ones")
        pairs = list(zip(self._sources, thresholds, strict=True))
        for source, each in pairs:
            if differences := describe_differences(source.front_end.method, each.method):
                raise InputError(
                    f"its thresholds are for other settings ({differences}); change the config, "
                    "or measure new ones"
                )
        for source, each in pairs:
            source.front_end.adopt(each)
        self.current = thresholds
        self._error = None
        self._end_measuring()
        log.info("the thresholds are set", ids=[each.id for each in thresholds])

    def measure(self, seconds: float | None = None) -> Future[None]:
        """Start measuring thresholds on a block of samples, or join the block under way."""
        if not self._outcome:
            self._block = {s.number: [] for s in self._sources}
            self._seconds = seconds or BLOCK_S
            self._outcome = Future()
            self._give_up_s = time.monotonic() + self._seconds + _PATIENCE_S
            self._tap.listen(self._collect)
        return self._outcome

    def _collect(self, source: RawSource, voltage: Voltage) -> None:
        """Add samples to the block, on the tap's thread: it may have been given up meanwhile."""
        if (chunks := self._block.get(source.number)) is not None:
            chunks.append(voltage.take(slice(self._missing_samples(source, chunks))))

    def _missing_samples(self, source: RawSource, chunks: list[Voltage]) -> int:
        wanted = round(self._seconds * source.front_end.rate_hz)
        return max(wanted - sum(len(chunk.t_ns) for chunk in chunks), 0)

    def _short_sources(self) -> list[int]:
        return [s.number for s in self._sources if self._missing_samples(s, self._block[s.number])]

    def advance(self) -> None:
        if not self._outcome:
            if not self.current:
                self.measure()
        elif self._computing:
            if self._computing.done():
                self._finish(self._computing.exception())
        elif not (short := self._short_sources()):
            self._tap.listen(self._collect, False)
            self._computing = self._worker.submit(partial(self._compute, self._block))
        elif time.monotonic() > self._give_up_s:
            self._finish(InputError(f"source {short[0]} sends too few samples; check its device"))

    def _compute(self, block: dict[int, list[Voltage]]) -> AllThresholds:
        return tuple(
            replace(measure(front.method, front.rate_hz, block[number]), first_channel=first)
            for number, first, front, _ in self._sources
        )

    def _finish(self, error: BaseException | None) -> None:
        outcome = self._outcome
        computed = self._computing
        assert outcome
        self._end_measuring()
        if computed and not error:
            self.adopt(computed.result())
            outcome.set_result(None)
            return
        assert error
        if self._error != (cause := describe(error)):
            log.error("the thresholds could not be measured", cause=cause)
        self._error = cause
        outcome.set_exception(error)

    def _end_measuring(self) -> None:
        self._tap.listen(self._collect, False)
        self._outcome = None
        self._computing = None
        self._block = {}

    def status(self) -> FrontEndStatus:
        blanked = (s.first_channel + c for s in self._sources for c in s.front_end.blanked)
        return {
            "measuring": self._outcome is not None,
            "thresholds": summary_of(self.current),
            "blanked": list(blanked) if self.current else [],
            "error": self._error,
        }


class FrontEnds:
    def __init__(self, sources: Sources, cleanup: ExitStack) -> None:
        self._sources = sources
        self._thresholding: Thresholding | None = None
        self._raw: RawRecorder | None = None
        self._compared: tuple[Model | None, AllThresholds] = None, ()
        self.mismatch: str | None = None
        if sources.raw:
            self._tap = Tap(sources.raw)
            worker = Background("thresholds")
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
        """The raw sources' thresholds, which a restart takes up again."""
        return self._thresholding.current if self._thresholding else ()

    def adopt(self, thresholds: AllThresholds) -> None:
        self._required().adopt(thresholds)

    def begin_with(self, model: Model | None) -> None:
        """Take the model's thresholds if there are none. If unsuitable, new ones are measured."""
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
        """Go on with any measurement, and warn if the thresholds are not the live model's."""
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
