"""Running a cycling task against the daemon."""

from collections.abc import Callable
from typing import TypeAlias

from spikeloop.core.errors import InputError
from spikeloop.protocol.client import Command
from spikeloop.simulation.subjects.cyclist import Cyclist
from spikeloop.simulation.tasks.track import Cycling
from .live import LiveRig
from .track_screen import check_fits_track, frame_ns, show_track

TrackDisplay: TypeAlias = Callable[[Cycling, Command], None]

_OPEN_TRACK = {"low": None, "high": None, "assist": 0.0}


def run_on_track(
    rig: LiveRig,
    task: Cycling,
    trials: int,
    *,
    seed: int = 0,
    block: str | None = None,
    display: TrackDisplay | None = None,
    make_subject: Callable[[int, int], Cyclist] = Cyclist,
) -> Cycling:
    """Start output from position 0, run the trials, and put the settings back."""
    if not task.by_hand:
        if not (model := rig.client.status()["model"]):
            raise InputError("the daemon has no model; load one, or use --hand")
        check_fits_track(model["dims"], model["units"])
    cyclist, next_frame_ns = None, 0
    with rig.taking_over(None if task.by_hand else _OPEN_TRACK, 1, block) as commands:
        while len(task.trials) < trials:
            command, idle_ns = next(commands)
            length_ns = frame_ns(command.bin_ns)
            if 0 < next_frame_ns - command.t_ns <= length_ns:
                continue
            if rig.has_subject and not cyclist:
                cyclist = make_subject(seed, command.t_ns)
            decoded, next_frame_ns = (command.pos[0], command.vel[0]), command.t_ns + length_ns
            # A command that waited for us has had its velocity zeroed, which is not a stop.
            decoded = (decoded[0], task.velocity) if command.quiet else decoded
            frame = show_track(task, cyclist, command.t_ns, next_frame_ns, decoded, idle_ns)
            rig.send(frame, command)
            if display:
                display(task, command)
    return task
