"""Reading a text file, such as a CSV, into a grid of cells.

The bytes are decoded, the separator between fields is found, and the lines are split. Both the encoding and the
separator are worked out from the content, unless the user's settings give them. Text that turns out to be a web page
is split at its tags; Nord Pool and others save such pages under the name .xls.
"""

import codecs
import csv
import html
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from charset_normalizer import from_bytes

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import parse_date
from torchlattice.history.cells.numbers import is_number
from torchlattice.history.common import limits
from torchlattice.history.common.grid import Grid, NoTable
from torchlattice.history.common.messages import setting
from torchlattice.history.common.settings import ReadSettings

_SEPARATORS = "\t;,|"
_HEAD = 200_000  # characters that are studied for the separator, so that a long file takes no longer
_HEAD_LINES = 2000  # of those, likewise
_TRIAL_LINES = 60  # spread over the head, on which each separator is tried
_TRIAL_FIELDS = 50  # of each such line
_SPACE_HANDICAP = 3  # spaces also occur inside dates, numbers and titles, so they must win by this factor
_LONGEST_LINE = 1000  # characters for each column allowed; a longer line is no row of a table
_FOREIGN = re.compile(
    r'\s*(?:(?P<HTML>(?i:<!doctype|<html|<table))|(?P<XML><\?xml)|(?P<JSON>\{\s*"|\[\s*[\[{])|(?P<PDF>%PDF))'
)
_HTML_TABLE = re.compile(r"(?:^|>)\s{0,100}<table\b", re.IGNORECASE)
_FORMAT_ROW = re.compile(r'^(?:"?\d{1,3}[sdn]"?[\t;,| ]+){2,5000}"?\d{1,3}[sdn]"?[\t;,| ]*(?=\r|$)', re.MULTILINE)
_QUOTED_LINE = re.compile(r'"(?:[^"]|"")*+"')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Commonest first. A table has too few words for a detector to choose well among all the pages there are.
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850"]
_OTHER = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp866", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874"]
_RANK_PENALTY = 0.02  # added to the detector's score for each place down those lists, so the commoner page wins ties
_DETECTION_BYTES = 1_000_000  # that are searched for words; with the next, it bounds the detector's time
_DETECTION_WORDS = 500
_UTF16_BYTES = 4000  # in which the zero bytes of UTF-16 are counted
_STRAY_ZEROS = 1e-3  # the share of zero bytes that padding explains; more of them mean binary data
_UTF8_EVIDENCE = 10  # continuation bytes for each invalid one; a code page forms valid UTF-8 only by chance
_FEW_ACCENTS = 9  # more high bytes than this between plain letters mean a Latin script

_HTML_ROW = re.compile(r"<tr\b[^<>]*>", re.IGNORECASE)
_HTML_CELL = re.compile(r"<t[dh]\b([^<>]*)>", re.IGNORECASE)
_HTML_CELL_END = re.compile(r"</t[dhr]\b|</table", re.IGNORECASE)
_COLUMN_SPAN = re.compile(r"colspan\W{1,4}(\d{1,4})", re.IGNORECASE)


def read_text(data: bytes, settings: ReadSettings) -> Grid:
    limits.ROWS.enforce(max(data.count(b"\n"), data.count(b"\r")))
    expected = [*settings.columns, *settings.rename, *settings.name_column, settings.date_column or ""]
    content, notes = _decode(data, settings.encoding, expected)
    if _HTML_TABLE.search(content, 0, _HEAD):
        page = _read_html(content)
        if any(map(parse_date, page.cells[:_HEAD_LINES].flat)):
            page.notes += notes
            return page
    if foreign := _FOREIGN.match(content[:1000]):
        raise NoTable(f"It holds {foreign.lastgroup}, not a table. Download the data again as CSV or xlsx.")
    content = re.sub(r'(?<![^\r\n\t;,|])="', '"', content)  # ="007", which makes a spreadsheet keep text
    content = _without_line_quotes(_without_format_row(content))
    declared = re.match(r'"?sep=(.)"?[\r\n]', content)
    separator = settings.separator or (declared[1] if declared else _separator(content))
    if separator != " ":
        limits.COLUMNS.enforce(max((line.count(separator) for line in content[:_HEAD].splitlines()), default=0))
        limits.CELLS.enforce(content.count(separator) + content.count("\n"))
    try:
        grid = Grid.of(_rows(_lines(content), separator), separator)
    except csv.Error as error:
        raise InputError(f"It cannot be split into fields ({error}). Look for a quote that is not closed.") from None
    grid.notes += notes
    if len(grid.widths) > 3 and content[-1] not in "\r\n" and grid.widths[-1] < grid.widths[-4:-1].min():
        # A download that broke off may have cut the last number short.
        grid.notes.append(f"dropped {grid.place(-1)}, which is cut short")
        last = grid.cells[-1, : grid.widths[-1]].tolist()
        return Grid(grid.cells[:-1], grid.lines[:-1], grid.widths[:-1], separator, grid.notes, cut_short=last)
    return grid


def _without_format_row(content: str) -> str:
    """Blank the row such as `5s 15s 20d` under the header of an RDB table, whose fields would pass for data."""
    found = _FORMAT_ROW.search(content, 0, _HEAD)
    return _FORMAT_ROW.sub("", content) if found else content


def _without_line_quotes(content: str) -> str:
    """Undo what a spreadsheet does to a file that it opened as one column: it quotes each line whole."""
    head = content[:_HEAD].splitlines()[:_TRIAL_LINES]
    if not all(_QUOTED_LINE.fullmatch(line) for line in head[:-1] or head) or '""' not in content[:_HEAD]:
        return content
    return "\n".join(
        line[1:-1].replace('""', '"') if _QUOTED_LINE.fullmatch(line) else line for line in content.splitlines()
    )


def _lines(content: str) -> Iterator[str]:
    longest = _LONGEST_LINE * limits.COLUMNS.most
    for found in re.finditer(r"[^\r\n]*(?:\r*\n|\r|$)", content):
        if len(line := found[0]) > longest:
            raise InputError(f"It has a line of {len(line):,} characters. Give a table in rows.")
        yield line


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = map(_aligned, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 1
    for row in reader:
        if reader.line_num > start and any(_swallows_rows(field, separator) for field in row):
            raise InputError(f"A quote opened on line {start} is not closed. Close or remove it.")
        yield start, list(map(str.strip, row))
        start = reader.line_num + 1


def _aligned(line: str) -> str:
    """Where wider gaps part the columns, quote the names and dates that have single spaces inside."""
    fields = re.split(r" {2,}|\s*\t\s*", line.strip())
    if len(fields) == 1 or '"' in line:
        return " ".join(fields)
    return " ".join(field if _is_several(field) else f'"{field}"' for field in fields)


def _is_several(field: str) -> bool:
    return " " in field and not parse_date(field) and all(is_number(word) or parse_date(word) for word in field.split())


def _swallows_rows(field: str, separator: str) -> bool:
    """Tell whether a quoted field of several lines holds rows of data, as it does if its quote was never closed."""
    rows = [line.split(separator) for line in field.splitlines()[1:]]
    return any(any(map(parse_date, row)) and any(map(is_number, row)) for row in rows)


def _separator(content: str) -> str:
    """Return the separator that leaves the most digits in whole dates and numbers."""
    head = list(islice(io.StringIO(content[:_HEAD], newline=None), _HEAD_LINES))
    lines = head[:: max(1, len(head) // _TRIAL_LINES)]
    scores = {separator: sum(_clean_digits(line, separator) for line in lines) for separator in _SEPARATORS + " "}
    scores[" "] //= _SPACE_HANDICAP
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
    clean = [field for field in row[:_TRIAL_FIELDS] if is_number(field) or parse_date(field)] if len(row) > 1 else []
    return sum(map(str.isdigit, "".join(clean)))


def _decode(data: bytes, encoding: str | None, expected: Sequence[str]) -> tuple[str, list[str]]:
    """Return the text, and a note if its code page was guessed. `expected` are names that it should hold."""
    notes = []
    is_given = encoding is not None
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unicode(data)
    if encoding is None:
        encoding = _code_page(data, expected)
        notes.append(f"decoded as {encoding} (set `encoding` if names look wrong)")
    try:
        content = data.decode(encoding, "strict" if is_given else "replace")
    except LookupError:
        raise InputError(f"{setting('encoding')} is {encoding!r}, which is unknown. Try utf-8 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"It is not {encoding} text ({error}). Set {setting('encoding')}, or download it again."
        ) from None
    # Marks recur inside files that were glued together; DOS programs end a file with Ctrl-Z.
    content = content.replace("\ufeff", "").rstrip("\x1a\0")
    if content.count("\0") < _STRAY_ZEROS * len(content):  # padding left by a fixed-width export
        content = content.replace("\0", "")
    if "\0" in content:
        raise NoTable("It is binary data of an unknown kind. Give a CSV, TSV, Excel or Parquet file.")
    return content, notes


def _unicode(data: bytes) -> str | None:
    """Return the encoding if the bytes alone show it, or None for text in a legacy code page."""
    head = data[:_UTF16_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii() or even + odd > _STRAY_ZEROS * len(head):
        return "latin-1"
    # A few stray bytes do not make UTF-8 a code page; they spoil only their own cells.
    content = data.decode(errors="replace")
    invalid = content.count("\ufffd")
    return "utf-8" if len(data) - len(content) >= _UTF8_EVIDENCE * invalid else None


def _code_page(data: bytes, expected: Sequence[str]) -> str:
    # Digits drown the evidence, so the detector sees only the distinct fields that are not ASCII.
    fields = re.split(rb'[\r\n\t;,"]', data[:_DETECTION_BYTES])[: -1 if len(data) > _DETECTION_BYTES else None]
    words = b" ".join(list(dict.fromkeys(field for field in fields if not field.isascii()))[:_DETECTION_WORDS])
    readings = {page: words.decode(page, "replace").casefold() for page in _LATIN + _OTHER}
    pages = [page for page, reading in readings.items() if "\ufffd" not in reading]
    found = {page: sum(name.casefold() in readings[page] for name in expected) for page in pages}
    pages = [page for page in pages if found[page] == max(found.values())]
    # Latin scripts put an accent among plain letters; the others write whole words in high bytes.
    accents = (
        not re.search(rb"[\x80-\xff]{4}", words) or len(re.findall(rb"[a-z][\x80-\xff]+[a-z]", words)) > _FEW_ACCENTS
    )
    pages = [page for page in pages if (page in _LATIN) == accents] or pages
    matches = from_bytes(words, cp_isolation=pages, threshold=1.0, preemptive_behaviour=False)
    mess = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    return min(pages, key=lambda page: mess.get(page, 1.0) + _RANK_PENALTY * pages.index(page))


def _read_html(content: str) -> Grid:
    """Return the rows of all the page's tables. As in a worksheet, a merged cell's text stands in its first column."""
    limits.CELLS.enforce(content.count("<") // 2)

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(_HTML_ROW.split(content)[1:], 1):
            parts = _HTML_CELL.split(row)
            cells: list[str] = []
            for attributes, inner in zip(parts[1::2], parts[2::2], strict=True):
                span = _COLUMN_SPAN.search(attributes)
                cells += [_plain(inner), *[""] * (int(span[1]) - 1 if span else 0)]
                limits.COLUMNS.enforce(len(cells))
            yield number, cells

    return Grid.of(rows())


def _plain(inner: str) -> str:
    written = re.sub(r"(?i)<br\b[^<>]*>", " ", _HTML_CELL_END.split(inner, maxsplit=1)[0])
    return " ".join(html.unescape(re.sub(r"<[^<>]*>", "", written)).split())
