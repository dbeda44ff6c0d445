"""`read_history`: from files to one table of floats."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypeAlias

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.joining import join
from torchlattice.history.market_file import open_file, select
from torchlattice.history.notes import naming, noted, setting
from torchlattice.history.settings import DateRange, Settings

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, Any]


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
    files = [open_file(entry, shared, overall) for entry in entries]
    with naming(", ".join(file.label for file in files)):
        offers = select([offer for file in files for offer in file.offers], overall)
    # Of a series that comes in several files, some parts may lie outside the range.
    in_range = {offer.name for offer in offers if span.covers(offer.days).any()}
    sourced = []
    for offer in offers:
        with naming(offer.source):
            if offer.name not in in_range:
                span.require(offer.days)
            sourced.append((offer.source, offer.read(span)))
    notes = [file.describe(offers, is_named=bool(overall.columns)) for file in files]
    return noted(join(sourced, notes), dict.fromkeys(notes))
