"""`spikeloop emulate`: a simulated array or a recording, served as a device."""

import signal
import sys
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.protocol.names import RAW, TYPICAL
from spikeloop.simulation.options import CerebusOptions, OutletOptions, PlayOptions
from .common import Json, show
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.protocol.recording import Recording
    from spikeloop.simulation.driver import SteeredCortex
    from spikeloop.simulation.emulators.pacing import Sampler

app = typer.Typer(help="Serve a simulated array or a recording as a device.", no_args_is_help=True)

Source = Annotated[Path | None, typer.Argument(help="A recording; without one, the simulator.")]


@app.command()
@with_flags
def cerebus(
    recording: Source = None, *, play: PlayOptions, device: CerebusOptions, as_json: Json = False
) -> None:
    """Be a Cerebus device on 127.0.0.1, for a source with device = "nplay"."""
    from spikeloop.simulation.emulators.cerebus import serve_cerebus
    from spikeloop.simulation.emulators.pacing import Player, SteeredPlayer

    is_steered = device.subject or device.daemon
    if is_steered and recording:
        flag = "--subject" if device.subject else "--daemon"
        raise InputError(f"a subject steers the simulator; drop {flag} or the recording")
    opened = _open(recording, play)
    channels = opened.info.channels
    stopping = _prepare_process()
    with ExitStack() as cleanup:
        player: Player | SteeredPlayer = Player(opened, MS, stopping)
        if is_steered:
            steered = cleanup.enter_context(closing(_steered(channels, play, device, cleanup)))
            player = SteeredPlayer(steered, play.seconds, stopping)
        sampler = _sampler(opened, device.signal == RAW, play, device.spike_uv)
        result = serve_cerebus(player, channels, stopping, device, sampler)
        result |= steered.counters() if is_steered else {}
    show(result, as_json)


@app.command()
@with_flags
def lsl(
    recording: Source = None, *, play: PlayOptions, outlet: OutletOptions, as_json: Json = False
) -> None:
    """Be an LSL outlet that only this machine discovers. It plays once an inlet connects."""
    from spikeloop.simulation.emulators.lsl import serve_lsl

    opened = _open(recording, play)
    sampler = _sampler(opened, outlet.layout == "voltage", play, None)
    show(serve_lsl(opened, _prepare_process(), outlet, sampler), as_json)


def _open(path: Path | None, play: PlayOptions) -> "Recording":
    if path and (play.channels or play.cortex or play.array or play.day):
        raise InputError(
            "a recording brings its own channels; drop --channels, --cortex, --array and --day"
        )
    from spikeloop.simulation.cortex.electrodes import Conditions
    from spikeloop.simulation.emulators.pacing import Excerpt
    from spikeloop.simulation.recordings import SimulatedReaching

    if path is None:
        conditions = Conditions(day=play.day)
        channels = play.channels or 96
        cortex = play.cortex or TYPICAL
        array = play.array or 0
        return SimulatedReaching(channels, play.seconds, array, play.seed, conditions, cortex)
    from spikeloop.lab.importers import open_recording

    recording = open_recording(path)
    return recording if play.seconds is None else Excerpt(recording, play.seconds)


def _steered(
    channels: int, play: PlayOptions, device: CerebusOptions, cleanup: ExitStack
) -> "SteeredCortex":
    from spikeloop.simulation.cortex.electrodes import Conditions, Faults
    from spikeloop.simulation.cortex.reaching import Cortex
    from spikeloop.simulation.driver import SteeredCortex
    from spikeloop.simulation.subjects.task_player import RemoteViewer, TaskPlayer

    player = None
    if device.daemon:
        viewer = cleanup.enter_context(closing(RemoteViewer(device.daemon, device.key)))
        player = TaskPlayer(viewer, play.seed, play.cortex or TYPICAL)
    cortex = Cortex(channels, play.array or 0, play.seed, play.day, play.cortex or TYPICAL)
    return SteeredCortex(cortex, Faults(Conditions(), channels, play.seed), device.subject, player)


def _sampler(
    recording: "Recording", is_raw: bool, play: PlayOptions, spike_uv: float | None
) -> "Sampler | None":
    """Choose the voltage to play: a file's own if it has any, or else made from its crossings."""
    if not is_raw:
        if spike_uv is not None:
            raise InputError("--spike-uv applies to voltage; add --signal raw")
        return None
    from spikeloop.lab.importers.build.timeline import ImportedRecording
    from spikeloop.simulation.cortex.electrodes import Conditions
    from spikeloop.simulation.cortex.reaching import TICKS_PER_S
    from spikeloop.simulation.emulators import pacing

    whole = getattr(recording, "whole", recording)
    if isinstance(whole, ImportedRecording) and (stream := whole.timeline.voltage):
        if abs(stream.rate_hz / TICKS_PER_S - 1) > 0.001:
            raise InputError(f"{whole.name} has {stream.rate_hz:g} samples/s; give one of 30,000")
        return pacing.recorded_sampler(stream.pieces())
    conditions = Conditions() if spike_uv is None else Conditions(spike_uv=spike_uv)
    return pacing.simulated_sampler(recording.info.channels, play.array or 0, play.seed, conditions)


def _prepare_process() -> threading.Event:
    """Prepare for paced sending, and return the event that SIGINT and SIGTERM set."""
    sys.setswitchinterval(0.0002)  # reading ahead must not hold up the sender for 5 ms
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        # From a thread, since the handler may have interrupted a holder of the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    return stopping
