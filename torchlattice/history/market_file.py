"""Opening one market file: choosing the sheet that holds its table, then choosing and renaming its columns.

No numbers are read here. `reading.py` asks for those once it knows which columns of all the files are wanted.
"""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.grid import Grid, NoTable
from torchlattice.history.common.messages import counted, errors_about, listed, setting
from torchlattice.history.common.settings import DateRange, ReadSettings
from torchlattice.history.formats.detection import Sheets, open_sheets
from torchlattice.history.layout.headers import HEADER_ROWS, TableColumn, find, fold, matches
from torchlattice.history.layout.table import DatedTable, tables_in


@dataclass(frozen=True, kw_only=True)
class FileColumn(TableColumn):
    """A column of some file, under the name that it will have in the result."""

    source: str
    table: DatedTable
    original: TableColumn
    is_numeric: bool

    def read(self, span: DateRange) -> pd.Series:
        series = self.table.read(self.original, self.name, span)
        if not self.is_numeric and series.isna().all():
            raise InputError(f"Column {self.original.name!r} has no values. Leave it out of {setting('columns')}.")
        return series


@dataclass(frozen=True)
class MarketFile:
    """A file whose layout is known, with the columns that can be read from it."""

    label: str
    tables: list[DatedTable]
    candidates: list[FileColumn]
    settings: ReadSettings

    def describe(self, taken: Sequence[FileColumn], is_named: bool) -> str:
        """Return the note that says what was read from this file, and what was assumed or left out."""
        sheets = {table.sheet: len(table.rows) for table in sorted(self.tables, key=lambda table: len(table.rows))}
        facts = [counted(sum(sheets.values()), "row")]
        facts += [note for table in self.tables for note in table.notes]
        if self.settings.shift:
            facts.append(f"dates moved by {self.settings.shift:+} d")
        words = dict.fromkeys(column.name for table in self.tables for column in table.words)
        if words and not is_named and not self.settings.columns:
            facts.append(f"left out {listed(words)} (no numbers)")
        if not any(candidate.table in self.tables for candidate in taken):
            facts.append("none of its columns was asked for")
        return f"{os.path.basename(self.label)}: {'; '.join(dict.fromkeys(facts))}."


def open_file(entry: Any, shared: Mapping[str, Any], overall: ReadSettings) -> MarketFile:
    """Open one entry of `path`. Its own settings override the `shared` ones; `overall` applies after the join."""
    own = dict(entry) if isinstance(entry, Mapping) else {"path": entry}
    if "path" not in own:
        raise InputError(f"An entry of {setting('path')} has no `path`, only {listed(own)}. Add the file's path.")
    source = own.pop("path")
    settings = ReadSettings.checked({**shared, **{key: value for key, value in own.items() if value is not None}})
    is_frame = isinstance(source, pd.DataFrame | pd.Series)
    label = "DataFrame" if is_frame else str(source)[:300]
    # Names that the file may hold help to choose its code page and its sheet.
    hints = replace(settings, columns=(*settings.columns, *settings.rename, *overall.columns, *overall.rename))
    with errors_about(label):
        sheets: Sheets = {"": partial(Grid.of_frame, pd.DataFrame(source))} if is_frame else open_sheets(source, hints)
        tables = _choose_sheet(sheets, hints)
        candidates = [
            FileColumn(
                column.name,
                column.aliases,
                column.place,
                source=f"{label}, {table.sheet}" if table.sheet else label,
                table=table,
                original=column,
                is_numeric=kind,
            )
            for table in tables
            for kind, group in ((True, table.series), (False, table.words))
            for column in group
        ]
        if not any(candidate.is_numeric for candidate in candidates):
            raise InputError(f"No column holds numbers. If words mark gaps, list them in {setting('missing')}.")
        return MarketFile(
            label, tables, select(candidates, settings) if own.keys() & {"columns", "rename"} else candidates, settings
        )


def _choose_sheet(sheets: Sheets, settings: ReadSettings) -> list[DatedTable]:
    """Return the tables of the only sheet that has any, or of the only one with the columns asked for."""
    if len(sheets) == 1:
        return tables_in(next(iter(sheets.values()))(), settings)
    readable: dict[str, list[DatedTable]] = {}
    failures: dict[str, InputError] = {}
    wanted = set(map(fold, settings.columns))
    for name, load in sheets.items():
        grid = None
        try:
            grid = load()
            readable[name] = tables_in(grid, settings)
        except NoTable as error:
            failures[name] = error
        except InputError as error:
            failures = {name: error, **failures}
            # Unless this sheet is plainly not the one meant, taking another could be taking the wrong one.
            if grid is None or not wanted or wanted & set(map(fold, grid.cells[:HEADER_ROWS].flat)):
                raise InputError(f"In {name!r} (set {setting('sheet')} for another): {error}") from None
    if not readable:
        name, failure = next(iter(failures.items()))
        raise InputError(f"None of {listed(sheets)} holds a dated table. In {name!r}: {failure}")
    hits = {
        name: sum(any(matches(column, table.series) for table in tables) for column in wanted)
        for name, tables in readable.items()
    }
    best = [name for name in readable if hits[name] == max(hits.values())]
    if len(best) > 1 and _follow_each_other([readable[name] for name in best]):
        for name in best:
            readable[name][0].sheet = name
        readable[best[0]][0].grid.notes.insert(0, f"sheets {listed(best, 3)}, one after another")
        return [readable[name][0] for name in best]
    if len(best) > 1:
        raise InputError(f"It holds several tables. Set {setting('sheet')} to one of {listed(best, 40)}.")
    readable[best[0]][0].grid.notes.insert(0, f"sheet {best[0]!r}")
    return readable[best[0]]


def _follow_each_other(sheets: Sequence[list[DatedTable]]) -> bool:
    """Tell sheets that hold the same series for different dates, such as a month each."""
    if any(len(tables) > 1 for tables in sheets):
        return False
    names = {frozenset(column.name for column in table.series) for (table,) in sheets}
    spans = sorted((table.days.min(), table.days.max()) for (table,) in sheets)
    return len(names) == 1 and all(earlier[1] < later[0] for earlier, later in pairwise(spans))


def select(candidates: list[FileColumn], settings: ReadSettings) -> list[FileColumn]:
    """Apply `rename`, then `columns`. A name that several files share stands for all their parts."""

    def named(wanted: str, key: str) -> list[FileColumn]:
        found = matches(wanted, candidates)
        is_shared = (
            len({fold(candidate.name) for candidate in found}) == 1
            and len({candidate.source for candidate in found}) > 1
        )
        if not is_shared:
            find(wanted, candidates, key, [candidate for candidate in candidates if candidate.is_numeric])
        return found

    new_names = {id(candidate): new for old, new in settings.rename.items() for candidate in named(old, "rename")}
    renamed = set(new_names.values())
    candidates = [
        replace(candidate, name=new_names[id(candidate)], aliases=candidate.aliases | {fold(candidate.name)})
        if id(candidate) in new_names
        else candidate
        for candidate in candidates
    ]
    if not settings.columns:
        chosen = [candidate for candidate in candidates if candidate.is_numeric]
    else:
        chosen = [
            candidate if candidate.name in renamed else replace(candidate, name=wanted)
            for wanted in settings.columns
            for candidate in named(wanted, "columns")
        ]
    uses = Counter((candidate.table, candidate.name) for candidate in chosen)
    if repeated := [name for (_, name), count in uses.items() if count > 1]:
        raise InputError(f"Two columns would be called {listed(repeated)}. Change {setting('rename')}.")
    return chosen
