"""CSV and TSV files: each column is an array, and numbered columns also form a matrix."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import webencodings

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from .arrays import Array, cut_bytes
from .contents import Contents, unit_in
from .scratch import Scratch
from .table_layout import Layout, find_layout, parse_number, rows_of, tidy

_SAMPLE_CHARACTERS = 1 << 18
_LONGEST_LINE = 1 << 20
_MOST_COLUMNS = 1 << 16
_BATCH_CELLS = 1 << 16
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")


def load_table(path: Path, decimal: str | None, progress: Progress) -> Contents:
    size, scratch, rows = path.stat().st_size, Scratch(), 0
    with open_input(path) as stream:
        start = stream.read(_SAMPLE_CHARACTERS)
        _, encoding = webencodings.decode(start, "utf-8")
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError("it is a workbook or an archive, not text; save it as CSV")
        codec = "utf-8-sig" if encoding.name == "utf-8" else "utf-16"  # both drop the mark
        stream.seek(0)
        with io.TextIOWrapper(stream, codec, errors="replace") as text:
            layout = find_layout(_sample(text), decimal)
            if layout.width > _MOST_COLUMNS:
                raise InputError(
                    f"it has {layout.width} columns, past the limit of {_MOST_COLUMNS}; "
                    "save it with one row per bin"
                )
            text.seek(0)
            data = _data_rows(text, layout)
            while batch := list(islice(data, _BATCH_CELLS // layout.width)):
                scratch.append(_numbers(batch, layout).tobytes())
                rows += len(batch)
                progress("read", stream.tell(), size)
    shape = (rows, len(layout.numeric))
    table = Array(shape, partial(cut_bytes, scratch.read, shape, np.dtype(float)), time_axis=0)
    return _name_columns(table, layout)


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE or "\0" in line:
            raise InputError("it is not text in rows; save it as CSV with one sample in each row")
        yield line


def _sample(text: TextIO) -> list[str]:
    lines, characters = [], 0
    for line in _lines(text):
        lines.append(line)
        characters += len(line)
        if characters > _SAMPLE_CHARACTERS and len(lines) > 20:
            break
    return lines


def _data_rows(text: TextIO, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    named = [column for column, name in enumerate(layout.header) if name]
    needed = named[-1] + 1 if named else layout.width
    for line, row in rows_of(_lines(text), layout.delimiter):
        if line < layout.first_line or row == layout.header:  # files joined end to end repeat it
            continue
        if len(row) < needed or (len(row) > needed and "".join(row[needed:]).strip()):
            raise InputError(
                f"line {line} has {len(row)} cells where the table has {needed}; correct or "
                "remove it, and save decimal commas with semicolons between the cells"
            )
        yield line, row + [""] * (layout.width - len(row))


def _numbers(batch: list[tuple[int, list[str]]], layout: Layout) -> Floats:
    if layout.decimal == ".":
        with suppress(ValueError):
            return np.array([[float(row[column]) for column in layout.numeric] for _, row in batch])
    values = np.empty((len(batch), len(layout.numeric)))
    for index, column in enumerate(layout.numeric):
        cells = [row[column] for _, row in batch]
        try:
            if layout.decimal == ",":  # swapped, so that a point fails here and is looked at
                cells = [cell.replace(".", "!").replace(",", ".") for cell in cells]
            values[:, index] = list(map(float, cells))
        except ValueError:
            values[:, index] = [_number(line, row[column], layout) for line, row in batch]
    return values


def _number(line: int, cell: str, layout: Layout) -> float:
    try:
        return parse_number(cell, layout.decimal)
    except ValueError:
        mixed = not tidy(cell).strip("+-.,0123456789")
        remedy = "use one decimal mark throughout, or pass --decimal" if mixed else "remove the row"
        raise InputError(
            f"line {line} has {cell[:40]!r} where a number belongs; correct it, or {remedy}"
        ) from None


def _name_columns(table: Array, layout: Layout) -> Contents:
    if not any(layout.header):
        return Contents({"table": Array(table.shape, table.read)})
    contents = Contents()
    columns, families = {}, defaultdict(list)
    for column, name in enumerate(layout.header):
        if name in columns:
            raise InputError(f"two columns are named {name!r}; rename one")
        if name and column not in layout.numeric:
            contents.unreadable[name] = "text"
        elif name:
            columns[name] = layout.numeric.index(column)
            bare = name.removesuffix(f"({unit_in(name)})").strip()
            if numbered := _NUMBERED.fullmatch(bare):
                family = f"{numbered[1].lower()}*{name.removeprefix(bare)}"
                families[family].append((int(numbered[2]), name))
    for family, members in families.items():
        if len(members) > 1:
            which = [columns.pop(name) for _, name in sorted(members)]
            contents.arrays[family] = table.columns(which)
    contents.arrays |= {name: table.columns([column]) for name, column in columns.items()}
    return contents
