"""`read_history`, which reads one or more market files into one table of floats.

Each file is opened by `market_file.py`. The wanted columns are then read, and joined on their dates.
"""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypeAlias

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common import limits
from torchlattice.history.common.frequency import frequency
from torchlattice.history.common.messages import day, errors_about, noted, setting
from torchlattice.history.common.settings import DateRange, Settings
from torchlattice.history.market_file import open_file, select

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, Any]
_PERIODS = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}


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


def join(sourced: Sequence[tuple[str, pd.Series]], notes: list[str]) -> pd.DataFrame:
    """Return a table with every date of every series. Each series comes with its file's name."""
    if len({source for source, _ in sourced}) > 1:
        sourced = _same_periods(sourced, notes)
    merged: dict[str, pd.Series] = {}
    origins: dict[str, str] = {}
    for source, series in sourced:
        name = str(series.name)
        if name in merged:
            _require_agreement(merged[name], series, f"{origins[name]} and {source}")
            notes.append(f"Columns of the same name in {origins[name]} and {source} were taken as one series.")
            series = merged[name].combine_first(series)
        merged[name] = series
        origins.setdefault(name, source)
    first, *others = (series.index for series in merged.values())
    dates = first.append([index for index in others if not index.equals(first)]).unique().sort_values()
    limits.enforce_shape(len(dates), len(merged))
    return pd.DataFrame({name: series.reindex(dates) for name, series in merged.items()}).rename_axis("date")


def _same_periods(sourced: Sequence[tuple[str, pd.Series]], notes: list[str]) -> Sequence[tuple[str, pd.Series]]:
    """Let monthly files meet though one dates a month by its last day and another by its first."""
    indexes = [series.index for _, series in sourced]
    frequencies = {frequency(index).name if len(index) > 1 else "" for index in indexes}
    period = _PERIODS.get(frequencies.pop()) if len(frequencies) == 1 else None
    if period is None:
        return sourced
    starts = [index.to_period(period).to_timestamp().as_unit("ns") for index in indexes]
    is_aligned = indexes[0].append(indexes[1:]).nunique() == starts[0].append(starts[1:]).nunique()
    if is_aligned or not all(index.is_unique for index in starts):
        return sourced
    notes.append("The files date their periods differently; each period is now dated by its first day.")
    return [(source, series.set_axis(index)) for (source, series), index in zip(sourced, starts, strict=True)]


def _require_agreement(one: pd.Series, other: pd.Series, sources: str) -> None:
    clashes = (one - other).abs() > 0
    if clashes.any():
        moment = clashes.idxmax()
        raise InputError(
            f"{sources} both have a column {one.name!r}, and on {day(moment)} its values differ: {one[moment]:g} "
            f"and {other[moment]:g}. Give each its own name with {setting('rename')}, as in "
            f"{{path: FILE, rename: {{{one.name}: NEW_NAME}}}}."
        )
