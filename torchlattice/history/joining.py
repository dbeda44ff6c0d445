"""Several series, side by side on their dates."""

from collections.abc import Sequence

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history import limits
from torchlattice.history.frequency import frequency
from torchlattice.history.notes import day, setting

_PERIODS = {"monthly": "M", "quarterly": "Q", "yearly": "Y"}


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
    paces = {frequency(index).name if len(index) > 1 else "" for index in indexes}
    period = _PERIODS.get(paces.pop()) if len(paces) == 1 else None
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
