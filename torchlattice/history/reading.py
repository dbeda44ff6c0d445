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
from torchlattice.history.common.settings import DateRange, ReadSettings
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
    r"""Read files of dated prices, rates or flows, as their publishers wrote them, into one table.

    The format and the layout are worked out from the content, so a setting that is left at None is detected. Where a
    file is ambiguous, the error names the line, the cause and the setting that settles it. No missing value is filled
    in. Each setting is also a `data.` key of the command.

    Args:
        path: A CSV, TSV, Excel, HTML or Parquet file; a zip, gzip, bzip2 or xz of one; a DataFrame or a Series; or a
            list of these, which are joined on their dates. An entry may be a dict of `path` and that file's own
            settings, as in `{"path": "spot.csv", "shift": -1}`. It may have any but `start` and `end`.
        columns: The series to keep, by the file's names or by those from `rename`. A name may stand in any header row,
            in any case. None keeps every column that holds numbers.
        start: The first date to keep, after any `shift`, such as "2020-12-31", "2020-12" or 2020. None sets no limit.
        end: The last date to keep, written like `start`. A month or a year counts whole. None sets no limit.
        rename: New names for series, by the file's names. None renames nothing.
        shift: The number of calendar days to add to each date. It may be negative.
        date_column: The column that holds the dates, by name or by number from 1.
        date_order: The order of day, month and year in a date, which is "dmy", "mdy" or "ymd".
        decimal: The decimal mark, which is "point" or "comma". "." and "," mean the same.
        separator: The character between the fields of a text file, or "tab", "comma", "semicolon" or "space".
        encoding: The code page of a text file, such as "cp1251".
        sheet: The sheet of a workbook or the file in a zip, by name or by number from 1. None takes the one that holds
            a dated table, or the one that holds `columns`.
        name_column: The column or columns that name the series in a long table, which has a row for each date and
            series.
        missing: More marks for a missing value, such as `["susp", 0]`. The usual ones, such as "NA" and "-", always
            count.
        intraday: "first", "last" or "mean", to keep one value for each local day. None keeps the times of a file whose
            days usually have several rows.
        timezone: The local zone, such as "Europe/Berlin", or an offset that holds all year, such as "UTC+10:00". Times
            that name no clock are read in it, and others are converted to it. None takes the zone that the file names,
            or infers it from the hours that lack or repeat.
        stamps: "start" or "end", for the end of its interval that a row's time marks.
        water_year: "start" or "end", for the calendar year that names a year which does not begin in January. None
            follows the file. If that does not say, a year that begins in July or later is named by its end, and any
            other by its start.

    Returns:
        A DataFrame of floats in the file's own units, with a column for each series and NaN for gaps. Its DatetimeIndex
        runs from the oldest date. An index of times is zone-aware if `timezone` is given, if a local hour repeats, or
        if settlement periods cross a change of the clock. `attrs["notes"]` is a list of sentences that say what was
        assumed and what was dropped.

    Raises:
        InputError: If a file is missing, too large or ambiguous, or holds no dated table; if a date or a wanted number
            cannot be read; if two values for one date conflict; if a column is not found; if no date lies between
            `start` and `end`; or if a setting is not valid.

    Example:
        >>> import pathlib, tempfile
        >>> import torchlattice as tl
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "rates.csv")
        ...     _ = file.write_text("Datum;Kurs\n15.01.2020;1.061,25\n14.01.2020;1.058,50\n")
        ...     history = tl.read_history(file, rename={"Kurs": "spot"})
        >>> history["spot"].tolist()
        [1058.5, 1061.25]
    """
    shared = {key: value for key, value in locals().items() if key not in ("path", "columns", "start", "end", "rename")}
    span = DateRange.checked(start, end)
    overall = ReadSettings.checked({"columns": columns, "rename": rename})
    entries = list(path) if isinstance(path, Sequence) and not isinstance(path, str | bytes) else [path]
    if not entries:
        raise InputError(f"{setting('path')} is an empty list. Give one file at least.")
    files = [open_file(entry, shared, overall) for entry in entries]
    with errors_about(", ".join(file.label for file in files)):
        candidates = select([candidate for file in files for candidate in file.candidates], overall)
    # Of a series that comes in several files, some parts may lie outside the range.
    in_range = {candidate.name for candidate in candidates if span.covers(candidate.table.days).any()}
    sourced = []
    for candidate in candidates:
        with errors_about(candidate.source):
            if candidate.name not in in_range:
                days = candidate.table.days
                raise InputError(
                    f"The dates run from {days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}, all outside the range "
                    f"asked for. Change {setting('start')} or {setting('end')}."
                )
            sourced.append((candidate.source, candidate.read(span)))
    notes = [file.describe(candidates, is_named=bool(overall.columns)) for file in files]
    return noted(join(sourced, notes), dict.fromkeys(notes))
