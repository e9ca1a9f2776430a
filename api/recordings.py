"""Recordings, from files or from arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MAX_CHANNELS, MAX_DIMS, MS, SECOND, bin_ns_from_ms
from spikeloop.core.options import options_as
from spikeloop.core.progress import Progress, no_progress
from spikeloop.lab.analysis.describe import describe_recording
from spikeloop.lab.analysis.trials import runs_of
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.formats.excerpt import Excerpt
from spikeloop.lab.importers import open_days, open_recording, read_arrays, write_session
from spikeloop.lab.importers.plan import KINEMATICS
from spikeloop.lab.options import ImportOptions
from spikeloop.protocol.recording import Recording as Source
from spikeloop.protocol.session.reader import outline_of
from .arguments import (
    AnyPath,
    checked,
    counts_array,
    path_of,
    power_array,
    real_array,
    with_keywords,
)


class Recording:
    """Crossings and behaviour on one timeline. Get one from `read` or `from_arrays`.

    `channels` is their number, `units` those of position ("" if unknown), and `bin_s` the width
    of the bins in seconds, or None if each crossing has its own time. A file is read anew at each
    use, so it takes little memory. `features` is "crossings", "power" or "both". `dim_names` is
    empty unless the movement's dimensions have names. `subject` is the subject's id, or None.

    `trials`, `events`, `blocks` and `commands` are pandas DataFrames, with times in seconds.
    docs/guides/study.md explains their columns.

    >>> recording = api.read("day1.mcap")
    >>> recording.channels, recording.units, recording.bin_s, recording.simulated
    (32, 'cm', None, True)
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        info = source.info
        self.channels = info.channels
        self.units = info.units
        self.simulated = info.simulated
        self.bin_s = info.resolution_ns / SECOND or None
        self.features = info.features
        self.dim_names = list(info.dim_names)
        self.subject = info.subject_id

    def __repr__(self) -> str:
        return f"<Recording of {self.channels} channels: {self._source.name}>"

    @staticmethod
    @checked
    def from_arrays(
        counts: Any = None,
        bin_s: float | None = None,
        *,
        power: Any = None,
        velocity: Any = None,
        position: Any = None,
        target: Any = None,
        trial: Any = None,
        click: Any = None,
        dim_names: str | list[str] | None = None,
        units: str = "",
        continuous: bool = False,
    ) -> "Recording":
        """A recording from arrays with a row for each bin of `bin_s` seconds. They are copied.

        `counts` is bins × channels, in crossings; a bin with NaN is missing. `position` and
        `target` are bins × dims, in `units`, and `velocity` in those per second; NaN is unknown.
        `trial` gives each bin's trial number. Trials are taken to have gaps between them, unless
        `continuous`. `power` is bins × channels of any float feature, beside `counts` or in their
        place; NaN is unknown. `click` is 1 in each bin of a click, and 0 in the others.

        >>> api.Recording.from_arrays(counts, bin_s=0.02, velocity=velocity, units="cm")
        <Recording of 32 channels: the arrays>
        """
        if bin_s is None:
            raise InputError("bin_s is missing; give the width of the bins, in seconds")
        bin_ms = bin_ns_from_ms(bin_s * 1000) / MS
        neural = _neural(counts, power)
        shape = next(iter(neural.values())).shape
        behavior = {"velocity": velocity, "position": position, "target": target, "trial": trial}
        behavior["click"] = click
        arrays = {n: _rows(n, v, shape) for n, v in behavior.items() if v is not None}
        points = {name: rows for name, rows in arrays.items() if name in KINEMATICS}
        if len({rows.shape[1] for rows in points.values()}) > 1:
            shapes = " and ".join(f"{name} {rows.shape}" for name, rows in points.items())
            raise InputError(f"{shapes} differ in dimensions; give each the same columns")
        given = {"bin_ms": bin_ms, "units": units, "continuous": continuous, "dim_names": dim_names}
        return Recording(read_arrays(neural | arrays, options_as(ImportOptions, given)))

    @property
    def trials(self) -> Any:
        """A row for each trial, with its times, outcome and target, and the task's own values.

        >>> list(api.read("day1.mcap").trials.columns[:5])
        ['task', 'run', 'number', 'start_s', 'stop_s']
        """
        return _tables().trial_table(runs_of(self._source))

    @property
    def events(self) -> Any:
        """The task's events and values, the device's inputs and the operator's notes, in order.

        >>> list(api.read("day1.mcap").events.columns)
        ['time_s', 'name', 'value']
        """
        return _tables().event_table(self._source)

    @property
    def blocks(self) -> Any:
        """A row for each stretch of a named block.

        >>> list(api.read("day1.mcap").blocks.columns)
        ['start_s', 'stop_s', 'name']
        """
        return _tables().block_table(self._source)

    @property
    def commands(self) -> Any:
        """A row for each command that the daemon sent. Other recordings have none.

        >>> len(api.read("day1.mcap").commands)
        0
        """
        return _tables().command_table(self._source)

    @checked
    def between(self, start_s: float = 0.0, stop_s: float | None = None) -> "Recording":
        """The part between two times, as a recording that starts at zero.

        >>> api.read("day1.mcap").between(10, 25).describe()["duration_s"]
        15.0
        """
        return self._cut([(start_s, np.inf if stop_s is None else stop_s)], "between those times")

    @checked
    def in_block(self, name: str) -> "Recording":
        """Every stretch of the block of that name, joined as by `in_trials`.

        >>> api.read("day1.mcap").in_block("training")
        Traceback (most recent call last):
        spikeloop.core.errors.InputError: day1.mcap has no block 'training'; record one with ...
        """
        blocks = self.blocks
        if name not in (known := blocks["name"].unique().tolist()):
            remedy = suggest(name, known) if known else "record one with `ctl record start NAME`"
            raise InputError(f"{self._source.name} has no block {name!r}; {remedy}")
        return self._cut(blocks[blocks["name"] == name][["start_s", "stop_s"]], "in that block")

    def in_trials(self, rows: Any) -> "Recording":
        """Some trials: rows of `trials`, their row numbers, or a boolean for each.

        They follow each other in the order of time, from zero. A decoder starts afresh wherever
        time was cut out.

        >>> recording = api.read("day1.mcap")
        >>> len(recording.in_trials([0, 1, 5]).trials)
        3
        """
        try:
            if not hasattr(rows, "columns"):
                rows = self.trials.iloc[rows if isinstance(rows, slice) else np.atleast_1d(rows)]
            intervals_s = rows[["start_s", "stop_s"]]
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"those are not among its {len(self.trials)} trials; give rows of `trials`, their "
                "row numbers, or a boolean for each"
            ) from None
        return self._cut(intervals_s, "in those trials")

    def _cut(self, intervals_s: Any, where: str) -> "Recording":
        end_s = outline_of(self._source).end_ns / SECOND
        within_s = np.clip(np.reshape(np.asarray(intervals_s, float), (-1, 2)), 0, end_s)
        intervals_ns = np.rint(np.nan_to_num(within_s) * SECOND).astype(np.int64)
        excerpt = Excerpt(self._source, intervals_ns)
        if not excerpt.length_ns:
            raise InputError(f"{self._source.name} has no bin {where}; it lasts {end_s:g} s")
        return Recording(excerpt)

    @checked
    def describe(self, progress: Progress = no_progress, *, check: bool = False) -> dict[str, Any]:
        """What `spikeloop info` prints: channels, events, duration in seconds and so on.

        With `check`, every chunk of a finished session is read, so that damage shows.

        >>> api.read("day1.mcap").describe()["duration_s"]
        30.0
        """
        return describe_recording(self._source, progress, check)

    @checked
    def plot(self, path: AnyPath, overwrite: bool = False) -> None:
        """Draw its rates and behaviour on one time axis, as a PNG. A misreading shows there.

        >>> api.read("day1.npz").plot("day1.png")
        """
        from spikeloop.lab.reports.overview import write_overview  # Matplotlib is slow to load

        write_overview(self._source, path_of(path), overwrite)

    @checked
    def save(
        self, path: AnyPath, overwrite: bool = False, progress: Progress = no_progress
    ) -> None:
        """Write it as a session, as `spikeloop import` does.

        >>> api.read("day1.npz").save("imported.mcap")
        """
        write_session(self._source, path_of(path), overwrite, progress)


def _tables() -> Any:
    from spikeloop.lab.formats import tables  # pandas is slow to load

    return tables


def _neural(counts: Any, power: Any) -> dict[str, NDArray[Any]]:
    arrays = {} if power is None else {"power": power_array(power, ("bins", "channels")).copy()}
    if counts is not None or power is None:
        counts = counts_array(counts, ("bins", "channels"))
        arrays["counts"] = counts.astype(np.float32 if counts.dtype.kind == "f" else np.uint16, "C")
        if counts.dtype.kind == "f":
            arrays["counts"][np.isnan(counts).any(axis=1)] = np.nan
    for name, array in arrays.items():
        if not array.size or array.shape[1] > MAX_CHANNELS:
            raise InputError(
                f"{name} has the shape {array.shape}; give bins × channels, with 1 to "
                f"{MAX_CHANNELS} channels"
            )
    if len({array.shape for array in arrays.values()}) > 1:
        raise InputError("counts and power differ in shape; give both the same bins and channels")
    return arrays


def _rows(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = real_array(name, value)
    max_columns = MAX_DIMS if name in KINEMATICS else 1
    rows = array[:, None] if array.ndim == 1 else array
    if rows.ndim != 2 or len(rows) != shape[0] or not 1 <= rows.shape[1] <= max_columns:
        raise InputError(
            f"{name} has the shape {array.shape} and counts {shape}; give both a row for each "
            f"bin, and {name} no more columns than {max_columns}"
        )
    return rows.astype(np.float64, "C")


Recordings: TypeAlias = Recording | AnyPath | Iterable[Recording | AnyPath]


def sources_of(recordings: Recordings, blocks: Iterable[str] = ()) -> list[Source]:
    """Consecutive parts of a run become one recording."""
    several = isinstance(recordings, Iterable) and not isinstance(recordings, str | np.ndarray)
    listed: list[Any] = list(recordings) if several else [recordings]  # type: ignore[arg-type]
    if not listed or not all(
        isinstance(r, Recording | str) or hasattr(r, "__fspath__") for r in listed
    ):
        raise InputError(
            "recordings must be one or more paths or Recordings; for arrays, use "
            "api.Recording.from_arrays"
        )
    return open_days(
        [r._source if isinstance(r, Recording) else path_of(r) for r in listed], blocks
    )


@with_keywords
def read(
    path: AnyPath | Iterable[AnyPath], *, progress: Progress = no_progress, options: ImportOptions
) -> Recording:
    """Open a session or parts of one run, or a NEV, NS6, NWB, XDF, MATLAB, NumPy, HDF5 or CSV file.

    Most files need no option. docs/reference/importing.md says how arrays are named.

    >>> api.read("day1.npz", velocity="velocity", units="cm").bin_s
    0.02
    """
    paths = path if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    return Recording(open_recording([path_of(each) for each in paths], options, progress))


@dataclass(frozen=True)
class Bins:
    """A recording as arrays, with a row for each bin of `bin_s` seconds.

    `counts` is bins × channels, unsigned, and `valid` is False where the input was missing.
    `position` is bins × dims in the recording's units, and `velocity` in those per second; either
    is NaN where unknown, and None if the recording has no such thing. `signals` has all behaviour
    by name. `segment` changes wherever a bin does not follow on from the one before. `power` is
    bins × channels, in µV² if it came from voltage, or None.

    >>> bins = api.bin("day1.mcap", bin_ms=50)
    >>> bins.counts.shape, bins.velocity.shape, sorted(bins.signals)
    ((600, 32), (600, 2), ['position', 'target', 'trial', 'velocity'])
    """

    counts: NDArray[np.unsignedinteger[Any]]
    bin_s: float
    position: NDArray[np.floating[Any]] | None
    velocity: NDArray[np.floating[Any]] | None
    valid: NDArray[np.bool_]
    segment: NDArray[np.int64]
    signals: dict[str, NDArray[np.floating[Any]]]
    power: NDArray[np.floating[Any]] | None


@checked
def bin(recording: Any, bin_ms: float | None = None) -> Bins:
    """Cut a `Recording`, or the file at a path, into bins of `bin_ms`: by default, its own.

    Behaviour is taken at the middle of each bin.

    >>> api.bin(api.read("day1.npz")).counts.shape
    (1500, 32)
    """
    source = (recording if isinstance(recording, Recording) else read(recording))._source
    bin_ns = source.info.resolution_ns if bin_ms is None else bin_ns_from_ms(bin_ms)
    if not bin_ns:
        raise InputError(f"{source.name} has a time for each crossing; give bin_ms")
    data = bin_recording(source, bin_ns, power=source.info.has_power)
    pos = data.position()
    vel = data.velocity() if pos is not None or "velocity" in data.signals else None
    return Bins(
        data.counts, data.bin_s, pos, vel, data.valid, data.segment, data.signals, data.power
    )
