"""One connection to an outlet, pulled by compiled code on a thread of its own."""

import ctypes
import threading
from typing import Any

import numpy as np
from numba import types

from spikeloop.core.compiled import kernel
from spikeloop.core.native import (
    Floats,
    Ints,
    address_of,
    c_symbol,
    load_acquire,
    now_ns,
    register_symbols,
    store_release,
)
from ..base import Feed
from ..ring import ROW, Ring, new_ring
from .samples import Reader, deliver_samples, release_waiting, take_sample

_STOP, _HANDLE, _CAPACITY, _ERROR = range(4)
_TIMEOUT = 0xFFFF_FFFF  # liblsl's int32 -1, in the low half of a word
_OPEN_S = 2.0
_WAIT_S = 0.1
_MAX_PER_BATCH = 64
_EVENTS_PER_S = 100_000  # that the buffer of an irregular stream allows for

# It converts any numeric format to float64, and returns the stamp, or 0 for no sample.
_pull_sample = c_symbol(
    "lsl_pull_sample_d",
    types.float64,
    types.intp,
    types.intp,
    types.int32,
    types.float64,
    types.intp,
)
_samples_available = c_symbol("lsl_samples_available", types.uint32, types.intp)


def prepare(pylsl: Any, reader: Reader) -> None:
    """Link to liblsl and compile."""
    register_symbols(ctypes.CDLL(pylsl.lib.libpath), "lsl_pull_sample_d", "lsl_samples_available")
    stopped = np.ones(4, np.int64)
    store_release(stopped, _STOP, 1)
    _pull(reader, new_ring(ROW, 1), stopped, np.zeros(1))


class Connection:
    """It ends by itself when the outlet goes away."""

    def __init__(self, pylsl: Any, info: Any, buffer_s: int, reader: Reader, feed: Feed) -> None:
        self.uid: str = info.uid()
        self.opened = False
        self._words = np.zeros(4, np.int64)
        arguments = (pylsl, info, buffer_s, reader, feed)
        self._thread = threading.Thread(target=self._run, args=arguments, name="lsl", daemon=True)
        self._thread.start()

    def _run(self, pylsl: Any, info: Any, buffer_s: int, reader: Reader, feed: Feed) -> None:
        feed.promote(0)  # first, so that liblsl's receiving thread inherits it
        rate_hz = info.nominal_srate()
        capacity = int(buffer_s * (rate_hz or _EVENTS_PER_S))
        # liblsl's recovery ignores a changed rate and never finds a new source id, and its
        # time corrections block inside the pull. Both stay off.
        inlet = pylsl.StreamInlet(info, buffer_s if rate_hz else capacity // 100, recover=False)
        try:
            inlet.open_stream(_OPEN_S)
        except RuntimeError:  # pylsl's LostError and TimeoutError
            return
        self.opened = True
        self._words[_HANDLE], self._words[_CAPACITY] = inlet.obj.value, max(capacity, 2)
        _pull(reader, feed.ring, self._words, np.zeros(info.channel_count()))

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        store_release(self._words, _STOP, 1)
        self._thread.join()


@kernel
def _pull(reader: Reader, ring: Ring, words: Ints, sample: Floats) -> None:
    inlet = words[_HANDLE]
    sample_at = address_of(sample)
    error_at = address_of(words) + 8 * _ERROR
    was_full = False
    while not load_acquire(words, _STOP):
        full = _samples_available(inlet) >= words[_CAPACITY] - 1  # liblsl then drops the oldest
        reader.state[0].overflows += full and not was_full
        was_full = full
        taken = 0
        arrived_ns = 0
        while taken < _MAX_PER_BATCH:
            wait_s = 0.0 if taken else _WAIT_S
            stamp_s = _pull_sample(inlet, sample_at, len(sample), wait_s, error_at)
            if stamp_s == 0:
                break
            arrived_ns = now_ns()
            take_sample(reader, ring, sample, stamp_s, arrived_ns)
            taken += 1
        if taken:
            deliver_samples(reader, ring, arrived_ns)
        elif reader.state[0].waiting_stamp_ns:
            release_waiting(reader, ring, now_ns(), False)
            deliver_samples(reader, ring, now_ns())
        if load_acquire(words, _ERROR) not in (0, _TIMEOUT):
            return
