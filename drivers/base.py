"""What a driver provides, what the daemon gives it, and finding one by name.

Each driver's module has a `DRIVER`, and is imported only when asked for.
"""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import Table
from spikeloop.core.plugins import load_named
from spikeloop.protocol.array_map import ArrayMap, read_maps
from spikeloop.protocol.names import CROSSINGS, Features
from spikeloop.protocol.recording import Recording, Samples
from spikeloop.protocol.task_view import Viewer
from .ring import Ring

OpenRecording: TypeAlias = Callable[[Path], Recording]

DRIVERS = {
    "cerebus": ".cerebus",
    "lsl": ".lsl",
    "markers": ".lsl.markers",
    "replay": ".replay",
    "simulator": "spikeloop.simulation.driver",  # a plugin in all but name: nothing imports it
}


def _beside_config(path: Path, validation: ValidationInfo) -> Path:
    return Path((validation.context or {}).get("directory", "."), path.expanduser())


ConfigPath = Annotated[Path, Field(strict=False), AfterValidator(_beside_config)]


def _by_first_id(value: Any) -> Any:
    return {1: value} if isinstance(value, str) else value


_FirstId = Annotated[int, Field(strict=False, ge=1, le=MAX_CHANNELS)]


class SourceSettings(Table):
    driver: str
    """`cerebus`, `lsl`, `markers`, `simulator`, `replay`, or the name of a plugin."""
    map: Annotated[dict[_FirstId, ConfigPath], BeforeValidator(_by_first_id)] = Field({})
    """A Blackrock `.cmp` file, or a table of them by the id of each one's first channel."""
    grace_ms: float = Field(default=0, ge=0, le=50)
    """How far past a bin's end the source's clock must be before the bin is complete. It adds to
    every command's delay."""
    wait_ms: float = Field(default=3, ge=0, le=500)
    """How long a bin waits for a source that is overdue, judged by its quickest recent delivery.
    The bin then closes, and the stragglers go into the next. It delays nothing while the source is
    prompt."""

    def device_ids(self, channels: int) -> Sequence[int]:
        """Return the id that the device, and so a map, gives each of the source's channels."""
        return range(1, channels + 1)

    def array_maps(self, channels: int, first_channel: int = 0) -> list[ArrayMap]:
        """Read the files of `map`, numbering the source's channels from `first_channel`."""
        return read_maps(self.map, self.device_ids(channels), first_channel)


@dataclass
class Feed:
    """A driver's way into the daemon."""

    ring: Ring
    stopping: threading.Event = field(default_factory=threading.Event)
    behavior: deque[Samples] = field(default_factory=deque)  # in device time
    writes_ahead: bool = False  # whether `behavior` may hold samples whose time has not come
    fault: str | None = None  # why it gives no input for now, and the remedy; for the status
    # Gives a thread (by native id, 0 for the caller) the scheduling of the real-time path.
    promote: Callable[[int], None] = lambda thread_id: None
    view_task: Viewer = lambda: None  # what the task shows, for a simulated subject


class Driver(ABC):
    """A source. Bad settings make the constructor raise InputError; `run` gets a thread."""

    Settings: ClassVar[type[SourceSettings]]
    channels: int
    resolution_ns = 0  # the bin width, if the source is already binned
    simulated = False
    cortex: str | None = None  # the simulator's kind
    units = ""
    features: Features = CROSSINGS  # with power, it calls `put_power`
    sparse = False  # True if its watermark moves only when it has something to send
    only_inputs = False  # True if it has no channels on purpose; then no bin waits for it
    on_host_clock = False  # True if its behaviour is stamped with the host's monotonic time
    input_names: Sequence[str] = ()  # of the inputs that it may give, where known beforehand

    @abstractmethod
    def __init__(self, settings: Any, open_recording: OpenRecording) -> None: ...

    @abstractmethod
    def run(self, feed: Feed) -> None:
        """Fill `feed.ring` until `feed.stopping` is set."""

    def counters(self) -> dict[str, int]:
        """Return counts of whatever the driver discarded or noticed, by reason."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release what the constructor opened."""


def find_driver(name: str) -> type[Driver]:
    driver = load_named("driver", name, DRIVERS)
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise InputError(
            f"the entry point {name!r} is not a Driver class; see docs/guides/extending.md"
        )
    own = driver.Settings.model_fields["map"]
    if own.annotation != SourceSettings.model_fields["map"].annotation:
        raise InputError(
            f"the driver {name} declares a key `map`, which every source has for its array's "
            "layout; rename that key in its Settings"
        )
    return driver
