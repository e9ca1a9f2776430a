"""CSV and TSV files: each column is an array, and numbered columns also form a matrix.

The first lines show how the table was saved: its delimiter, header and way of writing numbers.
pandas then reads the rows.
"""

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import webencodings

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from ...formats.scratch import Scratch
from ..contents import Array, Contents, cut_bytes, unit_in
from ..limits import refusing_damage

_BATCH_CHARACTERS = 1 << 20  # that are parsed at a time
_SAMPLE_CHARACTERS = 1 << 18  # from which the dialect is found
_MAX_LINE = 1 << 20  # characters
_MAX_COLUMNS = 1 << 16
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")
_DELIMITERS = "\t;,| "
_BLANKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
_WORDS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:e[-+]?\d+)?|inf|infinity)")
_LABEL = re.compile(r"(?:ch|chan|channel|elec|electrode|unit|neuron)[ _-]?(\d+)")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_NEGATIVE = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")  # as accounts write it
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_UNIT = re.compile(
    r"[(\[]?((?:[cm]?m|px|[mnuµ\ufffd]?s|sec|hz|counts?|spikes)(?:/m?s)?)[)\]]?", re.I
)
_ERROR_CELL = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")  # a spreadsheet's, not a comment
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    decimal: str
    first_line: int  # of the data, from 1
    width: int
    header: list[str]  # empty if there is none
    numeric: list[int]  # the columns that hold numbers


def load_table(path: Path, decimal: str | None, progress: Progress) -> Contents:
    scratch = Scratch()
    rows = 0
    with open_input(path) as stream:
        start = stream.read(4)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise InputError("it is a workbook or an archive, not text; save it as CSV")
        _, encoding = webencodings.decode(start, "utf-8")
        codec = "utf-8-sig" if encoding.name == "utf-8" else "utf-16"  # both drop the mark
        stream.seek(0)
        with io.TextIOWrapper(stream, codec, errors="replace") as text:
            dialect = _find_dialect(next(_batches(text, _SAMPLE_CHARACTERS), []), decimal)
            text.seek(0)
            done = 0
            above = set()
            for batch in _batches(text, _BATCH_CHARACTERS):
                lines = dict(enumerate(batch, done + 1))
                # Files that were joined end to end repeat their header.
                above |= {lines.pop(n) for n in range(done + 1, dialect.first_line) if n in lines}
                kept = {n: line for n, line in lines.items() if line not in above and _is_row(line)}
                if kept:
                    values = _parse(kept, dialect)
                    scratch.append(values.tobytes())
                    rows += len(values)
                done += len(batch)
                progress("read", stream.tell(), path.stat().st_size)
    shape = (rows, len(dialect.numeric))
    table = Array(shape, partial(cut_bytes, scratch.read, shape, np.dtype(float)), time_axis=0)
    return _name_columns(table, dialect)


def _batches(text: TextIO, characters: int) -> Iterator[list[str]]:
    """Yield lists of lines. A quoted cell of several lines stays in one of them."""
    lines: list[str] = []
    size = quotes = 0
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE or "\0" in line:
            raise InputError("it is not text in rows; save it as CSV with one sample in each row")
        lines.append(line)
        size += len(line)
        quotes += line.count('"')
        if size > characters and len(lines) > 20 and (not quotes % 2 or size > 2 * characters):
            yield lines
            lines = []
            size = quotes = 0
    if lines:
        yield lines


def _is_row(line: str) -> bool:
    """Tell a row from a blank line, a line of empty cells or a comment."""
    text = line.lstrip(_DELIMITERS + '"\x1a\u00a0\n')
    if not text:
        return line.count('"') % 2 == 1  # it ends a cell of several lines
    return text[0] != "#" or bool(_ERROR_CELL.match(text))


def _parse(lines: dict[int, str], dialect: _Dialect) -> Floats:
    """Read the numeric columns of these lines, which are keyed by their numbers."""
    import pandas as pd  # it is slow to load

    is_spaced = dialect.delimiter == " "
    widths = [len(line.split(None if is_spaced else dialect.delimiter)) for line in lines.values()]
    with refusing_damage("table"):
        frame = pd.read_csv(
            io.StringIO("".join(lines.values())),
            sep=r"\s+" if is_spaced else dialect.delimiter,
            decimal="." if dialect.delimiter == "," else dialect.decimal,
            names=range(min(max(*widths, dialect.width), 2 * _MAX_COLUMNS)),
            index_col=False,
            skipinitialspace=True,
            low_memory=False,
        )
    numbers = list(lines)
    named = [column for column, name in enumerate(dialect.header) if name]
    needed = named[-1] + 1 if named else dialect.width
    # pandas fills a short row up at its end, which need not be where a cell is missing.
    least = max((column + 1 for column in dialect.numeric if column < needed), default=0)
    if len(frame) == len(lines) and min(widths) < least:
        raise InputError(
            f"line {numbers[np.argmin(widths)]} has {min(widths)} cells where the table has "
            f"{needed}; correct or remove it"
        )
    for column in frame.columns[needed:]:
        for row, cell in frame[column].dropna().items():
            if str(cell).strip():
                raise InputError(
                    f"line {numbers[row]} has more cells than the table's {needed}; correct or "
                    "remove it, and save decimal commas with semicolons between the cells"
                )
    values = np.empty((len(frame), len(dialect.numeric)))
    for index, column in enumerate(dialect.numeric):
        cells = frame[column]
        if cells.dtype.kind not in "biuf":  # decorated as a spreadsheet does it, or spoilt
            cells = [_number(*each, dialect.decimal) for each in zip(numbers, cells, strict=False)]
        values[:, index] = cells
    return values


def _number(line: int, cell: Any, decimal: str) -> float:
    if not isinstance(cell, str):
        return float(cell)
    text = _tidy(cell)
    whole, mark, rest = text.partition(decimal)
    if _GROUPED[_OTHER[decimal]].fullmatch(whole):
        whole = whole.replace(_OTHER[decimal], "")
    with suppress(ValueError):
        if _OTHER[decimal] not in whole + rest:
            return float((whole + mark + rest).replace(",", "."))
    is_mixed = not text.strip("+-.,0123456789")
    remedy = "use one decimal mark throughout, or pass --decimal" if is_mixed else "remove the row"
    raise InputError(
        f"line {line} has {cell[:40]!r} where a number belongs; correct it, or {remedy}"
    )


def _name_columns(table: Array, dialect: _Dialect) -> Contents:
    if not any(dialect.header):
        return Contents({"table": Array(table.shape, table.read)})
    contents = Contents()
    columns = {}
    families = defaultdict(list)
    for column, name in enumerate(dialect.header):
        if name in columns:
            raise InputError(f"two columns are named {name!r}; rename one")
        if name and column not in dialect.numeric:
            contents.unreadable[name] = "text"
        elif name:
            columns[name] = dialect.numeric.index(column)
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


def _tidy(cell: str) -> str:
    """Strip a cell of the decoration that spreadsheets add. A blank one becomes `nan`."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().lstrip("='").strip('"')
    text = _NEGATIVE.sub(r"-\1\2", text.replace("\u2212", "-"))
    if text in _BLANKS:
        return "nan"
    label = _LABEL.fullmatch(text)
    return label[1] if label else _WORDS.get(text) or _SPACED.sub("", text)


def _rows_of(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield rows with their line numbers, without blank ones and `#` comments."""
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    first_line = 1
    try:
        for row in reader:
            if _is_row("".join(row)):
                yield first_line, row
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error}); check its quotes") from None


def _find_dialect(lines: list[str], decimal: str | None) -> _Dialect:
    stated = re.fullmatch(r'"?sep=(.)"?\W*', lines[0].rstrip("\r\n"), re.I) if lines else None
    delimiter = stated[1] if stated else max(_DELIMITERS, key=lambda each: _fit(lines, each))
    rows = list(_rows_of(lines, delimiter))
    start = _first_data_row(rows)
    if start is None:
        raise InputError("it has no rows of numbers; give a table with one sample in each row")
    data = rows[start:]
    above = [row for _, row in rows[:start]]
    width = len(data[0][1])
    if width > _MAX_COLUMNS:
        raise InputError(f"it has over {_MAX_COLUMNS} columns; save it with one row for each bin")
    header = _header(above, width) or _commented_header(lines[: data[0][0] - 1], delimiter, width)
    if not header and any(len(row) > 1 and not row[0].startswith("sep=") for row in above):
        raise InputError(
            f"line {data[0][0]} has {width} cells but the header has {len(above[-1])}; "
            "name every column, and save decimal commas with semicolons between the cells"
        )
    numeric = [column for column in range(width) if _holds_numbers(data, column)]
    cells = [(line, row[i]) for line, row in data for i in numeric if i < len(row)]
    decimal = decimal or _decimal_mark(cells, delimiter)
    return _Dialect(delimiter, decimal, data[0][0], max(width, len(header)), header, numeric)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def _fit(lines: list[str], delimiter: str) -> tuple[bool, int]:
    """Score a delimiter: whether it cuts most rows alike and into numbers, and else how many."""
    try:
        rows = [row for _, row in _rows_of(lines[:200], delimiter)]
    except InputError:
        return False, 0
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(_is_number, row)))
    alike = max(widths.values(), default=0)
    return (True, 0) if alike > len(rows) / 2 else (False, alike if alike > 1 else -ord(delimiter))


def _first_data_row(rows: list[tuple[int, list[str]]]) -> int | None:
    """Find the first row with no text where the bulk of the table has numbers."""
    bulk = rows[len(rows) // 2 :][:200]
    if not bulk:
        return None
    width = Counter(len(row) for _, row in bulk).most_common(1)[0][0]
    numeric = [column for column in range(width) if _holds_numbers(bulk, column)]
    for index, (_, row) in enumerate(rows):
        cells = [row[column] for column in numeric if column < len(row)]
        numbers = [cell for cell in cells if _is_number(cell)]
        if not numbers or len(cells) < len(numeric) / 2 or (len(row) == 1 < width):
            continue
        if any(not _is_number(cell) and _tidy(cell) != "nan" for cell in cells):
            continue
        if not _names_columns(row, first=index == 0):
            return index - _spoilt_rows([row for _, row in rows[:index]])
    return None


def _spoilt_rows(above: list[list[str]]) -> int:
    """Count the last rows that are data with a slip in it, as shown by a header above them."""
    for count, row in enumerate(reversed(above)):
        if len(row) != len(above[-1]):
            break
        if not any(_NUMBER.fullmatch(cell.strip()) for cell in row):
            return count if all(cell.strip() for cell in row) else 0
    return 0


def _names_columns(row: list[str], first: bool) -> bool:
    """Recognise headers that would pass for numbers: `ch1,ch2` and, from pandas, `0,1,2`."""
    cells = [cell.strip().lower() for cell in row if cell.strip()]
    if sum(bool(_LABEL.fullmatch(cell)) for cell in cells) == len(cells) > 1:
        return True
    counted = [str(number) for number in range(len(cells) + 1)]
    return first and len(cells) > 3 and cells in (counted[:-1], counted[1:])


def _holds_numbers(rows: list[tuple[int, list[str]]], column: int) -> bool:
    cells = [row[column] for _, row in rows[:200] if column < len(row)]
    filled = [cell for cell in cells if _tidy(cell) != "nan"]
    return sum(map(_is_number, filled)) * 2 >= len(filled)


def _header(above: list[list[str]], width: int) -> list[str]:
    if not above:
        return []
    names = [" ".join(cell.split()) for cell in above[-1]]
    units = [_UNIT.fullmatch(name) for name in names]
    all_units = all(unit or name in ("", "-") for unit, name in zip(units, names, strict=True))
    if all_units and len(above) > 1 and len(above[-2]) == len(names):
        pairs = zip(above[-2], units, strict=True)
        return [f"{name.strip()} ({unit[1]})" if unit else name.strip() for name, unit in pairs]
    lacking = width - len(names)  # a delimiter may end each row of data and not the header
    return names + [""] * lacking if lacking <= 0 or (lacking == 1 and len(names) > 1) else []


def _commented_header(lines: list[str], delimiter: str, width: int) -> list[str]:
    """Read a header that is a comment, as numpy.savetxt writes it."""
    comments = [line.lstrip("# ") for line in lines if line.startswith("#")]
    rows = [row for _, row in _rows_of(comments[-1:], delimiter)]
    return [cell.strip() for cell in rows[0]] if rows and len(rows[0]) == width else []


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    doubtful = None
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if not marks or not _is_number(cell):
            continue
        if len(set(marks)) == 2 or not _GROUPED[marks[0]].fullmatch(_tidy(cell)):
            return marks[-1]
        if len(marks) > 1:
            return _OTHER[marks[0]]
        if marks[0] == "," or delimiter == ";":
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{doubtful[1]!r} on line {doubtful[0]} may have decimals or thousands; "
            "pass --decimal , or --decimal . to say which mark is the decimal one"
        )
    return "."
