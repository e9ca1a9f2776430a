"""Where a source's electrodes lie and what they are called, from Blackrock's .cmp files."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import webencodings
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS

_MAX_BYTES = 1 << 20  # read from a map's file
_MAX_SIDE = 512  # columns or rows of an array
_MAX_LABEL = 32  # characters
_BANK_CHANNELS = 32
_HEADSTAGE_CHANNELS = 128
_ARRAY_GAP = 3  # a gap of this many electrode pitches begins another array
_DEFAULT_COLUMNS = "col", "row", "bank", "elec", "label"
_COLUMN_NAMES = {
    **dict.fromkeys(("c", "col", "column", "x"), "col"),
    **dict.fromkeys(("r", "row", "y"), "row"),
    **dict.fromkeys(("b", "bank"), "bank"),
    **dict.fromkeys(("e", "elec", "electrode", "term", "terminal", "pin"), "elec"),
    **dict.fromkeys(("l", "label", "name"), "label"),
    **dict.fromkeys(("s", "size", "sz"), "size"),
}
_NUMBER = re.compile(r"-?\d{1,7}(\.0*)?", re.ASCII)
_Coordinate = Annotated[int, Field(ge=0, lt=_MAX_SIDE)]


class Site(NamedTuple):
    channel: Annotated[int, Field(ge=0, lt=MAX_CHANNELS)]  # as spikeloop counts them
    column: _Coordinate  # from the left
    row: _Coordinate  # from the bottom
    label: str


class ArrayMap(BaseModel):
    name: str
    sites: list[Site] = Field(min_length=1)


class _Electrode(NamedTuple):
    id: int  # on the device, from 1
    column: int
    row: int
    label: str


def first_of_headstage(channel_id: int) -> int:
    return 1 + max(channel_id - 1, 0) // _HEADSTAGE_CHANNELS * _HEADSTAGE_CHANNELS


def read_maps(
    files: Mapping[int, Path], ids: Sequence[int], first_channel: int = 0
) -> list[ArrayMap]:
    """Read map files, keyed by the id of each one's A1. `ids` are the source's, in order."""
    channels = {id_: first_channel + i for i, id_ in enumerate(ids)}
    maps = []
    seen = set[int]()
    for first_id, path in files.items():
        try:
            electrodes = [each._replace(id=each.id + first_id - 1) for each in _read(path)]
            if twice := seen & (own := {each.id for each in electrodes}):
                raise InputError(
                    f"another map has channel id {min(twice)} too; correct their first ids"
                )
            if not own & channels.keys():
                raise InputError(
                    f"its channel ids, {min(own)} to {max(own)}, are none of the source's; give "
                    "the id of its first channel, as in map = {129 = ...}"
                )
            arrays = list(_arrays(electrodes))
            for number, array in enumerate(arrays, 1):
                name = path.stem if len(arrays) == 1 else f"{path.stem} {number}"
                selected = [site for site in _on_a_grid(array) if site.channel in channels]
                if sites := [site._replace(channel=channels[site.channel]) for site in selected]:
                    maps.append(ArrayMap(name=name, sites=sites))
        except InputError as error:
            raise InputError(f"the map {path}: {error}") from None
        seen |= own
    return maps


def stored_maps(origin: Mapping[str, object], channels: int) -> list[ArrayMap]:
    """Return the maps in a recording's origin; none if they are damaged."""
    try:
        maps = TypeAdapter(list[ArrayMap]).validate_python(origin.get("arrays", []))
    except ValidationError:
        return []
    return maps if all(site.channel < channels for each in maps for site in each.sites) else []


def map_metadata(maps: Sequence[ArrayMap]) -> dict[str, object]:
    """Serialise the maps for a recording's origin and the telemetry."""
    return {"arrays": [each.model_dump(mode="json") for each in maps]} if maps else {}


def _read(path: Path) -> list[_Electrode]:
    with open_input(path) as stream:
        text, _ = webencodings.decode(stream.read(_MAX_BYTES), "utf-8")
    order: Sequence[str] = _DEFAULT_COLUMNS
    found: dict[int, _Electrode] = {}
    for number, line in enumerate(text.splitlines(), 1):
        is_comment = line.lstrip(' \t"').startswith("//")
        cells = _cells(line.replace("//", "", 1) if is_comment else line.partition("//")[0])
        names = [_COLUMN_NAMES.get(cell.lower().strip("',"), "") for cell in cells]
        if set(_DEFAULT_COLUMNS[:4]) <= set(names) and all(names[:4]):
            order = names
        elif cells and not is_comment:
            electrode = _electrode(order, cells)
            if not electrode and (found or _looks_like_row(cells)):  # else it is the description
                raise InputError(
                    f"line {number} is not {' '.join(filter(None, order))}, with a bank from A and "
                    f"an electrode from 1 to {_BANK_CHANNELS}; correct it, or begin it with //"
                )
            if electrode and found.setdefault(electrode.id, electrode) != electrode:
                raise InputError(f"line {number} places an earlier line's channel anew; remove one")
    if not found:
        raise InputError("it lists no electrode; give a .cmp file with rows of col row bank elec")
    return list(found.values())


def _cells(line: str) -> list[str]:
    """Split a line at white space or, as a spreadsheet saves it, at commas or semicolons."""
    line = line.replace("\0", "").strip("\x1a")[: csv.field_size_limit() - 1]
    mark = next((mark for mark in ";," if line.count(mark) >= 3), "\t")
    return " ".join(next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])).split()


def _looks_like_row(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells[:4]) >= 3


def _electrode(order: Sequence[str], cells: list[str]) -> _Electrode | None:
    named = dict(zip(order, cells, strict=False))
    if order[-1] == "label":  # it may have spaces
        named["label"] = " ".join(cells[len(order) - 1 :])
    bank = named.get("bank", "").upper()
    numbers = [named.get(n, "") for n in ("col", "row", "elec")]
    if not (re.fullmatch("[A-Z]", bank) and all(map(_NUMBER.fullmatch, numbers))):
        return None
    column, row, pin = (int(float(number)) for number in numbers)
    label = (named.get("label") or f"{bank}{pin}")[:_MAX_LABEL]
    channel_id = _BANK_CHANNELS * (ord(bank) - ord("A")) + pin
    return _Electrode(channel_id, column, row, label) if 1 <= pin <= _BANK_CHANNELS else None


def _steps(electrodes: list[_Electrode]) -> np.ndarray[tuple[int, int], np.dtype[np.int64]]:
    """Return electrodes × 2 in grid steps from the corner. Files in µm have a common factor."""
    places = np.array([each[1:3] for each in electrodes])
    places -= places.min(axis=0)
    return places // max(np.gcd.reduce(places.ravel()), 1)  # type: ignore[no-any-return]


def _arrays(electrodes: list[_Electrode]) -> Iterator[list[_Electrode]]:
    """Split a file into its arrays: set apart, or on the same places under other prefixes."""
    groups: dict[object, list[_Electrode]] = defaultdict(list)
    if len({each[1:3] for each in electrodes}) < len(electrodes):
        keys: list[object] = [re.sub(r"\d+$", "", each.label) for each in electrodes]
    else:
        sides = []
        for along in _steps(electrodes).T:
            taken = np.unique(along)
            pitch = np.diff(taken).min(initial=_MAX_SIDE)
            starts = taken[1:][np.diff(taken) >= _ARRAY_GAP * pitch]
            sides.append(np.searchsorted(starts, along, "right"))
        keys = list(zip(*sides, strict=True))
    for key, electrode in zip(keys, electrodes, strict=True):
        groups[key].append(electrode)
    yield from sorted(groups.values(), key=min)


def _on_a_grid(array: list[_Electrode]) -> list[Site]:
    """Place an array's electrodes on its grid, with each one's id as its channel."""
    places = _steps(array).tolist()
    if np.max(places) >= _MAX_SIDE:
        raise InputError(f"an array is over {_MAX_SIDE} places wide; correct its columns and rows")
    at: dict[tuple[int, int], _Electrode] = {}
    for (column, row), electrode in zip(places, array, strict=True):
        if (other := at.setdefault((column, row), electrode)) != electrode:
            raise InputError(f"{other.label} and {electrode.label} are in one place; move one")
    return [Site(each.id, *place, each.label) for place, each in at.items()]
