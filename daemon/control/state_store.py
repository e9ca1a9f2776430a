"""What an operator has set and the daemon has learned, kept so that a restart carries on."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, describe
from spikeloop.core.limits import MS, bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.protocol.status import StateFileStatus
from spikeloop.protocol.thresholds import AllThresholds, Thresholds
from .background import Background
from .front_ends import FrontEnds
from .rig import Rig
from .state_file import SavedState, StateWriter, pack_state, unpack_state
from .update_history import AdaptationUpdate
from .worker_link import decode, encode

_PAUSE_WAIT_S = 1.0  # for the disk, before a pause is acknowledged all the same


@dataclass(frozen=True)
class _Snapshot:
    """A state that is quick to make and to compare. Only `pack` handles its large parts."""

    small: SavedState
    model: Model | None
    lesson: AdaptationUpdate | None
    thresholds: AllThresholds

    def is_like(self, other: "_Snapshot") -> bool:
        same_parts = self.model is other.model and self.lesson is other.lesson
        return same_parts and (self.small, self.thresholds) == (other.small, other.thresholds)

    def pack(self) -> bytes:
        large = {
            "model": self.model.file if self.model else None,
            "learned": encode(self.lesson.arrays) if self.lesson else None,
            "thresholds": [each.packed() for each in self.thresholds],
        }
        return pack_state(self.small.model_copy(update=large))


class StateStore:
    """`model_id` and `bin_ms` are the config's."""

    def __init__(
        self,
        path: Path,
        rig: Rig,
        front_ends: FrontEnds,
        disk: Background,
        model_id: str | None = None,
        bin_ms: float | None = None,
    ) -> None:
        self.model_id = model_id
        self.bin_ms = bin_ms
        self._rig = rig
        self._front_ends = front_ends
        self._writer = StateWriter(path, disk)
        self._last: _Snapshot | None = None  # that was restored or handed to the writer
        self._pause_due_s = 0.0

    def restore(self) -> bool:
        """Take up all that can be used of the last state. False if it could not be read at all."""
        try:
            data = self._writer.read()
            saved = SavedState() if data is None else unpack_state(data, self._config())
        except Exception as error:  # whatever it holds, the daemon must start
            cause = f"nothing was restored: {describe(error)}"
            self._writer.keep_aside(self._writer.read, cause)
            return False
        if data:
            whole = self._take_up(saved, data)
            config = self._config()
            edited = any(saved.config.get(key) != config.get(key) for key in self._keys(saved))
            if whole or edited:
                return True
        # Nothing is written until something changes, so one start on a wrong source costs nothing.
        if self._writer.can_write():
            self._last = self._snapshot()
        return True

    def keep(self) -> None:
        """Save the state if it has changed, or if the last try failed."""
        now = self._snapshot()
        if not (self._last and now.is_like(self._last)):
            self._last = now
            self._writer.write(now.pack)
        self._writer.advance()

    def is_saving_pause(self) -> bool:
        """Save an operator's pause or start at once. True while the reply should wait for that."""
        if not self._last or self._last.small.paused != self._rig.pausing.by_operator:
            self._pause_due_s = time.monotonic() + _PAUSE_WAIT_S
            self.keep()
        if time.monotonic() < self._pause_due_s:
            self._writer.advance()
            if self._writer.busy:
                return True
            self._pause_due_s = 0.0
        return False

    def before_replacing_model(self) -> None:
        """Keep the state aside, if it is all there is of the live model or of what it learned."""
        now = self._snapshot()
        if now.model or now.lesson:
            self._writer.keep_aside(now.pack, "the config's new model has replaced the last one")

    def close(self) -> None:
        self.keep()
        self._writer.finish()

    def status(self) -> StateFileStatus:
        return self._writer.status()

    def _config(self) -> dict[str, Any]:
        config = {**self._rig.settings.configured, "model": self.model_id, "bin_ms": self.bin_ms}
        return {key: value for key, value in config.items() if value is not None}

    @staticmethod
    def _keys(state: SavedState) -> list[str]:
        """Those of the config whose edit would outrank something in this state."""
        return [*state.settings, "model", "bin_ms"]

    def _snapshot(self) -> _Snapshot:
        rig = self._rig
        config = self._config()
        model = rig.model
        lesson = rig.learning.latest
        small = SavedState(
            settings=rig.settings.chosen,
            paused=rig.pausing.by_operator,
            channels=rig.channels,
            masked=list(rig.plan.masked),
            model_id=model.id if model else None,
            frozen=rig.learning.frozen,
            updates=lesson.updates if lesson else 0,
        )
        small.config = {key: config[key] for key in self._keys(small) if key in config}
        own_model = None if small.model_id == self.model_id else model
        return _Snapshot(small, own_model, lesson, self._front_ends.own_thresholds)

    def _take_up(self, saved: SavedState, data: bytes) -> bool:
        """Restore each part that fits. Returns whether all did."""
        if saved.paused:
            self._rig.pause(operator=True)
        self._rig.learning.freeze(saved.frozen)
        parts: dict[str, Callable[[], None]] = {
            "settings": partial(self._rig.restore_settings, saved.settings, saved.config),
            "mask": partial(self._restore_mask, saved),
            "model": partial(self._restore_model, saved),
            "adaptation": partial(self._restore_lesson, saved),
            "thresholds": partial(self._restore_thresholds, saved),
        }
        unused = {}
        for name, restore in parts.items():
            try:
                restore()
            except Exception as error:  # one part that does not fit costs no other
                unused[name] = describe(error)
        if self._rig.model:
            self._rig.recenter(None)
        if unused:
            cause = unused.get("model") or next(iter(unused.values()))
            self._writer.keep_aside(lambda: data, f"not restored: {', '.join(unused)} ({cause})")
        else:
            log.info("restored the last model and settings", state=str(self._writer.path))
        return not unused

    def _restore_mask(self, saved: SavedState) -> None:
        if saved.masked and saved.channels not in (None, self._rig.channels):
            raise InputError(f"it is for {saved.channels} channels, not {self._rig.channels}")
        self._rig.mask(saved.masked)

    def _restore_model(self, saved: SavedState) -> None:
        if not saved.model or saved.model_id == self.model_id:
            return
        if self.model_id not in (None, saved.config.get("model")):
            raise InputError("the config names a new model")
        model = read_model(saved.model, str(self._writer.path))
        new_bin_ms = None if self.bin_ms == saved.config.get("bin_ms") else self.bin_ms
        if new_bin_ms and bin_ns_from_ms(new_bin_ms) != model.meta.bin_ns:
            raise InputError(
                f"it has {model.meta.bin_ns / MS:g} ms bins, and bin_ms is now {new_bin_ms:g}"
            )
        self._rig.load(self._rig.prepare(model))

    def _restore_lesson(self, saved: SavedState) -> None:
        if not saved.learned:
            return
        model = self._rig.model
        if not model or model.id != saved.model_id:
            raise InputError("it was learned with another model")
        self._rig.learn(AdaptationUpdate.of(decode(saved.learned), model, saved.updates))

    def _restore_thresholds(self, saved: SavedState) -> None:
        if saved.thresholds:
            self._front_ends.adopt(tuple(map(Thresholds.unpacked, saved.thresholds)))
