"""Naming a table's columns from the rows above its data, and finding the column that a user means by a name.

A file may have several header rows. The one that serves best gives each column its name, and the others give aliases.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import parse_date
from torchlattice.history.cells.numbers import is_number
from torchlattice.history.common.grid import Cell, text
from torchlattice.history.common.messages import listed, setting

_DATE_WORD = re.compile(
    r"(?:\w+ )*(?:dates?|datum|data|fecha|дата|tarih|dato|day|month|year|week|quarter|period[eo]?|période|период)"
    r"|(?:date|datum|data|fecha|дата) .*|(?:trade|obs|value|ref|business)date|\w*(?:datum|datetime|timestamp)"
    r"|(?:\w+ )?time(?: period)?|dt|ds|unix|(?:stich|handels)?tag|zeit(?:raum)?|monat|jahr|jour|mois|année|d[ií]a|mes"
    r"|a[nñ]o|год|месяц|день|yyyymm(?:dd)?|日付|年月日|日期|날짜|일자"
)
_NAME_WORD = re.compile(r"(?:series |source ?)?(?:id|code|key|name)|cdid|mnemonic|ticker|symbol")
_IDENTIFIER = re.compile(
    r".+ (id|no|nr|nbr|num|number|nu|cd|code|flag)|(p?node|period|pt|region|site|station|location)id|runno|version"
    r"|(dst)?flag|dst|is .+|intervention|(.+ )?(settlement|trading|delivery|dispatch) ?(period|interval|hour)"
    r"|opr (hr|interval)|hour( ending)?|(water )?year"
)
HEADER_ROWS = 60  # that are searched for a header: room for a publisher's preamble, without reading a whole sheet
_LONGEST_DATE_WORD = 60  # characters; anything longer is a sentence


@dataclass(frozen=True)
class TableColumn:
    name: str
    aliases: frozenset[str]  # what any header row calls it, folded
    place: int
    rows: np.ndarray | None = None  # the data rows that belong to it, if not all


def fold(name: Cell) -> str:
    """Return a name without what varies from one export to the next: case, spaces, underscores, <brackets>."""
    return " ".join(re.sub(r"[_<>\u200b]", " ", unicodedata.normalize("NFKC", text(name)).casefold()).split())


def words_of(name: str, *, bare: bool = True) -> str:
    """Return a header's words, folded, however they are joined. `bare` leaves out a remark in brackets at its end."""
    name = re.sub(r"\s*[(\[].*[)\]]$", "", name) if bare else name
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def is_identifier(name: str) -> bool:
    """Tell the header of numbers that label rows, such as a node's, a site's or a period's, and measure nothing."""
    return _IDENTIFIER.fullmatch(words_of(name)) is not None


def short_names(name: str) -> set[str]:
    """Return what else a user may call `name`: it without its unit or footnote, or a publisher's code within it."""
    bare = re.sub(r"\s*(?:\*+|[(\[][^()\[\]]*[)\]])$", "", name)
    codes = re.findall(r"(?:(?<=\()[A-Z][A-Z\d._]{2,}(?=\)$)|(?<= )[A-Z][A-Z\d._]{5,}$)", name)
    return {fold(alias) for alias in [bare, *codes, *([] if " " in name else name.split(","))] if alias}


def is_date_word(name: Cell) -> bool:
    folded = fold(name)
    return (
        len(folded) < _LONGEST_DATE_WORD and _DATE_WORD.fullmatch(re.sub(r" ?[(\[].*|^# ?|:$", "", folded)) is not None
    )


def name_columns(above: np.ndarray, date_place: int, filled: Sequence[int]) -> list[TableColumn]:
    """Name the columns at `filled` from the rows `above` the data."""
    rows = [[" ".join(text(cell).split()) for cell in row] for row in above[-HEADER_ROWS:]]
    rows = [row for row in rows if any(row[place] for place in filled)]
    names = {place: f"column {place + 1}" for place in filled}
    if rows:
        main = max(range(len(rows)), key=lambda row: _rank(rows[row], row, date_place, filled))
        names |= {place: name for place, name in _qualified(rows, main, filled).items() if name}
    uses = Counter(names.values())
    return [
        TableColumn(
            name if uses[name] == 1 else f"{name} (column {place + 1})",
            frozenset(fold(alias) for alias in [name, *(row[place] for row in rows)] if alias) | short_names(name),
            place,
        )
        for place, name in names.items()
    ]


def _rank(row: list[str], position: int, date_place: int, filled: Sequence[int]) -> tuple[float, ...]:
    """Order rows by how well they serve as names: not units, not titles, not dates of publication."""
    names = [row[place] for place in filled if row[place] and not parse_date(row[place])]
    is_full = 2 * len(names) > len(filled)
    corner = row[date_place]
    are_words = not all(map(is_number, names))
    return (
        is_full and is_date_word(corner) and (are_words or len(set(names)) == len(names) > 1),
        is_full,
        len(set(names)),
        bool(_NAME_WORD.fullmatch(fold(corner))),
        are_words,
        not corner,
        position if corner else -position,
    )


def _qualified(rows: list[list[str]], main: int, filled: Sequence[int]) -> dict[int, str]:
    """Where the main row repeats a name or lacks one, add the nearest rows that tell the columns apart."""
    names = {place: rows[main][place] for place in filled}
    for position in sorted(range(len(rows)), key=lambda row: abs(row - main))[1:]:
        uses = Counter(names.values())
        longer = {}
        group = ""
        for place, cell in enumerate(rows[position]):
            group = cell or (group if position < main else "")  # a merged cell names the columns to its right
            if place in names and uses[names[place]] > 1:
                pair = [group, names[place]] if position < main else [names[place], group]
                longer[place] = " ".join(pair).strip()
        if len(set((names | longer).values())) > len(uses):
            names |= longer
    return names


AnyColumn = TypeVar("AnyColumn", bound=TableColumn)


def matches(wanted: str, columns: Sequence[AnyColumn]) -> list[AnyColumn]:
    """Return the columns that fit `wanted` in the strictest way that any does."""
    folded = fold(wanted)
    squeezed = folded.replace(" ", "")
    return (
        [column for column in columns if column.name == wanted]
        or [column for column in columns if fold(column.name) == folded]
        or [column for column in columns if folded in column.aliases]
        or [column for column in columns if any(alias.replace(" ", "") == squeezed for alias in column.aliases)]
    )


def find(
    wanted: str, columns: Sequence[TableColumn], key: str, choices: Sequence[TableColumn] | None = None
) -> TableColumn:
    """Return the one column called `wanted`, a name that came from the setting `key`."""
    found = matches(wanted, columns)
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} columns are called {wanted!r}" if found else f"There is no column {wanted!r}"
    names = listed((column.name for column in found or choices or columns), 50)
    raise InputError(f"{cause}. For {setting(key)}, choose from {names}.")
