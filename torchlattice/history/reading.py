"""`read_history`, which reads one or more market files into one table of floats.

Each file is opened by `market_file.py`. The wanted columns are then read, and joined on their dates.
"""

import os
from collections.abc import Mapping, Sequence
from datetime import date, tzinfo
from typing import Any, TypeAlias

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.joining import join
from torchlattice.history.common.messages import errors_about, noted, setting
from torchlattice.history.common.settings import DateRange, Settings
from torchlattice.history.market_file import open_file, select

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
    timezone: str | tzinfo | None = None,
    stamps: str | None = None,
    water_year: str | None = None,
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
        intraday: "first", "last" or "mean", to keep one value for each local day.
        timezone: The local zone, such as "Europe/Berlin", which makes the index zone-aware. Times that name no clock
            are read in it, and others are converted to it. Without it, the index is naive unless an hour repeats.
        stamps: "start" or "end": which end of its interval a row's time is.
        water_year: "start" or "end": which calendar year names a year that does not start in January.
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
        "timezone": timezone,
        "stamps": stamps,
        "water_year": water_year,
    }
    span = DateRange.checked(start, end)
    overall = Settings.checked({"columns": columns, "rename": rename})
    entries = list(path) if isinstance(path, Sequence) and not isinstance(path, str | bytes) else [path]
    if not entries:
        raise InputError(f"{setting('path')} is an empty list. Give one file at least.")
    files = [open_file(entry, shared, overall) for entry in entries]
    with errors_about(", ".join(file.label for file in files)):
        candidates = select([candidate for file in files for candidate in file.candidates], overall)
    # Of a series that comes in several files, some parts may lie outside the range.
    in_range = {candidate.name for candidate in candidates if span.covers(candidate.days).any()}
    sourced = []
    for candidate in candidates:
        with errors_about(candidate.source):
            if candidate.name not in in_range:
                span.require(candidate.days)
            sourced.append((candidate.source, candidate.read(span)))
    notes = [file.describe(candidates, is_named=bool(overall.columns)) for file in files]
    return noted(join(sourced, notes), dict.fromkeys(notes))
