"""One frame on the track. Offline and live runs differ only in how they carry frames."""

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.protocol.names import TASK_EVENT
from spikeloop.simulation.recordings.cycling import UNITS
from spikeloop.simulation.subjects.cyclist import Cyclist, Scene
from spikeloop.simulation.tasks.track import Cycling
from .screen import Frame

_FRAME_NS = 10 * MS


def frame_ns(bin_ns: int) -> int:
    """A screen needs no frame for each millisecond, so a frame is a whole number of bins."""
    return max(_FRAME_NS // bin_ns, 1) * bin_ns


def show_track(
    task: Cycling,
    cyclist: Cyclist | None,
    t_ns: int,
    until_ns: int,
    decoded: tuple[float, float],
    idle_ns: int = 0,
) -> Frame:
    """Move by hand or to the `decoded` position and velocity, and let task and subject respond.

    As the monkeys did, a simulated subject goes on turning the pedal under a decoder.
    """
    (position, velocity), signals = decoded, {}
    if cyclist:
        pedal = cyclist.hand(t_ns)
        signals = {"position": pedal[:1], "velocity": pedal[1:]}
        position, velocity = pedal if task.by_hand else decoded
    events = [] if task.started else [TASK_EVENT + task.name]
    events += task.update(t_ns - idle_ns, position, velocity)
    signals |= {"cursor": (position,), "target": (task.target,), "trial": (len(task.trials),)}
    scene = Scene(position, velocity, task.target, task.too_slow_hz)
    return Frame({**signals}, events, cyclist.watch(scene, until_ns) if cyclist else None)


def check_fits_track(dims: int, units: str) -> None:
    if dims != 1 or units not in (UNITS, ""):
        raise InputError(
            f"the model moves in {dims} dimensions of {units or 'unknown units'}, but the track "
            f"has 1 of {UNITS}; fit one on a session of the cycling task"
        )


def refuse_assist(assist: float | None) -> None:
    if assist:
        raise InputError("the cycling tasks have no assist; drop --assist, and calibrate by hand")
