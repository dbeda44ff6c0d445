"""`read_history`: from files to one table of floats."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.grid import Grid, NoTable
from torchlattice.history.headers import Column, find, fold, matches
from torchlattice.history.joining import join
from torchlattice.history.notes import counted, listed, naming, noted, setting
from torchlattice.history.settings import DateRange, Settings
from torchlattice.history.sources import Sheets, open_sheets
from torchlattice.history.table import Table, tables_in

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, Any]


def read_history(
    path: Source | Sequence[Source],
    columns: Sequence[str] | str | None = None,
    *,
    start: str | int | date | None = None,
    end: str | int | date | None = None,
    rename: Mapping[str, str] | None = None,
    shift: int = 0,
    date_column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    name_column: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    intraday: str | None = None,
) -> pd.DataFrame:
    """Read market history as a table of floats with a DatetimeIndex, oldest first, and NaN for gaps.

    The layout is worked out from the content. Where that is ambiguous, an `InputError` names the setting that
    settles it. `table.attrs["notes"]` says what was read and what was dropped.

    Args:
        path: A CSV, TSV, Excel or Parquet file, a zip or gzip of one, or a DataFrame; or a list of these, which
            are joined on their dates. An entry may be a dict of `path` and that file's own settings.
        columns: The series to keep, named as in any header row or as renamed. Default: all that hold numbers.
        start, end: The inclusive range of dates, such as "2020-12-31", "2020-12" or 2020.
        rename: New names, by the file's names.
        shift: Calendar days to add to each date.
        date_column: The name of the column of dates, or its number from 1.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        separator: The character between fields.
        encoding: The text's code page, such as "cp1251".
        sheet: The sheet of a workbook or the file in a zip, by name or by number from 1.
        name_column: The column or columns that name the series in a long table.
        missing: More marks for a missing value.
        intraday: "first", "last" or "mean", to keep one value a day.
    """
    shared = {
        "shift": shift,
        "date_column": date_column,
        "date_order": date_order,
        "decimal": decimal,
        "separator": separator,
        "encoding": encoding,
        "sheet": sheet,
        "name_column": name_column,
        "missing": missing,
        "intraday": intraday,
    }
    span = DateRange.checked(start, end)
    overall = Settings.checked({"columns": columns, "rename": rename})
    entries = list(path) if isinstance(path, Sequence) and not isinstance(path, str | bytes) else [path]
    if not entries:
        raise InputError(f"{setting('path')} is an empty list. Give one file at least.")
    files = [_open(entry, shared, overall) for entry in entries]
    with naming(", ".join(file.label for file in files)):
        offers = _selected([offer for file in files for offer in file.offers], overall)
    sourced = []
    for offer in offers:
        with naming(offer.source):
            sourced.append((offer.source, offer.read(span)))
    notes = [file.describe(offers, is_named=bool(overall.columns)) for file in files]
    return noted(join(sourced, notes), dict.fromkeys(notes))


@dataclass(frozen=True, kw_only=True)
class _Offer(Column):
    """A column of some file, under the name that it will have in the result."""

    source: str
    table: Table
    original: Column
    is_numeric: bool

    def read(self, span: DateRange) -> pd.Series:
        span.require(self.table.days + pd.Timedelta(days=self.table.settings.shift))
        series = self.table.read(self.original, self.name, span)
        if not self.is_numeric and series.isna().all():
            raise InputError(f"Column {self.original.name!r} has no values. Leave it out of {setting('columns')}.")
        return series


@dataclass(frozen=True)
class _File:
    label: str
    tables: list[Table]
    offers: list[_Offer]
    settings: Settings

    def describe(self, taken: Sequence[_Offer], is_named: bool) -> str:
        facts = [counted(max(len(table.rows) for table in self.tables), "row")]
        facts += [note for table in self.tables for note in table.notes]
        if self.settings.shift:
            facts.append(f"dates moved by {self.settings.shift:+} d")
        words = [column.name for table in self.tables for column in table.words]
        if words and not is_named and not self.settings.columns:
            facts.append(f"left out {listed(words)} (no numbers)")
        if not any(offer.table in self.tables for offer in taken):
            facts.append("none of its columns was asked for")
        return f"{os.path.basename(self.label)}: {'; '.join(dict.fromkeys(facts))}."


def _open(entry: Any, shared: Mapping[str, Any], overall: Settings) -> _File:
    own = dict(entry) if isinstance(entry, Mapping) else {"path": entry}
    if "path" not in own:
        raise InputError(f"An entry of {setting('path')} has no `path`, only {listed(own)}. Add the file's path.")
    source = own.pop("path")
    settings = Settings.checked({**shared, **{key: value for key, value in own.items() if value is not None}})
    is_frame = isinstance(source, pd.DataFrame | pd.Series)
    label = "DataFrame" if is_frame else str(source)[:300]
    # Names that the file may hold help to choose its code page and its sheet.
    hints = replace(settings, columns=(*settings.columns, *settings.rename, *overall.columns, *overall.rename))
    with naming(label):
        sheets: Sheets = {"": partial(Grid.of_frame, pd.DataFrame(source))} if is_frame else open_sheets(source, hints)
        tables = _choose_sheet(sheets, hints)
        offers = [
            _Offer(
                column.name, column.aliases, column.place, source=label, table=table, original=column, is_numeric=kind
            )
            for table in tables
            for kind, group in ((True, table.series), (False, table.words))
            for column in group
        ]
        if not any(offer.is_numeric for offer in offers):
            raise InputError(f"No column holds numbers. If words mark gaps, list them in {setting('missing')}.")
        return _File(
            label, tables, _selected(offers, settings) if own.keys() & {"columns", "rename"} else offers, settings
        )


def _choose_sheet(sheets: Sheets, settings: Settings) -> list[Table]:
    """Return the tables of the only sheet that has any, or of the only one with the columns asked for."""
    if len(sheets) == 1:
        return tables_in(next(iter(sheets.values()))(), settings)
    readable, failures = {}, {}
    for name, load in sheets.items():
        try:
            readable[name] = tables_in(load(), settings)
        except NoTable as error:
            failures[name] = error
        except InputError as error:
            # This sheet has data, so quietly taking another could be taking the wrong one.
            raise InputError(f"In {name!r} (choose another with {setting('sheet')}): {error}") from None
    if not readable:
        name, failure = next(iter(failures.items()))
        raise InputError(f"None of {listed(sheets)} holds a dated table. In {name!r}: {failure}")
    hits = {
        name: sum(any(matches(wanted, table.series) for table in tables) for wanted in settings.columns)
        for name, tables in readable.items()
    }
    best = [name for name in readable if hits[name] == max(hits.values())]
    if len(best) > 1:
        raise InputError(f"It holds several tables. Set {setting('sheet')} to one of {listed(best, 40)}.")
    readable[best[0]][0].grid.notes.insert(0, f"sheet {best[0]!r}")
    return readable[best[0]]


def _selected(offers: list[_Offer], settings: Settings) -> list[_Offer]:
    """Apply `rename`, then `columns`. A name that several files share stands for all their parts."""

    def named(wanted: str, key: str) -> list[_Offer]:
        found = matches(wanted, offers)
        is_shared = len({fold(offer.name) for offer in found}) == 1 and len({offer.source for offer in found}) > 1
        if not is_shared:
            find(wanted, offers, key, [offer for offer in offers if offer.is_numeric])
        return found

    new_names = {id(offer): new for old, new in settings.rename.items() for offer in named(old, "rename")}
    renamed = set(new_names.values())
    offers = [
        replace(offer, name=new_names[id(offer)], aliases=offer.aliases | {fold(offer.name)})
        if id(offer) in new_names
        else offer
        for offer in offers
    ]
    if not settings.columns:
        chosen = [offer for offer in offers if offer.is_numeric]
    else:
        chosen = [
            offer if offer.name in renamed else replace(offer, name=wanted)
            for wanted in settings.columns
            for offer in named(wanted, "columns")
        ]
    uses = Counter((offer.table, offer.name) for offer in chosen)
    if repeated := [name for (_, name), count in uses.items() if count > 1]:
        raise InputError(f"Two columns would be called {listed(repeated)}. Change {setting('rename')}.")
    return chosen
