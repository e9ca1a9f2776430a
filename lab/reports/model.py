"""The report of a model. That of a cycling model may also show it at work on a recording."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.decoders.base import expect_shapes
from spikeloop.decoders.click import ClickMeta
from spikeloop.decoders.cycling.bouts import Pedalling
from spikeloop.decoders.cycling.features import ROTATING, Trace, contour, trace
from spikeloop.decoders.cycling.options import NAMES, STOP
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITIES
from spikeloop.protocol.recording import Recording
from ..analysis.cycling import PedalledPart, cycling_scores, pedalling_of
from ..analysis.dynamics import analyze, modes
from ..analysis.evaluation import first_unseen, trained_on
from ..formats.binning import bin_for_model
from .page import BLUE, COLORS, GREY, RED, Plot, Section, bars, channel_rates, plain_number

_CLASSES = {"forward": COLORS[2], "backward": RED, "stopped": GREY}
_STATE_COLORS = (None, COLORS[4], COLORS[3], COLORS[5], GREY)  # by the decoder's state
_EXCERPT_S = 25  # how much of the recording the states are plotted for
_MAX_POINTS = 1500  # of each class, in the plot of angular momentum
_MAX_BOUTS = 3  # drawn for each direction of pedalling
_FACTS = {
    "peak_correlation": "peak correlation",
    "lag_ms": "lag (ms)",
    "initial_direction_accuracy": "initial direction right",
    "false_start_rate": "false starts per trial",
    "stopping_error_ms": "stopping error (ms)",
    "stopping_error_cycles": "stopping error (cycles)",
}

_RESPONSE_S = 0.6  # length of the impulse response
_SETTLING_S = 1.0  # of baseline input before the impulse
_MAX_PROBED = 256  # channels whose impulse response is measured


def cycling_section(
    model: Model, recording: Recording | None, split: float, simulated: bool
) -> Section:
    _check_arrays(model)
    forward, backward = model.arrays["plane_variance"].tolist()
    facts: dict[str, object] = {
        "variance in the forward plane": forward,
        "variance in the backward plane": backward,
    }
    traced = None
    pedalling = None
    plots = []
    if recording:
        data = bin_for_model(model, recording)
        first = min(first_unseen(model, recording, data, split), len(data) - 1)
        unseen = not trained_on(model, recording, data)[first:].any()
        traced = Trace(*(values[first:] for values in trace(model.program(), data)))
        decoded = decode(model, data).velocity[first:]
        data = data.take(slice(first, None))
        pedal = None
        if data.signals.keys() & {"position", "velocity"} and data.velocity().shape[1] == 1:
            pedalling = pedalling_of(data, model)
            pedal = data.velocity()
            scores = model.meta.held_out
            if unseen:
                scores = cycling_scores(model, [PedalledPart(data, decoded)])
            facts |= {label: scores.get(name) for name, label in _FACTS.items()}
        t_s = (first + np.arange(len(data))) * data.bin_s
        plots.append(_states(t_s, traced, decoded[:, :1], pedal))
    plots += [_planes(model, traced, pedalling), _momenta(model, traced, pedalling)]
    return Section("Cycling", facts, [*plots, _variance(model)], simulated=simulated)


def _check_arrays(model: Model) -> None:
    """Check the arrays that the plots need. Loading a model checks only those of its step."""
    arrays = model.arrays
    try:
        paths = {n: (len(arrays[n]), ROTATING) for n in ("forward_path", "backward_path")}
        expect_shapes(arrays, plane_variance=(2,), variance_captured=(3,), **paths)
    except (KeyError, TypeError, ValueError):
        raise InputError("the model lacks the record of its training; fit it again") from None


def _planes(model: Model, traced: Trace | None, pedalling: Pedalling | None) -> Plot:
    def draw(figure: Figure) -> None:
        panels = figure.subplots(1, 2, sharex=True, sharey=True)
        for plane, (axes, title) in enumerate(zip(panels, _CLASSES, strict=False)):
            dims = slice(2 * plane, 2 * plane + 2)
            for (name, color), sign in zip(_CLASSES.items(), (1, -1), strict=False):
                bouts = [b for b in pedalling.bouts if b.sign == sign] if pedalling else []
                if traced:
                    for bout in bouts[:_MAX_BOUTS]:
                        single = traced.rotation[bout.rows, dims]
                        axes.plot(*single.T, color=color, linewidth=0.5, alpha=0.3)
                axes.plot(*model.arrays[f"{name}_path"][:, dims].T, color=color, label=name)
            axes.set(title=f"{title} plane", xlabel="first dimension", aspect="equal")
        panels[0].set_ylabel("second dimension")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)

    thin = f", and the filter's state in {_MAX_BOUTS} bouts each way (thin)" if pedalling else ""
    return Plot("Rotational planes", f"The training average{thin}.", draw, wide=True)


def _momenta(model: Model, traced: Trace | None, pedalling: Pedalling | None) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        per_s = 1 / model.bin_s
        if traced and pedalling:
            labels = pedalling.going(1), pedalling.going(-1), pedalling.stopped
            for label, color in zip(labels, _CLASSES.values(), strict=True):
                points = traced.momentum[label][:: 1 + label.sum() // _MAX_POINTS]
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


def _states(t_s: Floats, traced: Trace, decoded: Floats, pedal: Floats | None) -> Plot:
    shown = t_s < t_s[0] + _EXCERPT_S

    def draw(figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        if pedal is not None:
            top.plot(t_s[shown], pedal[shown], color="black", linewidth=1, label="pedal")
        top.plot(t_s[shown], decoded[shown], color=RED, linewidth=1.2, label="decoded")
        for state in np.setdiff1d(traced.state[shown], [STOP]).astype(int).tolist():
            style = {"color": _STATE_COLORS[state], "alpha": 0.3, "label": NAMES[state]}
            where = traced.state[shown] == state
            across = top.get_xaxis_transform()
            top.fill_between(t_s[shown], 0, 1, where, transform=across, linewidth=0, **style)
        bottom.plot(t_s[shown], traced.p_move[shown], color=BLUE, linewidth=1)
        top.set(ylabel="velocity", xmargin=0)
        bottom.set(xlabel="time (s)", ylabel="p_move", xmargin=0, ylim=(-0.05, 1.05))
        figure.legend(loc="outside upper right", ncols=6)

    return Plot("State over time", f"For up to {_EXCERPT_S} s. White is STOP.", draw, wide=True)


def model_sections(model: Model, recording: Recording | None, split: float) -> list[Section]:
    """Report a model, with further sections for an ndf or a cycling decoder."""
    meta = model.meta
    facts: dict[str, object] = {
        "decoder": meta.decoder,
        "id": model.id,
        "channels": meta.electrodes,
        "features": meta.features,
        "bin (ms)": meta.bin_ns / MS,
        "units": meta.units,
        **({"dimensions": ", ".join(meta.dim_names)} if meta.dim_names else {}),
        **(_click_facts(meta.click) if meta.click else {}),
        "trained on": ", ".join(str(source.get("file")) for source in meta.training),
        **{f"--{name.replace('_', '-')}": value for name, value in meta.options.items()},
    }
    simulated = any(source.get("simulated") for source in meta.training)
    cycling = model.decoder.locomotion and "plane_variance" in model.arrays
    # One crossing does not move a state machine.
    plots = [] if cycling or not meta.dims else [_impulse_response(model)]
    if recording is None and model.counted and meta.knows_channels:
        plots.append(channel_rates(model.arrays["mean_counts"][: model.counted] / model.bin_s))
    sections = [Section("Model", facts, plots, simulated=simulated)]
    if meta.decoder == "ndf":
        sections.append(_dynamics(model, recording, split, simulated))
    if cycling:
        sections.append(cycling_section(model, recording, split, simulated))
    return sections


def _click_facts(click: ClickMeta) -> dict[str, object]:
    return {f"click: {name}": value for name, value in click.model_dump().items()}


def _impulse_response(model: Model) -> Plot:
    """Plot the response to one crossing. It runs the step itself, so it serves any decoder."""
    channels = model.meta.channels
    settling = round(_SETTLING_S / model.bin_s)
    bins = settling + round(_RESPONSE_S / model.bin_s)
    program = model.program()
    cursor = np.zeros(MAX_DIMS)
    cursor[: model.meta.dims] = model.meta.center

    def velocity(channel: int, extra: int) -> Floats:
        program.reset()
        baseline = np.array(model.arrays["mean_counts"])
        out = np.zeros((bins, OUT_SIZE))
        probe = baseline + extra * (np.arange(channels) == channel)
        for row in range(bins):
            run_step(program.addresses, probe if row == settling else baseline, cursor, out[row])
        return out[settling:, VELOCITIES]

    def draw(figure: Figure) -> None:
        probed = range(0, channels, -(-channels // _MAX_PROBED))
        rest = velocity(0, 0)
        sizes = np.linalg.norm([velocity(channel, 1) - rest for channel in probed], axis=2)
        axes = figure.subplots()
        lag_ms = np.arange(bins - settling) * model.meta.bin_ns / MS
        axes.fill_between(lag_ms, *np.percentile(sizes, [10, 90], axis=0), alpha=0.2, linewidth=0)
        axes.plot(lag_ms, np.median(sizes, axis=0), color=BLUE)
        axes.set(xlabel="time since the crossing (ms)", ylabel="change in velocity (units/s)")
        axes.set_ylim(0)

    caption = "Effect of one extra crossing: median and 10-90 % over channels."
    return Plot("Impulse response", caption, draw)


def _dynamics(model: Model, recording: Recording | None, split: float, simulated: bool) -> Section:
    facts: dict[str, object] = {"latent states": len(model.arrays["dynamics"])}
    plots = [_eigenvalues(model)]
    if len(history := model.arrays.get("log_likelihood", np.zeros(0)).ravel()):
        plots.append(_learning_curve(history))
    if recording:
        found = analyze(model, recording, split)
        facts["share of state change due to dynamics"] = found["dynamics_share"]
        caption = "Variance of the next bin's counts that is predicted; 0 is the mean rate."
        plots.append(bars("Forward prediction", caption, found["variance_predicted"], "share"))
        if ratios := found["hold_over_reach"]:
            caption = "Mean speed while holding over mean speed while reaching."
            plots.append(bars("Hold against reach", caption, ratios, "ratio"))
    return Section("Neural dynamics", facts, plots, simulated=simulated)


def _eigenvalues(model: Model) -> Plot:
    found = modes(model)
    decaying = [mode for mode in found if mode["time_constant_ms"]]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        points = np.array([(mode["time_constant_ms"], mode["frequency_hz"]) for mode in decaying])
        axes.plot(*points.reshape(-1, 2).T, "o", color=BLUE, alpha=0.75)
        times_ms = np.append(points.reshape(-1, 2)[:, 0], [15, 800])
        axes.set(xscale="log", xlim=(times_ms.min() / 1.6, times_ms.max() * 1.6))
        axes.set(xlabel="time constant (ms)", ylabel="frequency (Hz)")
        axes.xaxis.set_major_formatter(FuncFormatter(plain_number))
        axes.xaxis.set_minor_formatter(NullFormatter())

    caption = "One point per real eigenvalue or conjugate pair."
    if len(decaying) < len(found):
        caption += f" {len(found) - len(decaying)} with no time constant are left out."
    return Plot("Eigenvalues", caption, draw)


def _learning_curve(log_likelihood: Floats) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(log_likelihood - log_likelihood[0], color=BLUE)
        axes.set(xlabel="iteration", ylabel="log-likelihood gained")

    return Plot("Expectation maximisation", "On the training data.", draw)
