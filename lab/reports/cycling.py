"""The report of a cycling model, alone or at work on a recording."""

import numpy as np
from matplotlib.figure import Figure

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.base import expect_shapes
from spikeloop.decoders.cycling.bouts import Pedalling
from spikeloop.decoders.cycling.features import ROTATING
from spikeloop.decoders.cycling.gaussians import contour
from spikeloop.decoders.cycling.states import NAMES, STOP
from spikeloop.decoders.cycling.trace import Trace, trace
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.protocol.recording import Recording
from ..analysis.cycling import Scored, cycling_scores, pedalling_of
from ..analysis.evaluation import first_unseen, trained_on
from ..formats.binning import bin_for
from .page import BLUE, COLORS, GREY, RED, Plot, Section
from .plots import bars

_CLASSES = {"forward": COLORS[2], "backward": RED, "stopped": GREY}
_STATE_COLORS = (None, COLORS[4], COLORS[3], COLORS[5], GREY)
_EXCERPT_S = 25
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
        data = bin_for(model, recording)
        first = min(first_unseen(model, recording, data, split), len(data) - 1)
        unseen = not trained_on(model, recording, data)[first:].any()
        seen = Trace(*(values[first:] for values in trace(model.program(), data)))
        decoded, data = decode(model, data).velocity[first:], data.take(slice(first, None))
        pedal = None
        if data.signals.keys() & {"position", "velocity"} and data.velocity().shape[1] == 1:
            pedalling, pedal = pedalling_of(data, model), data.velocity()
            scores = (
                cycling_scores(model, [Scored(data, decoded)]) if unseen else model.meta.held_out
            )
            facts |= {label: scores.get(name) for name, label in _FACTS.items()}
        t_s = (first + np.arange(len(data))) * data.bin_s
        over_time = [_states(t_s, seen, decoded[:, :1], pedal)]
    plots = [_planes(model, seen, pedalling), _momenta(model, seen, pedalling), _variance(model)]
    return Section("Cycling", facts, [*over_time, *plots], simulated=simulated)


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
