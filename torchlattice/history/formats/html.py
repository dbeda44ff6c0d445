"""Reading the tables of an HTML page into a grid of cells. Nord Pool and others save such pages under the name .xls."""

import html
import re
from collections.abc import Iterator
from functools import cache

from torchlattice.history.common import limits
from torchlattice.history.common.grid import Grid

_ROW = re.compile(r"<tr\b[^<>]*>", re.IGNORECASE)
_CELL = re.compile(r"<t[dh]\b([^<>]*)>", re.IGNORECASE)
_CELL_END = re.compile(r"</t[dhr]\b|</table", re.IGNORECASE)
_COLUMN_SPAN = re.compile(r"colspan\W{1,4}(\d{1,4})", re.IGNORECASE)


def read_html(content: str) -> Grid:
    """Return the rows of all the page's tables. As in a worksheet, a merged cell's text stands in its first column."""
    limits.CELLS.enforce(content.count("<") // 2)
    plain = cache(_plain)

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(_ROW.split(content)[1:], 1):
            parts = _CELL.split(row)
            cells: list[str] = []
            for attributes, inner in zip(parts[1::2], parts[2::2], strict=True):
                span = _COLUMN_SPAN.search(attributes)
                cells += [plain(inner), *[""] * (int(span[1]) - 1 if span else 0)]
                limits.COLUMNS.enforce(len(cells))
            yield number, cells

    return Grid.of(rows())


def _plain(inner: str) -> str:
    written = re.sub(r"(?i)<br\b[^<>]*>", " ", _CELL_END.split(inner, maxsplit=1)[0])
    return " ".join(html.unescape(re.sub(r"<[^<>]*>", "", written)).split())
