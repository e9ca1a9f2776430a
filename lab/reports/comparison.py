"""The report of a comparison."""

import numpy as np
from matplotlib.figure import Figure

from ..experiments.comparison import Comparison
from .page import COLORS, Plot, Section
from .plots import MEASURES, acquire_times, short


def comparison_sections(comparison: Comparison) -> list[Section]:
    models, measure = comparison.models, MEASURES.get(comparison.measure, comparison.measure)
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
        axes, models = figure.subplots(), comparison.models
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
