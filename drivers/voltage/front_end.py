"""Python's side of a front end: it designs the filter, owns the memory and sets the thresholds."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from spikeloop.core.errors import InputError
from spikeloop.core.lanes import WIDTH, aligned
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints, Records, load_acquire, store_release
from spikeloop.protocol.names import BOTH, RAW, SPIKES, Signal
from spikeloop.protocol.signals import MIN_RATE_HZ
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds
from ..base import Driver, Feed, SourceSettings
from ..ring import Ring, spare_ring
from . import state
from .frames import process_address
from .state import BANKS, FRAME, NO_FRONT, TAP_HEAD, TAP_TAIL

_RAW_KEYS = {*ThresholdMethod.model_fields, "uv_per_unit", "group"}

_REFERENCES = {"none": state.NONE, "average": state.AVERAGE, "regression": state.REGRESSION}
_SETTLING_TIME_CONSTANTS = 6
_MAX_BAND_FRACTION = 0.45  # the band's highest edge, over the sample rate
_TAP_UNITS = 32_000  # int16 units at saturation, which makes a unit 0.25 µV as on a Cerebus
_MIN_VALID_FRACTION = 0.2  # of the channels in use, for a frame to count as input
_TAP_S = 1.0  # how much raw voltage the tap can hold


class VoltageSettings(SourceSettings, ThresholdMethod):
    signal: Signal = SPIKES
    """Whether the source gives spikes or voltage."""

    @model_validator(mode="after")
    def _keys_suit_the_signal(self) -> Self:
        if self.signal != RAW and (stray := self.model_fields_set & _RAW_KEYS):
            raise ValueError(f'`{min(stray)}` applies to voltage; set signal = "raw", or remove it')
        return self


class VoltageDriver(Driver):
    """A driver that may have a front end, to which the daemon then gives the thresholds."""

    front_end: "FrontEnd | None" = None

    def open_front_end(self, settings: VoltageSettings, rate_hz: float) -> Records:
        """Make the front end, and return the kernels' record; none if the signal is not raw."""
        if settings.signal != RAW:
            return NO_FRONT
        self.front_end = FrontEnd(settings, self.channels, rate_hz)
        self.features = BOTH
        return self.front_end.records

    def connect_front_end(self, feed: Feed) -> None:
        if self.front_end:
            self.front_end.attach(feed.ring)

    def counters(self) -> dict[str, int]:
        return self.front_end.counters() if self.front_end else {}


def design_filter(band_hz: list[float], rate_hz: float) -> tuple[float, Floats, int]:
    """Design the Butterworth band-pass: its gain, its feedback, and its settling time in ms.

    The feedback is -a1 and -a2 of each of the `SECTIONS`, each repeated `WIDTH` times.
    """
    from scipy.signal import butter  # slow to import, and only a raw source needs it

    if not MIN_RATE_HZ <= rate_hz <= state.MAX_RATE_HZ:
        raise InputError(
            f"the voltage has {rate_hz:g} samples/s; spikes need {MIN_RATE_HZ} to "
            f"{state.MAX_RATE_HZ}, so choose a faster stream or correct its rate"
        )
    if band_hz[1] > _MAX_BAND_FRACTION * rate_hz:
        raise InputError(
            f"{band_hz[1]:g} Hz is too high for {rate_hz:g} samples/s; lower the top of "
            f"`band_hz` to {_MAX_BAND_FRACTION * rate_hz:g}"
        )
    _, poles, gain = butter(state.SECTIONS, band_hz, "bandpass", output="zpk", fs=rate_hz)
    upper = sorted(poles[poles.imag > 0], key=np.angle)
    # High and low poles take turns, which keeps every section's numbers near the signal's size.
    ordered = np.array([upper[i] for i in (2, 1, 3, 0)])
    feedback = np.column_stack([2 * ordered.real, -(np.abs(ordered) ** 2)]).ravel()
    slowest_ms = -1000 / rate_hz / math.log(np.abs(poles).max())
    return float(gain), np.repeat(feedback, WIDTH), math.ceil(_SETTLING_TIME_CONSTANTS * slowest_ms)


class FrontEnd:
    """A source's front end, compiled once made. It gives nothing without a ring and thresholds."""

    def __init__(self, method: ThresholdMethod, channels: int, rate_hz: float) -> None:
        self.method = method.for_channels(channels)
        self.channels = channels
        self.rate_hz = rate_hz
        self.thresholds: Thresholds | None = None
        self.records = aligned(1, state.FRONT)  # what the kernels are given
        front = self._front = self.records[0]
        front["gain"], front["feedback"], front["settling"] = design_filter(method.band_hz, rate_hz)
        front["lag"] = self.lag_ms = method.lag_ms if method.filter == "zero-phase" else 0
        front["channels"] = channels
        front["reference"] = _REFERENCES[method.reference]
        front["period_ns"] = round(SECOND / rate_hz)
        front["dead_samples"] = round(method.dead_ms * rate_hz / 1000)
        front["saturation_uv"] = method.saturation_uv
        front["broken"] = True
        self.tap_uv = method.saturation_uv / _TAP_UNITS
        self._lay_out()
        self._tap = np.zeros((0, channels), np.int16)
        self._tap_stamps = np.zeros(0, np.int64)
        front["process_at"] = process_address()
        self.attach(spare_ring())

    def _lay_out(self) -> None:
        """Allocate the memory. An array has an even number of tiles, as regression takes pairs."""
        front = self._front
        parts = self.method.arrays
        arrays = self._arrays = np.zeros(len(parts), state.ARRAY)
        arrays["tiles"] = [2 * math.ceil((p.stop - p.start) / (2 * WIDTH)) for p in parts]
        arrays["first_tile"] = np.cumsum(arrays["tiles"]) - arrays["tiles"]
        squares = (arrays["tiles"] * WIDTH) ** 2 * (self.method.reference == "regression")
        arrays["weights"] = np.cumsum(squares) - squares
        front["bank_floats"] = squares.sum()
        widths = arrays["tiles"] * WIDTH
        lanes = [part.start + np.arange(width) for part, width in zip(parts, widths, strict=True)]
        present = [own < part.stop for own, part in zip(lanes, parts, strict=True)]
        self.present = np.concatenate(present).reshape(-1, WIDTH)
        tiles = self.tiles = aligned(len(self.present), state.TILE)
        tiles["first"] = np.concatenate(lanes)[::WIDTH]
        tiles["present"] = self.present
        tiles["lanes"] = self.present @ (1 << np.arange(WIDTH))
        tiles["last_crossing"] = -SECOND
        # An odd number of cache lines, or a tile's samples would compete for a few cache sets.
        front["stride"] = 2 * WIDTH * (self.channels // (2 * WIDTH) + 2 | 1)
        front["tiles"] = len(tiles)
        front["arrays"] = len(arrays)
        self._weights = aligned((2, squares.sum()))
        self._memory = {
            "samples_at": aligned((FRAME, front["stride"])),
            "filtered_at": aligned((front["lag"] + 3, len(tiles), FRAME, WIDTH)),
            "power_at": aligned(front["stride"]),
            "tiles_at": tiles,
            "arrays_at": arrays,
            "weights_at": self._weights,
        }
        for name, array in self._memory.items():
            front[name] = array.ctypes.data

    def attach(self, ring: Ring) -> None:
        """Send the output to this ring. Call it only while no samples are being taken."""
        front = self._front
        self._ring = ring
        front["cursor_at"] = ring.cursor.ctypes.data
        front["rows_at"] = ring.rows.ctypes.data
        front["rows"] = len(ring.rows)

    def adopt(self, thresholds: Thresholds) -> None:
        """Use these thresholds from the next frame on. They must be of this front end's method."""
        words = self._front["words"]
        tiles = self.tiles
        bank = (int(words[BANKS]) + 1) % 2
        for name in ("levels_uv", "used"):
            tiles[name].reshape(-1, 2, WIDTH)[:, bank][self.present] = getattr(thresholds, name)
        for array, matrix in zip(self._arrays, thresholds.matrices(), strict=False):
            size = array["tiles"] * WIDTH
            whole = np.pad(np.eye(len(matrix)) - matrix, (0, size - len(matrix)))
            by_pair = whole.reshape(-1, 2 * WIDTH, size).transpose(0, 2, 1)
            self._weights[bank, array["weights"] :][: size**2] = by_pair.ravel()
        if not self.thresholds:
            tiles["usual_power"][self.present] = (thresholds.levels_uv / self.method.threshold) ** 2
        self._front["fewest_heard"] = math.ceil(_MIN_VALID_FRACTION * thresholds.used.sum())
        self.thresholds = thresholds
        store_release(words, BANKS, int(words[BANKS]) + 1)

    def tap(self, wanted: bool) -> None:
        """Start or stop keeping the raw samples for `take_tapped`."""
        front = self._front
        if wanted and not len(self._tap):
            rows = front["tap_rows"] = round(_TAP_S * self.rate_hz)
            self._tap = aligned((rows, self.channels), np.int16)
            self._tap_stamps = aligned(rows, np.int64)
            front["tap_at"] = self._tap.ctypes.data
            front["tap_per_uv"] = 1 / self.tap_uv
            front["tap_stamps_at"] = self._tap_stamps.ctypes.data
        front["tapping"] = wanted

    def take_tapped(self) -> tuple[Ints, NDArray[Any]]:
        """Take the kept stamps in ns, and samples × channels as int16, in units of `tap_uv`."""
        words = self._front["words"]
        head = load_acquire(words, TAP_HEAD)
        rows = np.arange(words[TAP_TAIL], head) % max(len(self._tap), 1)
        taken = self._tap_stamps[rows], self._tap[rows]
        store_release(words, TAP_TAIL, head)
        return taken

    @property
    def blanked(self) -> list[int]:
        """The channels that are blanked just now. For display only."""
        return np.flatnonzero(self.tiles["heard"][self.present] == 0).tolist()

    @property
    def untapped_samples(self) -> int:
        return int(self._front["untapped_samples"])

    def counters(self) -> dict[str, int]:
        counted = {name: int(self._front[name]) for name in state.COUNTERS}
        return counted | {"front_end_us": int(self._front["busy_ns"]) // 1000}
