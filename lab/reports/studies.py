"""The reports of a comparison, of a sweep, and of a recurrent decoder's training."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from spikeloop.decoders.pipeline.model import Model
from ..experiments.comparison import Comparison
from ..experiments.results import Angles, Scores
from .page import COLORS, MEASURES, Plot, Section, acquire_times, plain_number, short

_MEASURES = {"velocity_r2": "velocity R²", "targets_per_minute": "targets per minute"}
_STUDIES = {  # title, and the axis along which the levels lie
    "electrodes": ("Electrode loss", "most informative electrodes lost"),
    "stale": ("Stale training data", "test day"),
    "days": ("Days of training", "days trained on, counting back"),
}
_MAX_TICKS = 12
_MIN_R2 = -1.0  # a failed decoder can score far less, and would flatten the others' lines
_ERROR_PREFIX = "held_out_error."  # of the model's arrays that hold a history of errors


def comparison_sections(comparison: Comparison) -> list[Section]:
    models = comparison.models
    measure = MEASURES.get(comparison.measure, comparison.measure)
    facts: dict[str, object] = {
        "task": comparison.title,
        "blocks per model": len(models[0].blocks),
        "trials per block": comparison.trials_per_block,
    }
    scores = [
        ("model", f"{measure} (95 % interval)", "success rate"),
        *((model.name, model.score, model.success_rate) for model in models),
    ]
    pairs = [
        ("first", "second", "difference (95 % interval)", "p, paired t", "p, Wilcoxon"),
        *(
            (pair.first, pair.second, pair.difference, pair.p_paired_t, pair.p_wilcoxon)
            for pair in comparison.pairs
        ),
    ]
    times_s = {model.name: model.times_to_target_s for model in models}
    plots = [_blocks(comparison, measure), acquire_times(times_s)]
    return [Section("Comparison", facts, plots, [scores, pairs], comparison.simulated)]


def _blocks(comparison: Comparison, measure: str) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        models = comparison.models
        blocks = np.array([model.blocks for model in models], float)
        axes.plot(blocks, np.arange(len(models)), ".-", color="#c3c8d0", linewidth=0.6)
        for row, model in enumerate(models):
            mean, low, high = np.array([model.score.mean, model.score.low, model.score.high], float)
            color = COLORS[row % len(COLORS)]
            axes.plot([low, high], [row, row], color=color, linewidth=3)
            axes.plot(mean, row, "o", color=color, markersize=8)
        axes.set_yticks(range(len(models)), [short(model.name) for model in models])
        axes.set(xlabel=short(measure) if measure == comparison.measure else measure)
        axes.set_ylim(len(models) - 0.5, -0.5)

    return Plot("Performance", "Means with 95 % intervals. Grey lines join paired blocks.", draw)


def sweep_section(sweep: Scores | Angles) -> Section:
    if isinstance(sweep, Angles):
        facts: dict[str, object] = {"days": len(sweep.days), "components": sweep.components}
        nearest = [("day", "most alike", "angle (°)"), *sweep.nearest()]
        return Section("Likeness of days", facts, [_angles(sweep)], [nearest], sweep.simulated)
    facts = {
        "measure": _MEASURES[sweep.measure],
        "training days": len(sweep.training_days) or "each test day's first part",
        "test days": len(sweep.test_days),
    }
    table = [("decoder", *sweep.columns), *((name, *row) for name, row in sweep.means().items())]
    return Section(_STUDIES[sweep.study][0], facts, [_scores(sweep)], [table], sweep.simulated)


def training_sections(model: Model) -> list[Section]:
    """Report the held-out error during training. Empty unless the model has snapshots."""
    steps = model.arrays.get("snapshot_steps", np.zeros(0)).ravel()
    errors = {
        name.removeprefix(_ERROR_PREFIX): history
        for name, history in model.arrays.items()
        if name.startswith(_ERROR_PREFIX) and history.shape == steps.shape and (history > 0).any()
    }

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for name, history in errors.items():
            marks = [int(history.argmin())]
            axes.plot(steps, history, "o-", markevery=marks, label=f" {short(name)}")
        axes.set(xlabel="training step", ylabel="mean squared error, standardised", yscale="log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(plain_number))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.legend()

    plot = Plot("Held-out error", "At each snapshot. A dot marks the one that was kept.", draw)
    simulated = any(source.get("simulated") for source in model.meta.training)
    return [Section("Training", {}, [plot], simulated=simulated)] if errors else []


def _scores(sweep: Scores) -> Plot:
    title, label = _STUDIES[sweep.study]
    by_day = sweep.study == "stale"
    places = range(len(sweep.test_days)) if by_day else sweep.levels
    has_error_bars = not by_day and len(sweep.test_days) > 1
    cut = sweep.measure == "velocity_r2" and min(map(min, sweep.means().values())) < _MIN_R2

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for name, means in sweep.means().items():
            errors = None
            if has_error_bars:
                errors = np.std(sweep.scores[name], axis=0, ddof=1) / np.sqrt(len(sweep.test_days))
            style = "o--" if name.endswith("same day") else "o-"
            # matplotlib hides a label that starts with an underscore.
            axes.errorbar(places, means, errors, fmt=style, markersize=4, label=f" {short(name)}")
        if sweep.study == "days":
            axes.set_xscale("log")
            axes.minorticks_off()
        _ticks(axes.xaxis, places, sweep.test_days if by_day else list(map(str, places)))
        axes.set(xlabel=label, ylabel=_MEASURES[sweep.measure])
        if cut:
            axes.set_ylim(_MIN_R2, 1)
        elif sweep.measure == "targets_per_minute":
            axes.set_ylim(0)
        figure.legend(loc="outside right upper")

    caption = "Means over the test days, with their standard errors." if has_error_bars else ""
    if cut:
        caption += f" Scores below {_MIN_R2:g} are cut off."
    return Plot(title, caption, draw, wide=True)


def _angles(sweep: Angles) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        days = range(len(sweep.days))
        image = axes.imshow(np.where(np.eye(len(days)), np.nan, sweep.angles_deg), cmap="viridis")
        for axis in (axes.xaxis, axes.yaxis):
            _ticks(axis, days, sweep.days)
        axes.tick_params("x", labelrotation=90)
        figure.colorbar(image, label="least principal angle (°)")

    caption = "Between each pair of days' top principal components; dark days are alike."
    return Plot("Principal angles", caption, draw)


def _ticks(axis: Axis, places: Sequence[int], names: Sequence[str]) -> None:
    every = -(-len(places) // _MAX_TICKS)
    axis.set_ticks(places[::every], [short(name.rpartition("/")[2]) for name in names[::every]])
