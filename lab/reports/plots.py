"""Plots of plain arrays, for any section to use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from spikeloop.core.native import Floats
from spikeloop.protocol.array_map import ArrayMap
from .page import BLUE, COLORS, GREY, RED, Plot

MEASURES = {
    "bits_per_s": "achieved bits/s",
    "targets_per_minute": "targets per minute",
    "normalized_time_s_per_cm": "normalised time to target (s/cm)",
    "successes_per_minute": "successes per minute",
    "selections_per_minute": "selections per minute",
}

_MAX_PATHS = 48
_EXCERPT_S = 20


def trajectories(
    what: str, paths: Sequence[Floats], targets: Floats, units: str, names: Sequence[str]
) -> Plot:
    """Each path is bins × dims, and `targets` is paths × dims, NaN where there was none.

    Both are in `units`. Only the first two dimensions are drawn.
    """
    shown = paths[-_MAX_PATHS:]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        colors: dict[bytes, str] = {}
        for path, target in zip(shown, targets[-_MAX_PATHS:], strict=True):
            color = colors.setdefault(target.round(4).tobytes(), COLORS[len(colors) % len(COLORS)])
            axes.plot(path[:, 0], path[:, 1], color=color, linewidth=0.9, alpha=0.8)
            axes.plot(*target[:2], "s", color=color, markersize=11, fillstyle="none")
        axes.set(
            xlabel=_with_units(short(names[0]), units), ylabel=_with_units(short(names[1]), units)
        )
        axes.set_aspect("equal", "datalim")
        figure.draw_without_rendering()  # that changes the ticks, which the layout must allow for

    caption = f"The {what}." if np.isnan(targets).all() else f"The {what}; squares mark targets."
    share = f" Last {len(shown)} of {len(paths)} movements." if len(paths) > len(shown) else ""
    return Plot("Trajectories", caption + share, draw)


def approach(distances: Sequence[Floats], bin_s: float, units: str) -> Plot:
    """Each movement's distance to its target, in `units`, with a value for each of its bins.

    One that has ended keeps its last.
    """
    bins = int(np.percentile([len(distance) for distance in distances], 90))
    padded = [np.pad(d[:bins], (0, max(bins - len(d), 0)), "edge") for d in distances]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        t_s = np.arange(bins) * bin_s
        low, median, high = np.percentile(padded, [25, 50, 75], axis=0)
        axes.fill_between(t_s, low, high, alpha=0.2, linewidth=0)
        axes.plot(t_s, median, color=BLUE)
        axes.set(xlabel="time since the target appeared (s)", ylabel=_with_units("distance", units))
        axes.set_ylim(0)

    return Plot("Distance to target", "Median and quartiles over movements.", draw)


def velocities(
    t_s: Floats, traces: Mapping[str, Floats], units: str, names: Sequence[str], alike: bool
) -> Plot:
    """One or two traces of bins × dims, in `units` per second, and a time for each bin.

    The first trace is the reference. Dimensions that are `alike` share a scale and a unit.
    """
    shown = t_s < t_s[0] + _EXCERPT_S
    dims = next(iter(traces.values())).shape[1]

    def draw(figure: Figure) -> None:
        figure.set_figheight(max(figure.get_figheight(), 0.85 * dims))
        panels = figure.subplots(dims, sharex=True, sharey=alike, squeeze=False)[:, 0]
        for d, axes in enumerate(panels):
            for (name, trace), color in zip(traces.items(), (GREY, RED), strict=False):
                axes.plot(t_s[shown], trace[shown, d], color=color, linewidth=1, label=name)
            axes.set(
                ylabel=_with_units(short(names[d]), f"{units}/s" if units and alike else ""),
                xmargin=0,
            )
        panels[-1].set_xlabel("time (s)")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)

    caption = f"{' and '.join(traces).capitalize()} velocity, for up to {_EXCERPT_S} s."
    return Plot("Velocity", caption, draw, wide=True)


def agreement(true: Floats, decoded: Floats, name: str, units: str) -> Plot:
    """Both velocities are bins × dims, in `units` per second, with no NaN. `name` is of `true`."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        per_s = units and f"{units}/s"
        limit = float(np.quantile(np.abs(true), 0.999)) * 1.1 or 1.0
        edges = np.linspace(-limit, limit, 70)
        counts = np.histogram2d(true.ravel(), decoded.ravel(), (edges, edges))[0]
        axes.pcolormesh(edges, edges, np.log1p(counts.T), cmap="Blues")
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--")
        axes.set(xlabel=_with_units(name, per_s), ylabel=_with_units("decoded", per_s))

    caption = "Every bin and axis; darker is more frequent, on a log scale."
    return Plot("Decoded against true velocity", caption, draw)


def acquire_times(times_s: Mapping[str, Sequence[float]]) -> Plot:
    """A histogram for each name, of a time for each successful trial."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        longest_s = max(max(times, default=0) for times in times_s.values())
        # A multiple of both papers' bins, so that frame times do not beat against the edges.
        edges = np.arange(-1e-6, longest_s + 0.12, 0.06 if longest_s < 10 else longest_s / 100)
        lines = [
            axes.stairs(np.histogram(times, edges)[0], edges, fill=len(times_s) == 1, linewidth=1.4)
            for times in times_s.values()
        ]
        if len(lines) > 1:
            axes.legend(lines, [short(name) for name in times_s])
        axes.set(xlabel="time to target (s)", ylabel="trials")

    return Plot("Acquire times", "Successful trials, without the final hold.", draw)


def channel_rates(rates_hz: Floats) -> Plot:
    """`rates_hz` has each channel's mean rate. Those of exactly zero are marked as silent."""
    silent = np.flatnonzero(rates_hz == 0)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(rates_hz, np.arange(len(rates_hz) + 1) - 0.5, fill=True, color=BLUE)
        axes.plot(silent, np.zeros(len(silent)), "x", color=RED, clip_on=False)
        axes.set(xlabel="channel", ylabel="mean rate (Hz)", xmargin=0.01, ylim=(0, None))

    remark = f"{len(silent)} silent, marked ×" if len(silent) else "none silent"
    return Plot("Channel rates", f"Median {np.median(rates_hz):.1f} Hz; {remark}.", draw)


def array_rates(array: ArrayMap, rates_hz: Floats) -> Plot:
    """`rates_hz` has a mean rate for every channel of the recording, not only this array's."""
    channels, columns, rows, labels = zip(*array.sites, strict=True)
    grid = np.full((max(rows) + 1, max(columns) + 1), np.nan)
    grid[rows, columns] = own_hz = rates_hz[list(channels)]
    top_hz = max(float(own_hz.max()), 1.0)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        image = axes.pcolormesh(grid, cmap="Blues", vmin=0, vmax=top_hz, edgecolors="white")
        size = min(8, 400 / grid.shape[1] / max(1, *map(len, labels)))  # points, to fit a cell
        for column, row, label, rate_hz in zip(columns, rows, labels, own_hz, strict=True):
            color = RED if not rate_hz else "white" if rate_hz > 0.6 * top_hz else "black"
            style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
            axes.text(column + 0.5, row + 0.5, label, size=size, color=color, **style)
        axes.set_axis_off()
        figure.colorbar(image, label="mean rate (Hz)")

    return Plot(
        f"Array {array.name}", "Each electrode in its place; a silent one's label is red.", draw
    )


def latency(latency_us: Floats, bin_us: float) -> Plot:
    """`latency_us` has a value for each bin, from its close to its command's send."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        values = np.maximum(latency_us, 1)
        edges = np.geomspace(values.min() / 1.5, max(values.max(), bin_us) * 1.5, 80)
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=BLUE)
        axes.axvline(bin_us, color=RED, linestyle="--", label="one bin")
        axes.set(xscale="log", yscale="log", xlabel="latency (µs)", ylabel="bins")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(plain_number))
            axis.set_minor_formatter(NullFormatter())
        figure.legend(loc="outside upper right")

    median, p99 = np.percentile(latency_us, [50, 99])
    caption = f"From a bin's close until it is sent. Median {median:,.0f} µs, 99 % {p99:,.0f} µs."
    return Plot("Latency", caption, draw)


def bars(title: str, caption: str, values: Mapping[str, float], label: str) -> Plot:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        names = [name.replace("_", " ") for name in values]
        axes.bar_label(axes.bar(names, list(values.values()), 0.6), fmt="%.3g", padding=2)
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set(ylabel=label, ymargin=0.12)

    return Plot(title, caption, draw)


def plain_number(value: float, _: object) -> str:
    """A tick label for a log axis, whose own labels need the maths parser."""
    return f"{value:,.10g}"


def short(name: str) -> str:
    """A user's name for something, cut to fit in a plot."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in name)
    return printable if len(printable) <= 24 else f"…{printable[-23:]}"


def _with_units(label: str, units: str) -> str:
    return f"{label} ({short(units)})" if units else label


def drift(t_s: Floats, scores: Floats) -> Plot:
    """`scores` has a shift in spreads for each time in `t_s`."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(t_s, scores, color=BLUE)
        axes.set(xlabel="time (s)", ylabel="drift (spreads)", ylim=(0, None), xmargin=0)

    caption = "How far the typical channel's rate over the last 10 s was from what was expected."
    return Plot("Drift", caption, draw, wide=True)
