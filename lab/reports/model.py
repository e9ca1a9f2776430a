"""The report of a model."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.places import OUT_SIZE, VELOCITIES
from spikeloop.protocol.recording import Recording
from ..analysis.dynamics import analyze, modes
from .cycling import cycling_section
from .page import BLUE, Plot, Section
from .plots import bars, channel_rates, plain_number

_RESPONSE_S, _SETTLING_S = 0.6, 1.0
_MOST_PROBED = 256


def model_sections(model: Model, recording: Recording | None, split: float) -> list[Section]:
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
    plots = [] if cycling else [_memory(model)]  # one crossing does not move a state machine
    if recording is None and model.counted and meta.knows_channels:
        plots.append(channel_rates(model.arrays["mean_counts"][: model.counted] / model.bin_s))
    sections = [Section("Model", facts, plots, simulated=simulated)]
    if meta.decoder == "ndf":
        sections.append(_dynamics(model, recording, split, simulated))
    if cycling:
        sections.append(cycling_section(model, recording, split, simulated))
    return sections


def _click_facts(click: Clicking) -> dict[str, object]:
    return {f"click: {name}": value for name, value in click.model_dump().items()}


def _memory(model: Model) -> Plot:
    """Found by running the step itself, so it serves any decoder."""
    channels, settling = model.meta.channels, round(_SETTLING_S / model.bin_s)
    bins = settling + round(_RESPONSE_S / model.bin_s)
    program, cursor = model.program(), np.zeros(MAX_DIMS)
    cursor[: model.meta.dims] = model.meta.center

    def velocity(channel: int, extra: int) -> Floats:
        program.reset()
        usual, out = np.array(model.arrays["mean_counts"]), np.zeros((bins, OUT_SIZE))
        probe = usual + extra * (np.arange(channels) == channel)
        for row in range(bins):
            run_step(program.addresses, probe if row == settling else usual, cursor, out[row])
        return out[settling:, VELOCITIES]

    def draw(figure: Figure) -> None:
        probed, rest = range(0, channels, -(-channels // _MOST_PROBED)), velocity(0, 0)
        sizes = np.linalg.norm([velocity(channel, 1) - rest for channel in probed], axis=2)
        axes, lag_ms = figure.subplots(), np.arange(bins - settling) * model.meta.bin_ns / MS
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
