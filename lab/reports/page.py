"""The page. All text is escaped and all plots are embedded images, so it runs and loads nothing."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

import matplotlib
from matplotlib.figure import Figure

Table: TypeAlias = Sequence[Sequence[object]]  # the first row is the header

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a800")
BLUE = COLORS[0]
RED = COLORS[1]
GREY = COLORS[6]

_HALF_INCHES = 5.4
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
    return f'{heading}{notes}<dl>{facts}</dl>{tables}<div class="plots">{plots}</div>'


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
    image = as_png(plot.draw, (_HALF_INCHES * (1 + plot.wide), 3.8))
    return (
        f'<figure class="{"wide" * plot.wide}"><figcaption><b>{_html(plot.title)}</b>'
        f'<span>{_html(plot.caption)}</span></figcaption><img alt="{_html(plot.title)}" '
        f'src="data:image/png;base64,{base64.b64encode(image).decode()}"></figure>'
    )
