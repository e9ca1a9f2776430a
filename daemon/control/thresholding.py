"""Giving the raw sources their thresholds: kept ones, the model's, or new ones from a block."""

import time
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from spikeloop.core.errors import InputError, describe
from spikeloop.core.log import log
from spikeloop.drivers.voltage.measuring import BLOCK_S, measure
from spikeloop.protocol.status import FrontEndStatus
from spikeloop.protocol.thresholds import AllThresholds, other_settings, summary_of
from spikeloop.protocol.voltage import Voltage
from ..realtime.sources import RawSource
from ..recording.voltage import Tap
from .background import Background

_PATIENCE_S = 3.0  # beyond the block's own length


class Thresholding:
    """Until there are any, it measures again and again. Keep calling `advance`."""

    def __init__(self, sources: list[RawSource], tap: Tap, worker: Background) -> None:
        self.current: AllThresholds = ()
        self._sources, self._tap, self._worker = sources, tap, worker
        self._block: dict[int, list[Voltage]] = {}
        self._seconds = self._give_up_s = 0.0
        self._computing: Future[AllThresholds] | None = None
        self._outcome: Future[None] | None = None
        self._error: str | None = None

    def adopt(self, thresholds: AllThresholds) -> None:
        """This also ends any measurement, which would otherwise replace them."""
        places = [source.first_channel for source in self._sources]
        if [each.first_channel for each in thresholds] != places:
            raise InputError("it has no thresholds for these raw sources; measure new ones")
        pairs = list(zip(self._sources, thresholds, strict=True))
        for source, each in pairs:
            if differences := other_settings(source.front_end.method, each.method):
                raise InputError(
                    f"its thresholds are for other settings ({differences}); change the config, "
                    "or measure new ones"
                )
        for source, each in pairs:
            source.front_end.adopt(each)
        self.current, self._error = thresholds, None
        self._end_measuring()
        log.info("the thresholds are set", ids=[each.id for each in thresholds])

    def measure(self, seconds: float | None = None) -> Future[None]:
        """A request during a block joins that one."""
        if not self._outcome:
            self._block, self._seconds = {s.number: [] for s in self._sources}, seconds or BLOCK_S
            self._outcome = Future()
            self._give_up_s = time.monotonic() + self._seconds + _PATIENCE_S
            self._tap.listen(self._collect)
        return self._outcome

    def _collect(self, source: RawSource, voltage: Voltage) -> None:
        """On the tap's thread, so the block may have been given up meanwhile."""
        if (pieces := self._block.get(source.number)) is not None:
            pieces.append(voltage.take(slice(self._lacking(source, pieces))))

    def _lacking(self, source: RawSource, pieces: list[Voltage]) -> int:
        wanted = round(self._seconds * source.front_end.rate_hz)
        return max(wanted - sum(len(piece.t_ns) for piece in pieces), 0)

    def _short_sources(self) -> list[int]:
        return [s.number for s in self._sources if self._lacking(s, self._block[s.number])]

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
            for number, first, front in self._sources
        )

    def _finish(self, error: BaseException | None) -> None:
        outcome, computed = self._outcome, self._computing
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
        self._outcome, self._computing, self._block = None, None, {}

    def status(self) -> FrontEndStatus:
        blanked = (s.first_channel + c for s in self._sources for c in s.front_end.blanked)
        return {
            "measuring": self._outcome is not None,
            "thresholds": summary_of(self.current),
            "blanked": list(blanked) if self.current else [],
            "error": self._error,
        }
