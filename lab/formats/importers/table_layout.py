"""How a CSV or TSV file was saved: its delimiter, header and way of writing numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from spikeloop.core.errors import InputError

_DELIMITERS = "\t;,| "
_BLANKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
_WORDS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:e[-+]?\d+)?|inf|infinity)")
_LABEL = re.compile(r"(?:ch|chan|channel|elec|electrode|unit|neuron)[ _-]?(\d+)")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_UNIT = re.compile(
    r"[(\[]?((?:[cm]?m|px|[mnuµ\ufffd]?s|sec|hz|counts?|spikes)(?:/m?s)?)[)\]]?", re.I
)
_ERROR_CELL = re.compile(r"#(?:N/A|NV|[A-Z/0]+[!?])")  # a spreadsheet's, not a comment
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    first_line: int  # of the data, from 1
    width: int
    header: list[str]  # empty if there is none
    numeric: list[int]  # the columns that hold numbers


def tidy(cell: str) -> str:
    """A cell without the decoration that spreadsheets add. Blank ones become `nan`."""
    text = cell.strip().lower().lstrip("='").strip('"').replace("\u2212", "-")
    if text in _BLANKS:
        return "nan"
    label = _LABEL.fullmatch(text)
    return label[1] if label else _WORDS.get(text) or _SPACED.sub("", text)


def parse_number(cell: str, decimal: str) -> float:
    text, grouping = tidy(cell), _OTHER[decimal]
    if grouping in text:
        whole, mark, rest = text.partition(decimal)
        if not _GROUPED[grouping].fullmatch(whole):
            raise ValueError(cell)
        text = whole.replace(grouping, "") + mark + rest
    return float(text.replace(",", "."))


def rows_of(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows with their line numbers, without blank ones and `#` comments."""
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            text = "".join(row).strip("\x1a \t\u00a0")
            if text and (text[0] != "#" or _ERROR_CELL.match(text)):
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV ({error}); check its quotes") from None


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    """From the first lines of a file."""
    stated = re.fullmatch(r'"?sep=(.)"?\W*', lines[0].rstrip("\r\n"), re.I) if lines else None
    delimiter = stated[1] if stated else max(_DELIMITERS, key=lambda each: _fit(lines, each))
    rows = list(rows_of(lines, delimiter))
    start = _first_data_row(rows)
    if start is None:
        raise InputError("it has no rows of numbers; give a table with one sample in each row")
    data, width = rows[start:], len(rows[start][1])
    header = _header([row for _, row in rows[:start]], width) or _commented_header(
        lines[: data[0][0] - 1], delimiter, width
    )
    if not header and any(
        len(row) > 1 and not row[0].startswith("sep=") for _, row in rows[:start]
    ):
        raise InputError(
            f"line {data[0][0]} has {width} cells but the header has {len(rows[start - 1][1])}; "
            "name every column, and save decimal commas with semicolons between the cells"
        )
    numeric = [column for column in range(width) if _holds_numbers(data, column)]
    cells = [(line, row[i]) for line, row in data for i in numeric if i < len(row)]
    decimal = decimal or _decimal_mark(cells, delimiter)
    return Layout(delimiter, decimal, data[0][0], max(width, len(header)), header, numeric)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell)))


def _fit(lines: list[str], delimiter: str) -> tuple[bool, int]:
    """Whether the delimiter cuts most rows alike and into numbers. Ties go to the earlier one."""
    try:
        rows = [row for _, row in rows_of(lines[:200], delimiter)]
    except InputError:
        return False, 0
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(map(_is_number, row)))
    alike = max(widths.values(), default=0)
    return (True, 0) if alike > len(rows) / 2 else (False, alike if alike > 1 else -ord(delimiter))


def _first_data_row(rows: list[tuple[int, list[str]]]) -> int | None:
    """The first row with no text where the bulk of the table has numbers."""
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
        if any(not _is_number(cell) and tidy(cell) != "nan" for cell in cells):
            continue
        if not _names_columns(row, first=index == 0):
            return index - _spoilt_rows([row for _, row in rows[:index]])
    return None


def _spoilt_rows(above: list[list[str]]) -> int:
    """How many of the last rows are data with a slip in it, as shown by a header above them."""
    for count, row in enumerate(reversed(above)):
        if len(row) != len(above[-1]):
            break
        if not any(_NUMBER.fullmatch(cell.strip()) for cell in row):
            return count if all(cell.strip() for cell in row) else 0
    return 0


def _names_columns(row: list[str], first: bool) -> bool:
    """Headers that would pass for numbers: `ch1,ch2` and, from pandas, `0,1,2`."""
    cells = [cell.strip().lower() for cell in row if cell.strip()]
    if sum(bool(_LABEL.fullmatch(cell)) for cell in cells) == len(cells) > 1:
        return True
    counted = [str(number) for number in range(len(cells) + 1)]
    return first and len(cells) > 3 and cells in (counted[:-1], counted[1:])


def _holds_numbers(rows: list[tuple[int, list[str]]], column: int) -> bool:
    cells = [row[column] for _, row in rows[:200] if column < len(row)]
    filled = [cell for cell in cells if tidy(cell) != "nan"]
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
    """numpy.savetxt writes the header as a comment."""
    comments = [line.lstrip("# ") for line in lines if line.startswith("#")]
    rows = [row for _, row in rows_of(comments[-1:], delimiter)]
    return [cell.strip() for cell in rows[0]] if rows and len(rows[0]) == width else []


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    doubtful = None
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if not marks or not _is_number(cell):
            continue
        if len(set(marks)) == 2 or not _GROUPED[marks[0]].fullmatch(tidy(cell)):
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
