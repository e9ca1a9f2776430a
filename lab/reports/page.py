"""The page and its plots. All text is escaped and all plots are embedded, so it loads nothing."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from spikeloop.core.files import atomic_write
from spikeloop.core.native import Floats
from spikeloop.protocol.array_map import ArrayMap

Table: TypeAlias = Sequence[Sequence[object]]  # the first row is the header

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a800")
BLUE = COLORS[0]
RED = COLORS[1]
GREY = COLORS[6]

_HALF_INCHES = 5.4  # width of a plot that takes half the page
# A terminal acts on the first two ranges, and the others turn the text around.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_PLOT_STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={list(COLORS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9.5,
    "legend.frameon": False,
    "text.parse_math": False,  # names come from users
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
}
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff;
  max-width: 1100px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; padding-bottom: .3rem;
  border-bottom: 1px solid #c9ced8 }
mark { font-size: .75rem; padding: .15rem .5rem; border-radius: 3px; background: #ffe9a8 }
dl { display: flex; flex-wrap: wrap; gap: .7rem 2.2rem } dd { margin: 0; font-weight: 600 }
dt, th, figcaption span { color: #566074; font-size: .85rem; font-weight: 400 }
.note { padding: .5rem .8rem; border-left: 3px solid #e69f00; background: #fff6dd }
.table { margin: 1rem 0; overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.6rem .25rem 0; border-bottom: 1px solid #e4e7ec }
.plots { display: grid; grid-template-columns: 1fr 1fr; gap: 1.6rem 1.2rem; margin-top: 1.2rem;
  grid-auto-flow: dense }
figure { margin: 0 } .wide { grid-column: 1 / -1 } img { width: 100% }
figcaption b, figcaption span { display: block }
@media (max-width: 700px) { .plots { grid-template-columns: 1fr } }
</style>"""

MEASURES = {
    "bits_per_s": "achieved bits/s",
    "targets_per_minute": "targets per minute",
    "normalized_time_s_per_cm": "normalised time to target (s/cm)",
    "successes_per_minute": "successes per minute",
    "selections_per_minute": "selections per minute",
}

_MAX_PATHS = 48  # trajectories drawn in one plot
_EXCERPT_S = 20  # how much of the velocity is plotted


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    draw: Callable[[Figure], None]
    wide: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    facts: dict[str, object]
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()
    simulated: bool = False
    notes: Sequence[str] = ()  # what a reader must know before trusting the rest
    plots_first: bool = False  # ahead of long tables


def write_page(title: str, sections: Sequence[Section], output: Path, overwrite: bool) -> None:
    page = render(title, sections)
    with atomic_write(output, overwrite) as stream:
        stream.write(page.encode(errors="replace"))


def render(title: str, sections: Sequence[Section]) -> str:
    heading = f"<title>{_html(title)}</title><h1>{_html(title)}</h1>"
    return "\n".join([_HEAD, heading, *map(_section, sections), "</html>\n"])


def in_words(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "-" if value is None else str(value)


def _html(text: str) -> str:
    return escape(_CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text))


def _section(section: Section) -> str:
    badge = " <mark>simulated</mark>" if section.simulated else ""
    facts = "".join(
        f"<div><dt>{_html(name)}</dt><dd>{_html(in_words(value))}</dd></div>"
        for name, value in section.facts.items()
        if value not in (None, "")
    )
    notes = "".join(f'<p class="note">{_html(note)}</p>' for note in section.notes)
    tables = "".join(map(_table, section.tables))
    plots = "".join(map(_plot, section.plots))
    heading = f"<h2>{_html(section.title)}{badge}</h2>"
    plots = f'<div class="plots">{plots}</div>'
    body = plots + tables if section.plots_first else tables + plots
    return f"{heading}{notes}<dl>{facts}</dl>{body}"


def _table(table: Table) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_html(in_words(cell))}</{tag}>" for cell in cells)

    rows = row(table[0], "th") + "".join(row(cells, "td") for cells in table[1:])
    return f'<div class="table"><table>{rows}</table></div>'


def as_png(draw: Callable[[Figure], None], inches: tuple[float, float]) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context(_PLOT_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have every name in full
        figure = Figure(inches, layout="constrained")
        draw(figure)
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return image.getvalue()


def _plot(plot: Plot) -> str:
    image = as_png(plot.draw, (2 * _HALF_INCHES if plot.wide else _HALF_INCHES, 3.8))
    return (
        f'<figure class="{"wide" if plot.wide else ""}"><figcaption><b>{_html(plot.title)}</b>'
        f'<span>{_html(plot.caption)}</span></figcaption><img alt="{_html(plot.title)}" '
        f'src="data:image/png;base64,{base64.b64encode(image).decode()}"></figure>'
    )


def trajectories(
    what: str, paths: Sequence[Floats], targets: Floats, units: str, names: Sequence[str]
) -> Plot:
    """Plot the first two dimensions of the last paths, with their targets.

    Each path is bins × dims, and `targets` is paths × dims, NaN for none. Both are in `units`.
    """
    shown = paths[-_MAX_PATHS:]

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        colors: dict[bytes, str] = {}
        for path, target in zip(shown, targets[-_MAX_PATHS:], strict=True):
            color = colors.setdefault(target.round(4).tobytes(), COLORS[len(colors) % len(COLORS)])
            axes.plot(path[:, 0], path[:, 1], color=color, linewidth=0.9, alpha=0.8)
            axes.plot(*target[:2], "s", color=color, markersize=11, fillstyle="none")
        axes.set_xlabel(_with_units(short(names[0]), units))
        axes.set_ylabel(_with_units(short(names[1]), units))
        axes.set_aspect("equal", "datalim")
        figure.draw_without_rendering()  # that changes the ticks, which the layout must allow for

    caption = f"The {what}." if np.isnan(targets).all() else f"The {what}; squares mark targets."
    share = f" Last {len(shown)} of {len(paths)} movements." if len(paths) > len(shown) else ""
    return Plot("Trajectories", caption + share, draw)


def approach(distances: Sequence[Floats], bin_s: float, units: str) -> Plot:
    """Plot each movement's distance to target by bin, in `units`. One that ends keeps its last."""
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
    """Plot one or two traces of bins × dims, in `units` per second, against each bin's time.

    The first trace is the reference. Dimensions that are `alike` share a scale and a unit.
    """
    shown = t_s < t_s[0] + _EXCERPT_S
    dims = next(iter(traces.values())).shape[1]
    per_s = f"{units}/s" if units and alike else ""

    def draw(figure: Figure) -> None:
        figure.set_figheight(max(figure.get_figheight(), 0.85 * dims))
        panels = figure.subplots(dims, sharex=True, sharey=alike, squeeze=False)[:, 0]
        for d, axes in enumerate(panels):
            for (name, trace), color in zip(traces.items(), (GREY, RED), strict=False):
                axes.plot(t_s[shown], trace[shown, d], color=color, linewidth=1, label=name)
            axes.set(ylabel=_with_units(short(names[d]), per_s), xmargin=0)
        panels[-1].set_xlabel("time (s)")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)

    caption = f"{' and '.join(traces).capitalize()} velocity, for up to {_EXCERPT_S} s."
    return Plot("Velocity", caption, draw, wide=True)


def agreement(true: Floats, decoded: Floats, name: str, units: str) -> Plot:
    """Plot decoded against true velocity (called `name`): bins × dims, in `units`/s, no NaN."""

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
    """Plot a histogram for each name, of its successful trials' times to target."""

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
    """Plot each channel's mean rate. Rates of exactly zero are marked as silent."""
    silent = np.flatnonzero(rates_hz == 0)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(rates_hz, np.arange(len(rates_hz) + 1) - 0.5, fill=True, color=BLUE)
        axes.plot(silent, np.zeros(len(silent)), "x", color=RED, clip_on=False)
        axes.set(xlabel="channel", ylabel="mean rate (Hz)", xmargin=0.01, ylim=(0, None))

    remark = f"{len(silent)} silent, marked ×" if len(silent) else "none silent"
    return Plot("Channel rates", f"Median {np.median(rates_hz):.1f} Hz; {remark}.", draw)


def array_rates(array: ArrayMap, rates_hz: Floats) -> Plot:
    """Plot the mean rates on an array's map. `rates_hz` covers every channel of the recording."""
    channels, columns, rows, labels = zip(*array.sites, strict=True)
    grid = np.full((max(rows) + 1, max(columns) + 1), np.nan)
    grid[rows, columns] = own_hz = rates_hz[list(channels)]
    top_hz = max(float(own_hz.max()), 1.0)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        image = axes.pcolormesh(grid, cmap="Blues", vmin=0, vmax=top_hz, edgecolors="white")
        size = min(8, 400 / grid.shape[1] / max(1, *map(len, labels)))  # points, to fit a cell
        for column, row, label, rate_hz in zip(columns, rows, labels, own_hz, strict=True):
            legible = "white" if rate_hz > 0.6 * top_hz else "black"
            color = legible if rate_hz else RED
            style: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False}
            axes.text(column + 0.5, row + 0.5, label, size=size, color=color, **style)
        axes.set_axis_off()
        figure.colorbar(image, label="mean rate (Hz)")

    caption = "Each electrode in its place; a silent one's label is red."
    return Plot(f"Array {array.name}", caption, draw)


def latency(latency_us: Floats, bin_us: float) -> Plot:
    """Plot a histogram of each bin's latency, from its close to its command's send."""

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
    """Format a tick label for a log axis, whose own labels need the maths parser."""
    return f"{value:,.10g}"


def short(name: str) -> str:
    """Cut a user's name for something to fit in a plot."""
    printable = "".join(letter if letter.isprintable() else "?" for letter in name)
    return printable if len(printable) <= 24 else f"…{printable[-23:]}"


def _with_units(label: str, units: str) -> str:
    return f"{label} ({short(units)})" if units else label


def drift(t_s: Floats, scores: Floats) -> Plot:
    """Plot the drift: a shift in standard deviations for each time in `t_s`."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(t_s, scores, color=BLUE)
        axes.set(xlabel="time (s)", ylabel="drift (z-score)", ylim=(0, None), xmargin=0)

    caption = "How far the typical channel's rate over the last 10 s was from what was expected."
    return Plot("Drift", caption, draw, wide=True)
