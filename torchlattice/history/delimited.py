"""Separated text to a grid."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from torchlattice.errors import InputError
from torchlattice.history import limits
from torchlattice.history.decoding import decode
from torchlattice.history.grid import Grid, NoTable
from torchlattice.history.notes import setting
from torchlattice.history.numerals import is_number
from torchlattice.history.settings import Settings
from torchlattice.history.spellings import spell

_SEPARATORS = "\t;,|"
_LOOK = 200_000
_FOREIGN = re.compile(
    r'\s*(?:(?P<HTML>(?i:<!doctype|<html|<table))|(?P<XML><\?xml)|(?P<JSON>\{\s*"|\[\s*[\[{])|(?P<PDF>%PDF))'
)


def read_text(data: bytes, settings: Settings) -> Grid:
    limits.ROWS.enforce(max(data.count(b"\n"), data.count(b"\r")))
    expected = [*settings.columns, *settings.rename, *settings.name_column, settings.date_column or ""]
    content, notes = decode(data, settings.encoding, expected)
    if foreign := _FOREIGN.match(content[:1000]):
        raise NoTable(f"It holds {foreign.lastgroup}, not a table. Download the data again as CSV or xlsx.")
    if '="' in content:  # ="007", which makes a spreadsheet keep text
        content = re.sub(r'(?<![^\r\n\t;,|])="', '"', content)
    declared = re.match(r'"?sep=(.)"?[\r\n]', content)
    separator = settings.separator or (declared[1] if declared else _separator(content))
    if separator != " ":
        limits.COLUMNS.enforce(max((line.count(separator) for line in content[:_LOOK].splitlines()), default=0))
        limits.CELLS.enforce(content.count(separator) + content.count("\n"))
    try:
        grid = Grid.of(_rows(_lines(content), separator), separator)
    except csv.Error as error:
        raise InputError(f"It cannot be split into fields ({error}). Look for a quote that is not closed.") from None
    grid.notes += notes
    if len(grid.widths) > 3 and content[-1] not in "\r\n" and grid.widths[-1] < grid.widths[-4:-1].min():
        # A download that broke off may have cut the last number short.
        grid.notes.append(f"dropped {grid.place(-1)}, which is cut short")
        return Grid(grid.cells[:-1], grid.lines[:-1], grid.widths[:-1], separator, grid.notes)
    return grid


def _lines(content: str) -> Iterator[str]:
    for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", content):
        if line.end() - line.start() > 1000 * limits.COLUMNS.most:
            raise InputError(f"It has a line of {line.end() - line.start():,} characters. Give a table in rows.")
        yield line[0]


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = map(_aligned, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    for row in reader:
        if reader.line_num > start and any(_swallows_rows(field, separator) for field in row):
            raise InputError(f"A quote opened on line {start} is not closed. Close or remove it.")
        yield start, [field.strip() for field in row]
        start = reader.line_num + 1


def _aligned(line: str) -> str:
    """Where wider gaps part the columns, quote the names and dates that have single spaces inside."""
    fields = re.split(r" {2,}|\s*\t\s*", line.strip())
    if len(fields) == 1 or '"' in line:
        return " ".join(fields)
    return " ".join(field if _is_several(field) else f'"{field}"' for field in fields)


def _is_several(field: str) -> bool:
    return " " in field and not spell(field) and all(is_number(word) or spell(word) for word in field.split())


def _swallows_rows(field: str, separator: str) -> bool:
    rows = [line.split(separator) for line in field.splitlines()[1:]]
    return any(any(map(spell, row)) and any(map(is_number, row)) for row in rows)


def _separator(content: str) -> str:
    """Return the separator that leaves the most digits in whole dates and numbers."""
    head = list(islice(io.StringIO(content[:_LOOK], newline=None), 2000))
    lines = head[:: max(1, len(head) // 60)]
    scores = {separator: sum(_clean_digits(line, separator) for line in lines) for separator in _SEPARATORS + " "}
    # Spaces also occur inside dates, numbers and titles, so they must win by far.
    scores[" "] //= 3
    best = max(scores, key=scores.__getitem__)
    if not scores[best] and any(re.fullmatch(r'"[^"]*\d[,;\t][^"]*\d"\s*', line) for line in lines):
        raise InputError(
            f"Each line is one quoted field. Remove the quotes around lines, or set {setting('separator')}."
        )
    return best


def _clean_digits(line: str, separator: str) -> int:
    try:
        _, row = next(_rows([line], separator))
    except csv.Error:
        return 0
    clean = [field for field in row[:50] if is_number(field) or spell(field)] if len(row) > 1 else []
    return sum(map(str.isdigit, "".join(clean)))
