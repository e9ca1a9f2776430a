"""A recording's rates and behaviour on one time axis, in which a misreading shows."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.protocol.names import POWER, names_for
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import outline_of, power_grid
from ..formats.binning import bin_recording
from .page import GREY, as_png, short

_MIN_BIN_NS = 50 * MS
_MAX_VALUES = 1 << 26  # bins × channels; a longer recording gets wider bins
_EXCERPT_S = 15  # length of the close-up on the right
_MAX_COLUMNS = 1500  # of the image of the rates, roughly
_MAX_BREAKS = 300  # with more breaks than this, none is drawn


def write_overview(recording: Recording, path: Path, overwrite: bool = False) -> None:
    """Write a PNG: the whole recording on the left, its first seconds of movement on the right."""
    if path.suffix.lower() != ".png":
        raise InputError(f"{path} is to be a picture; end its name in .png")
    info = recording.info
    is_power = recording.info.features == POWER
    wanted_ns = max(_MIN_BIN_NS, outline_of(recording).end_ns * info.channels // _MAX_VALUES)
    step_ns = info.resolution_ns or power_grid(recording, is_power).width_ns or _MIN_BIN_NS
    data = bin_recording(recording, max(wanted_ns // step_ns, 1) * step_ns, (), is_power)
    picture = as_png(partial(_draw, recording, data), (13, 8))
    with atomic_write(path, overwrite) as stream:
        stream.write(picture)


def _draw(recording: Recording, data: Binned, figure: Figure) -> None:
    signals = {"position": data.position()}
    if data.position() is not None or "velocity" in data.signals:
        signals["velocity"] = data.velocity()
    shown = {name: values for name, values in signals.items() if values is not None}
    rates = data.counts / np.float32(data.bin_s) if data.power is None else data.power
    rates = np.where(data.valid[:, None], rates, np.float32(np.nan))
    moving = data.valid & finite_rows(shown.get("velocity", np.zeros((len(data), 1))))
    first = int(moving.argmax())
    excerpt = slice(first, first + max(round(_EXCERPT_S * SECOND / data.bin_ns), 2))
    heights = [3, 1, *[1.3] * len(shown)]
    panels = figure.subplots(
        len(heights), 2, sharex="col", height_ratios=heights, width_ratios=[3, 2]
    )
    for column, rows in zip(panels.T, (slice(0, len(data)), excerpt), strict=True):
        t_s = (np.arange(len(data))[rows] + 0.5) * data.bin_s
        _draw_rates(column[0], column[1], t_s, rates[rows], data)
        for axes, (name, values) in zip(column[2:], shown.items(), strict=True):
            labels = names_for(values.shape[1], recording.info.dim_names)
            for trace, label in zip(values[rows].T, labels, strict=True):
                axes.plot(t_s, trace, linewidth=0.8, label=short(label))
            unit = short(recording.info.units) + ("/s" if name == "velocity" else "")
            axes.set_ylabel(f"{name} ({unit})" if recording.info.units else name)
        if len(breaks_s := t_s[data.after_breaks()[rows]] - data.bin_s / 2) <= _MAX_BREAKS:
            for axes in column[1:]:
                across = axes.get_xaxis_transform()
                axes.vlines(breaks_s, 0, 1, GREY, linewidth=0.5, alpha=0.5, transform=across)
        column[-1].set(xlabel="time (s)", xlim=(t_s[0] - data.bin_s / 2, t_s[-1] + data.bin_s / 2))
    if shown:
        panels[2, 1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    simulated = ", simulated" if recording.info.simulated else ""
    name = short(Path(recording.name).name)
    figure.suptitle(f"{name}{simulated}. Grey is missing time, and upright lines are breaks.")


def _draw_rates(image: Axes, line: Axes, t_s: Floats, rates: Floats, data: Binned) -> None:
    """Draw each channel's z-scored rate, so that weak ones show too, and the mean rate."""
    edges = np.arange(0, len(rates), max(len(rates) // _MAX_COLUMNS, 1))
    known = np.add.reduceat(np.isfinite(rates), edges, dtype=np.float32)
    means = np.add.reduceat(np.nan_to_num(rates), edges) / np.where(known, known, np.nan)
    masked = np.ma.masked_invalid(means)
    z_scores = (masked - masked.mean(axis=0)) / np.ma.maximum(masked.std(axis=0), 1e-12)
    extent = t_s[0] - data.bin_s / 2, t_s[-1] + data.bin_s / 2, -0.5, rates.shape[1] - 0.5
    image.imshow(z_scores.T, "Blues", vmin=-1, vmax=3, aspect="auto", origin="lower", extent=extent)
    image.set(ylabel="channel", facecolor="#cccccc")
    line.plot(t_s[edges], masked.mean(axis=1), color=GREY, linewidth=0.8)
    line.set_ylabel("mean rate (Hz)" if data.power is None else "mean power")
