import signal
import sys
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS
from spikeloop.protocol.names import RAW, SPIKES, TYPICAL, CortexKind, Signal
from .closed_loop import CORTEX_HELP, Array, Day, SpikeSize
from .common import Json, check_seconds, show

if TYPE_CHECKING:
    from spikeloop.protocol.recording import Recording
    from spikeloop.simulation.driver import SteeredCortex
    from spikeloop.simulation.emulators.pacing import Sampler

app = typer.Typer(help="Serve a simulated array or a recording as a device.", no_args_is_help=True)

Source = Annotated[Path | None, typer.Argument(help="A recording; without one, the simulator.")]
Channels = Annotated[
    int | None, typer.Option(min=1, max=MAX_CHANNELS, help="How many to simulate. Default: 96.")
]
Seed = Annotated[int, typer.Option(min=0, help="Seeds the simulator's reaches and noise.")]
Cortex = Annotated[CortexKind | None, typer.Option(help=f"{CORTEX_HELP} Default: typical.")]
Seconds = Annotated[float | None, typer.Option(help="Play only this much.")]


@app.command()
def cerebus(
    recording: Source = None,
    channels: Channels = None,
    seed: Seed = 0,
    cortex: Cortex = None,
    array: Array = 0,
    day: Day = 0,
    seconds: Seconds = None,
    protocol: Annotated[str, typer.Option(help="3.11, 4.0, 4.1 or 4.2.")] = "4.2",
    gemini: Annotated[bool, typer.Option("--gemini", help="Stamp nanoseconds, not ticks.")] = False,
    devices: Annotated[
        int, typer.Option(min=1, max=16, help="Split the channels among this many.")
    ] = 1,
    port: Annotated[int, typer.Option(help="The device's UDP port.")] = 51001,
    host_port: Annotated[int, typer.Option(help="The UDP port that it sends to.")] = 51002,
    delay: Annotated[float, typer.Option(help="Seconds of only heartbeats first.")] = 0,
    signal_: Annotated[
        Signal, typer.Option("--signal", help="raw: 30 kHz voltage in place of spikes.")
    ] = SPIKES,
    spike_uv: SpikeSize = None,
    subject: Annotated[
        str | None, typer.Option(help="Listen here for the intent of `task --subject`.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Be a Cerebus device on 127.0.0.1, for a source with device = "nplay"."""
    check_seconds(delay, "--delay")
    from spikeloop.simulation.emulators.cerebus import serve_cerebus
    from spikeloop.simulation.emulators.pacing import Player, SteeredPlayer

    if subject and recording:
        raise InputError("a subject steers the simulator; drop --subject or the recording")
    opened = _open(recording, channels, seed, cortex, array, day, seconds)
    stopping = _prepare_process()
    with ExitStack() as cleanup:
        player: Player | SteeredPlayer = Player(opened, MS, stopping)
        if subject:
            steered = _steered(opened.info.channels, seed, cortex or TYPICAL, array, day, subject)
            player = SteeredPlayer(cleanup.enter_context(closing(steered)), seconds, stopping)
        result = serve_cerebus(
            player,
            opened.info.channels,
            stopping,
            protocol=protocol,
            gemini=gemini,
            devices=devices,
            port=port,
            host_port=host_port,
            delay_s=delay,
            sampler=_sampler(opened, signal_ == RAW, array, seed, spike_uv),
        )
        result |= steered.counters() if subject else {}
    show(result, as_json)


@app.command()
def lsl(
    recording: Source = None,
    channels: Channels = None,
    seed: Seed = 0,
    cortex: Cortex = None,
    array: Array = 0,
    day: Day = 0,
    seconds: Seconds = None,
    stream: Annotated[str, typer.Option(help="The stream's name.")] = "spikeloop-emulator",
    layout: Annotated[str, typer.Option(help="counts, events, voltage or power.")] = "counts",
    value_format: Annotated[
        str, typer.Option("--format", help="int16, int32, float32 or double64.")
    ] = "int16",
    bin_ms: Annotated[
        float | None, typer.Option(help="A sample's width. Default: the recording's, or 1.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Be an LSL outlet that only this machine discovers. It plays once an inlet connects."""
    from spikeloop.simulation.emulators.lsl import serve_lsl

    opened = _open(recording, channels, seed, cortex, array, day, seconds)
    result = serve_lsl(
        opened,
        _prepare_process(),
        stream=stream,
        layout=layout,
        value_format=value_format,
        bin_ms=bin_ms,
        sampler=_sampler(opened, layout == "voltage", array, seed, None),
    )
    show(result, as_json)


def _open(
    path: Path | None,
    channels: int | None,
    seed: int,
    cortex: str | None,
    array: int,
    day: int,
    seconds: float | None,
) -> "Recording":
    check_seconds(seconds)
    if path and (channels or cortex or array or day):
        raise InputError(
            "a recording brings its own channels; drop --channels, --cortex, --array and --day"
        )
    from spikeloop.simulation.cortex.conditions import Conditions
    from spikeloop.simulation.emulators.pacing import Excerpt
    from spikeloop.simulation.recordings.reaching import SimulatedReaching

    if path is None:
        return SimulatedReaching(
            channels or 96, seconds, array, seed, Conditions(day=day), cortex or TYPICAL
        )
    from spikeloop.lab.formats.importers import open_recording

    return open_recording(path) if seconds is None else Excerpt(open_recording(path), seconds)


def _steered(
    channels: int, seed: int, cortex: str, array: int, day: int, endpoint: str
) -> "SteeredCortex":
    from spikeloop.simulation.cortex.conditions import Conditions, Faults
    from spikeloop.simulation.cortex.reaching import Cortex
    from spikeloop.simulation.driver import SteeredCortex

    faults = Faults(Conditions(), channels, seed)
    return SteeredCortex(Cortex(channels, array, seed, day, cortex), faults, endpoint)


def _sampler(
    recording: "Recording", is_raw: bool, array: int, seed: int, spike_uv: float | None
) -> "Sampler | None":
    """A file's own voltage if it has any, and otherwise voltage made from its crossings."""
    if not is_raw:
        if spike_uv is not None:
            raise InputError("--spike-uv applies to voltage; add --signal raw")
        return None
    from spikeloop.lab.formats.importers.timeline import ImportedRecording
    from spikeloop.simulation.cortex.conditions import Conditions
    from spikeloop.simulation.cortex.reaching import TICKS_PER_S
    from spikeloop.simulation.emulators import pacing

    whole = getattr(recording, "whole", recording)
    if isinstance(whole, ImportedRecording) and (stream := whole.spikes.voltage):
        if abs(stream.rate_hz / TICKS_PER_S - 1) > 0.001:
            raise InputError(f"{whole.name} has {stream.rate_hz:g} samples/s; give one of 30,000")
        return pacing.stored(stream.pieces())
    conditions = Conditions() if spike_uv is None else Conditions(spike_uv=spike_uv)
    return pacing.simulated(recording.info.channels, array, seed, conditions)


def _prepare_process() -> threading.Event:
    """Returns the event that SIGINT and SIGTERM set."""
    sys.setswitchinterval(0.0002)  # reading ahead must not hold up the sender for 5 ms
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, since the handler may have interrupted a holder of the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping
