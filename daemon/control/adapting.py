"""Feeding adaptation's worker, and giving the rig its results. If it dies, decoding goes on."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from spikeloop.core.log import log
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.protocol.names import OFF
from spikeloop.protocol.status import AdaptState, AdaptStatus
from .rig import Rig
from .settings import AdaptationUpdate
from .worker import Worker

_FIRST_RETRY_S = 2.0  # before a failed worker is started again; doubles with each failure
_MAX_RETRY_S = 300.0


class Adaptation:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._history = rig.history
        self._worker: Worker | None = None
        self._generation: int | None = None  # that the worker has been told of
        self._state: AdaptState = "starting"
        self._refused = self._failures = 0
        self._model = rig.model  # whose updates were refused
        self._error: str | None = None
        self._problem: str | None = None
        self._retry_at_s = 0.0
        self._retry_s = _FIRST_RETRY_S

    def advance(self, bins: BinBatch | None, failed: Sequence[int]) -> None:
        """Pass on the live model's latest bins, and the electrodes whose status is not ok."""
        if self._history.model is not self._model:
            self._model = self._history.model
            self._refused = 0
        if self._idle():
            self.close()
            return
        try:
            self._receive()
            if bins and time.monotonic() >= self._retry_at_s:
                self._send(bins, failed)
        except (OSError, ValueError, KeyError) as error:
            self._fail(str(error))

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        self._worker = self._generation = None

    def status(self) -> AdaptStatus:
        adjustment = self._rig.plan.adjustment_in_force
        state = self._idle() or self._state
        moved = adjustment.permutation != np.arange(len(adjustment.mean)) if adjustment else []
        model = self._history.model
        update = self._history.in_force
        return {
            "method": self._history.method,
            "state": state,
            "adjustment": adjustment.id if adjustment else None,
            "moved": model.electrodes_of(np.flatnonzero(moved)) if model else [],
            "updates": update.updates if update else 0,
            "refused": self._refused if model is self._model else 0,
            "problem": self._problem if self._worker else None,
            "failures": self._failures,
            "error": self._error if state == "failed" else None,
            "pid": self._worker.pid if self._worker else None,
        }

    def _idle(self) -> AdaptState | None:
        history = self._history
        if history.method == OFF or history.frozen:
            return "off" if history.method == OFF else "frozen"
        if not history.model:
            return "starting"
        return None if history.model.follows_baseline else "unsuited"

    def _send(self, bins: BinBatch, failed: Sequence[int]) -> None:
        history = self._history
        self._worker = self._worker or Worker()
        if self._generation != history.generation and history.model:
            self._generation = history.generation
            self._state = "failed" if self._error else "starting"
            self._worker.send(
                generation=self._generation,
                model=history.model.file,
                learned=dict(history.latest.arrays) if history.latest else {},
                method=history.method,
            )
        elif history.model:  # some of the first bins may be of the model before
            self._worker.send(bins=list(bins), failed=history.model.inputs_of(failed))

    def _receive(self) -> None:
        if not self._worker:
            return
        trouble = self._worker.trouble
        for reply in self._worker.received():
            if "error" in reply:
                raise ValueError(reply["error"])
            if reply["generation"] == self._history.generation:
                self._take(reply)
        if trouble:
            raise OSError(trouble)

    def _take(self, reply: dict[str, Any]) -> None:
        if reply["problem"] and not self._problem:
            log.warning(reply["problem"])
        self._state = reply["state"]
        self._problem = reply["problem"]
        self._error = None
        self._refused += reply["refused"]
        if reply["learned"] and self._history.model:
            latest = self._history.latest
            updates = latest.updates + 1 if latest else 1
            self._rig.learn(AdaptationUpdate.of(reply["learned"], self._history.model, updates))
            self._retry_s = _FIRST_RETRY_S

    def _fail(self, cause: str) -> None:
        log.error("adaptation has stopped; decoding goes on", cause=cause, retry_s=self._retry_s)
        self.close()
        self._state = "failed"
        self._error = cause
        self._failures += 1
        self._retry_at_s = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _MAX_RETRY_S)
