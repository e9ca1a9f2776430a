"""The options of the simulated array, the tasks and the emulators. Reading them needs no NumPy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spikeloop.core.limits import MAX_CHANNELS, MAX_GRID_SIDE, MIN_GRID_SIDE
from spikeloop.core.options import CommandOptions, option
from spikeloop.protocol.names import SPIKES, CortexKind, Select, Signal

LAST_DAY = 3650  # of an array's drift
MAX_SEED = 1 << 32
CORTEX_HELP = (
    "The simulated array: typical is like a real one, poor drifts more, stable less, ideal is easy."
)


def seed_option(default: int = 0) -> Any:
    return option(default, "Seeds the targets and the noise.", ge=0, le=MAX_SEED)


def keys_option() -> Any:
    meaning = "Keys along a side of the grid's 24 cm. Default: 6."
    return option(None, meaning, ge=MIN_GRID_SIDE, le=MAX_GRID_SIDE)


def channels_option(default: int) -> Any:
    meaning = f"How many to simulate. Default: those of any model, or else {default}."
    return option(None, meaning, ge=1, le=MAX_CHANNELS)


def spike_size_option() -> Any:
    return option(None, "A spike's depth in simulated voltage. Default: 130.", ge=0, le=2000)


@dataclass(frozen=True, kw_only=True)
class ArrayOptions(CommandOptions):
    """Which array to simulate. A model fits one array only."""

    array: int | None = option(
        None, "Seeds the tuning. Default: that of any model, or else 0.", ge=0, le=MAX_SEED
    )
    cortex: CortexKind | None = option(None, f"{CORTEX_HELP} Default: any model's, or typical.")
    day: int = option(0, "The simulated array drifts from day 0 to this one.", ge=0, le=LAST_DAY)


@dataclass(frozen=True)
class TaskRules(CommandOptions):
    """What a user may choose of a cursor task."""

    select: Select | None = option(
        None, "How to select. cued dwells, but also asks for a click. Default: dwell."
    )
    dwell_ms: float | None = option(
        None, "The hold that selects. Default: the task's own.", gt=0, le=4000
    )
    text: str | None = option(None, "What to copy on the keyboard; '' to type freely.")
    keys: int | None = keys_option()

    def chosen(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class PlayOptions(ArrayOptions):
    """What an emulator plays."""

    channels: int | None = channels_option(96)
    seed: int = seed_option()
    seconds: float | None = option(None, "Play only this much.", ge=0, le=1e6)


@dataclass(frozen=True)
class CerebusOptions(CommandOptions):
    protocol: str = option("4.2", "3.11, 4.0, 4.1 or 4.2.")
    gemini: bool = option(False, "Stamp nanoseconds, not ticks.")
    devices: int = option(1, "Split the channels among this many.", ge=1, le=16)
    port: int = option(51001, "The device's UDP port.")
    host_port: int = option(51002, "The UDP port that it sends to.")
    delay: float = option(0.0, "Seconds of only heartbeats first.", ge=0, le=1e6)
    signal: Signal = option(SPIKES, "raw: 30 kHz voltage in place of spikes.")
    spike_uv: float | None = spike_size_option()
    subject: str | None = option(None, "Listen here for the intent of `task --subject`.")
    daemon: str | None = option(None, "Play the task of the daemon with this control socket.")
    key: Path | None = option(None, "A client's key for that daemon.", envvar="SPIKELOOP_KEY")
    digital_port: int | None = option(
        None,
        "A UDP port: a datagram of two bytes, low first, is a digital word, and one a serial byte.",
        ge=1,
        le=65_535,
    )


@dataclass(frozen=True)
class OutletOptions(CommandOptions):
    stream: str = option("spikeloop-emulator", "The stream's name.")
    layout: str = option("counts", "counts, events, voltage or power.")
    format: str = option("int16", "int16, int32, float32 or double64.")
    bin_ms: float | None = option(None, "A sample's width. Default: the recording's, or 1.")
