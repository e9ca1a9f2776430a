"""The report of a cycling model, alone or at work on a recording."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats
from spikeloop.decoders.base import expect_shapes
from spikeloop.decoders.cycling.bouts import Pedalling
from spikeloop.decoders.cycling.features import ROTATING
from spikeloop.decoders.cycling.gaussians import contour
from spikeloop.decoders.cycling.states import NAMES, STOP
from spikeloop.decoders.cycling.trace import Trace, trace
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.protocol.names import TASK_EVENT
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.tasks import CYCLING_TASKS
from spikeloop.simulation.tasks.steering import Steering
from spikeloop.simulation.tasks.track import TRACK_OUTCOMES, WINDOW_CYCLES
from ..analysis.cycling import Scored, cycling_scores, pedalling_of
from ..analysis.fitting import split_at
from ..formats.binning import bin_recording
from .page import BLUE, COLORS, GREY, RED, Plot, Section
from .plots import bars

_CLASSES = {"forward": COLORS[2], "backward": RED, "stopped": GREY}
_STATE_COLORS = (None, COLORS[4], COLORS[3], COLORS[5], GREY)
_EXCERPT_S, _JOURNEY_S = 25, 60
_MOST_POINTS = 1500
_MOST_BOUTS = 3
_FACTS = {
    "peak_correlation": "peak correlation",
    "lag_ms": "lag (ms)",
    "initial_direction_accuracy": "initial direction right",
    "false_start_rate": "false starts per trial",
    "stopping_error_ms": "stopping error (ms)",
    "stopping_error_cycles": "stopping error (cycles)",
}


def cycling_section(
    model: Model, recording: Recording | None, split: float, simulated: bool
) -> Section:
    _check_arrays(model)
    forward, backward = model.arrays["plane_variance"].tolist()
    facts: dict[str, object] = {
        "variance in the forward plane": forward,
        "variance in the backward plane": backward,
    }
    seen, pedalling, over_time = None, None, []
    if recording:
        data = bin_recording(recording, model.meta.bin_ns)
        first = min(split_at(data, split), len(data) - 1)
        seen = Trace(*(values[first:] for values in trace(model.program(), data)))
        decoded, data = decode(model, data).velocity[first:], data.take(slice(first, None))
        pedal = None
        if data.signals.keys() & {"position", "velocity"} and data.velocity().shape[1] == 1:
            pedalling, pedal = pedalling_of(data, model), data.velocity()
            scores = cycling_scores(model, [Scored(data, decoded)])
            facts |= {label: scores.get(name) for name, label in _FACTS.items()}
        t_s = (first + np.arange(len(data))) * data.bin_s
        over_time = [_states(t_s, seen, decoded[:, :1], pedal)]
    plots = [_planes(model, seen, pedalling), _momenta(model, seen, pedalling), _variance(model)]
    return Section("Cycling", facts, [*over_time, *plots], simulated=simulated)


def track_section(
    events: Mapping[str, Sequence[int]], data: Binned, simulated: bool
) -> Section | None:
    """How the trials of each run of a cycling task ended, given each event's times in ns."""
    runs: list[tuple[str, int, list[str]]] = []
    for t_ns, name in sorted((t, name) for name, times in events.items() for t in times):
        if name.startswith(TASK_EVENT):
            runs.append((name.removeprefix(TASK_EVENT), t_ns, []))
        elif runs and name in TRACK_OUTCOMES:
            runs[-1][2].append(name)
    runs = [run for run in runs if run[0] in (*CYCLING_TASKS, Steering.name) and run[2]]
    if not runs:
        return None
    rows = [
        (name, t_ns / SECOND, len(outcomes), *map(outcomes.count, TRACK_OUTCOMES))
        for name, t_ns, outcomes in runs
    ]
    table = [("task", "from (s)", "trials", *TRACK_OUTCOMES), *rows]
    return Section("Track", {}, _journey(data, runs[-1][1] / SECOND), [table], simulated)


def _check_arrays(model: Model) -> None:
    """Loading a model checks only what its step needs."""
    arrays = model.arrays
    try:
        paths = {n: (len(arrays[n]), ROTATING) for n in ("forward_path", "backward_path")}
        expect_shapes(arrays, plane_variance=(2,), variance_captured=(3,), **paths)
    except (KeyError, TypeError, ValueError):
        raise InputError("the model lacks the record of its training; fit it again") from None


def _planes(model: Model, seen: Trace | None, pedalling: Pedalling | None) -> Plot:
    def draw(figure: Figure) -> None:
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        for plane, (axes, title) in enumerate(zip(panels, _CLASSES, strict=False)):
            dims = slice(2 * plane, 2 * plane + 2)
            for (name, color), sign in zip(_CLASSES.items(), (1, -1), strict=False):
                bouts = [b for b in pedalling.bouts if b.sign == sign] if pedalling else []
                for bout in bouts[:_MOST_BOUTS] if seen else []:
                    single = seen.rotation[bout.rows, dims] if seen else np.zeros((0, 2))
                    axes.plot(*single.T, color=color, linewidth=0.5, alpha=0.3)
                axes.plot(*model.arrays[f"{name}_path"][:, dims].T, color=color, label=name)
            axes.set(title=f"{title} plane", xlabel="first dimension", aspect="equal")
        panels[0].set_ylabel("second dimension")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)

    thin = f", and the filter's state in {_MOST_BOUTS} bouts each way (thin)" if pedalling else ""
    return Plot("Rotational planes", f"The training average{thin}.", draw, wide=True)


def _momenta(model: Model, seen: Trace | None, pedalling: Pedalling | None) -> Plot:
    def draw(figure: Figure) -> None:
        axes, per_s = figure.subplots(), 1 / model.bin_s
        if seen and pedalling:
            labels = pedalling.going(1), pedalling.going(-1), pedalling.stopped
            for label, color in zip(labels, _CLASSES.values(), strict=True):
                points = seen.momentum[label][:: 1 + label.sum() // _MOST_POINTS]
                axes.plot(*(per_s * points.T), ".", color=color, markersize=2, alpha=0.35)
        for row, (name, color) in zip(model.arrays["momenta"], _CLASSES.items(), strict=True):
            axes.plot(*(per_s * contour(row, 3).T), color=color, label=name)
        axes.set(xlabel="in the forward plane (1/s)", ylabel="in the backward plane (1/s)")
        figure.legend(loc="outside upper right", ncols=3)

    dots = "; dots are from the recording" if pedalling else ""
    return Plot("Angular momentum", f"The fitted Gaussians at Mahalanobis distance 3{dots}.", draw)


def _variance(model: Model) -> Plot:
    dims = 1 + len(model.arrays["projection"])
    names = f"decoder's {dims}", "kinematic 5", f"top {dims} components"
    shares = dict(zip(names, model.arrays["variance_captured"].tolist(), strict=True))
    caption = "By sets of dimensions, of the trial-averaged training rates."
    return bars("Variance captured", caption, shares, "share")


def _states(t_s: Floats, seen: Trace, decoded: Floats, pedal: Floats | None) -> Plot:
    shown = t_s < t_s[0] + _EXCERPT_S

    def draw(figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        if pedal is not None:
            top.plot(t_s[shown], pedal[shown], color="black", linewidth=1, label="pedal")
        top.plot(t_s[shown], decoded[shown], color=RED, linewidth=1.2, label="decoded")
        for state in np.setdiff1d(seen.state[shown], [STOP]).astype(int).tolist():
            style = {"color": _STATE_COLORS[state], "alpha": 0.3, "label": NAMES[state]}
            where, across = seen.state[shown] == state, top.get_xaxis_transform()
            top.fill_between(t_s[shown], 0, 1, where, transform=across, linewidth=0, **style)
        bottom.plot(t_s[shown], seen.p_move[shown], color=BLUE, linewidth=1)
        top.set(ylabel="velocity", xmargin=0)
        bottom.set(xlabel="time (s)", ylabel="p_move", xmargin=0, ylim=(-0.05, 1.05))
        figure.legend(loc="outside upper right", ncols=6)

    return Plot("State over time", f"For up to {_EXCERPT_S} s. White is STOP.", draw, wide=True)


def _journey(data: Binned, from_s: float) -> list[Plot]:
    place, target = data.signals.get("cursor"), data.signals.get("target")
    if place is None or target is None or place.shape[1] != target.shape[1]:
        return []
    t_s = np.arange(len(data)) * data.bin_s
    shown = (from_s <= t_s) & (t_s < from_s + _JOURNEY_S)

    def draw(figure: Figure) -> None:
        axes, window = figure.subplots(), (target[shown, :1] + [-WINDOW_CYCLES, WINDOW_CYCLES]).T
        axes.fill_between(t_s[shown], *window, color=GREY, alpha=0.25, linewidth=0)
        axes.plot(t_s[shown], place[shown, 0], color=BLUE, linewidth=1.2)
        axes.set(xlabel="time (s)", ylabel="place on the track (cycles)", xmargin=0)

    caption = f"The last run, for up to {_JOURNEY_S} s. Grey is the target's window."
    return [Plot("Track", caption, draw, wide=True)]
