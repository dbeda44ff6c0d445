"""Making whole dates from columns for the year, month, week and day, or from a column for each month.

Hydrologists' years often start in October, and their weeks are not always those of ISO 8601.
"""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import NUMERIC_DATES, month_number
from torchlattice.history.common.grid import Cell, Grid, map_cells, text
from torchlattice.history.layout.date_column import DateColumn
from torchlattice.history.layout.headers import fold

_LEADING_COLUMNS = 6  # in which a year and a month are looked for; further right they would be values
_WATER_YEAR = r"(water|hydro(logic(al)?)?|hyd\.?) ?y(ea)?r|wy|(wasser|abfluss|hydrologisches )jahr|año hidrológico"
_PARTS = {
    "year": f"(iso ?)?year|yr|yyyy|jahr|année|annee|a[nñ]o|anno|år|vuosi|год|年|year nu|{_WATER_YEAR}",
    "month": "month|mon?|mm|monat|mois|m[eê]s|mese|месяц|月|month nu",
    "quarter": "quarter|qtr|quartal|trimestre|квартал",
    "day": "day|dd|tag|jour|d[ií]a|giorno|день|日|day nu",
}
_ISO_WEEK = r"iso ?(week|uke)|kw|kalenderwoche|uke|vecka|uge|viikko"
_WEEK = rf"(week|wk) ?(no|nr|num|number|of year)?|woche|semaine|semana|settimana|неделя|{_ISO_WEEK}"
_WEEKS_A_MONTH = 6  # at most; numbers that stay within it count the weeks of a month

_TWO_YEARS = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_NAMED_BY = {
    "end": r"\byears? end(ing|ed|s)\b|^end( year)?$",
    "start": r"\byears? (start|begin)\w*|^(start|begin)( year)?$",
}
_MIDYEAR = 7  # a year that starts in this month or later has most of its days in the next, which then names it


def date_in_parts(grid: Grid, row: int, names: list[str], water_year: str | None) -> Grid | None:
    """Join the columns that the header in `row` calls year, month and so on."""
    places = {part: place for part in _PARTS for place, name in enumerate(names) if re.fullmatch(_PARTS[part], name)}
    if "year" not in places:
        return None
    # Where both are given, the calendar year needs no convention.
    years = [place for place, name in enumerate(names) if re.fullmatch(_PARTS["year"], name)]
    places["year"] = next((place for place in years[::-1] if not re.fullmatch(_WATER_YEAR, names[place])), years[0])
    weeks = [place for place, name in enumerate(names) if re.fullmatch(_WEEK, name)]
    if weeks and "day" not in places and (weekly := _year_and_week(grid, row, places, weeks[0])):
        return weekly
    if not {"month", "quarter"} & places.keys():
        return None
    used = [places[part] for part in (("year", "month", "day") if "month" in places else _PARTS) if part in places]
    if "month" in places:
        grid = _in_calendar_years(grid, row, places["year"], places["month"], water_year)
    return _joined(grid, row + 1, used, list(places.values()), "-" if "month" in places else "-Q")


def year_and_month(grid: Grid, row: int) -> Grid | None:
    """Join a year to the month beside it, as in 2020;Januar or 2020,M01, whatever their columns are called."""
    for place, (year, month) in enumerate(pairwise(map(text, grid.cells[row, :_LEADING_COLUMNS]))):
        if NUMERIC_DATES["years"](year) and (month_number(fold(month).rstrip(".")) or re.fullmatch(r"M\d\d", month)):
            return _joined(grid, row, [place, place + 1], [place, place + 1], "-")
    return None


def _joined(grid: Grid, first: int, used: list[int], removed: list[int], joint: str) -> Grid:
    """Replace the columns at `removed` by whole dates, made from row `first` on of those at `used`."""
    dates = []
    latest = ""
    for cells in grid.cells[first:, used]:
        year, *rest = (text(cell).lstrip("Qq") for cell in cells)
        if not year and rest[0]:
            year = latest  # printed tables write each year once
        latest = year if NUMERIC_DATES["years"](year) else latest
        dates.append("yearly mean" if rest[0] == "M13" else joint.join([year, *rest]).strip("-"))
    return _with_dates(grid, dates, removed)


def _with_dates(grid: Grid, dates: list[str], removed: list[int]) -> Grid:
    """Put `dates` before the last rows of the grid, under a header, in place of the columns at `removed`."""
    first = len(grid.cells) - len(dates)
    column = np.array([*("date" if row == first - 1 else "" for row in range(first)), *dates], dtype=object)
    return grid.rearranged(np.column_stack([column, np.delete(grid.cells, removed, axis=1)]))


def _filled_down(cells: np.ndarray) -> list[str]:
    """Printed tables write each year once."""
    return pd.Series([text(cell) or None for cell in cells], dtype=object).ffill().fillna("").tolist()


def _year_and_week(grid: Grid, row: int, places: dict[str, int], week_place: int) -> Grid | None:
    written = grid.cells[row + 1 :, [places["year"], week_place]]
    weeks = {}
    for entry, (year, week) in enumerate(zip(_filled_down(written[:, 0]), written[:, 1], strict=True)):
        number = re.fullmatch(r"[a-z]{0,5} ?([0-4]?\d|5[0-3])(?:[.,]0+)?", fold(week))
        if number and (found := NUMERIC_DATES["years"](year)):
            weeks[entry] = (found.parts[0], int(number[1]))
    if not weeks or ("month" in places and max(week for _, week in weeks.values()) <= _WEEKS_A_MONTH):
        return None
    year_name, week_name = fold(grid.cells[row, places["year"]]), fold(grid.cells[row, week_place])
    if re.fullmatch(_WATER_YEAR, year_name):
        return None  # nothing says on which day its weeks start
    starts, note = _week_starts(list(weeks.values()), bool(re.fullmatch(_ISO_WEEK, week_name)))
    # A row whose year or week is spoilt keeps them as they are, so that it is reported.
    dates = [" week ".join(filter(None, map(text, cells))) for cells in written]
    for entry, start in zip(weeks, starts, strict=True):
        dates[entry] = start.isoformat()
    weekly = _with_dates(grid, dates, [*places.values(), week_place])
    weekly.notes.append(note)
    return weekly


def _month(cell: Cell) -> int | None:
    name = fold(cell).rstrip(".")
    return int(name) if name.isdecimal() and 1 <= int(name) <= 12 else month_number(name)


def _headings(grid: Grid, row: int, place: int) -> list[str]:
    """Return the titles, and the header of the column at `place`."""
    return [*(fold(" ".join(map(text, cells))) for cells in grid.cells[:row]), fold(grid.cells[row, place])]


def _in_calendar_years(grid: Grid, row: int, year_place: int, month_place: int, water_year: str | None) -> Grid:
    """Where the year on a row is a water year, replace it by the calendar year of the row's month."""
    years = _filled_down(grid.cells[row + 1 :, year_place])
    months = map_cells(lambda cell: _month(cell) or 0, grid.cells[row + 1 :, month_place], int)
    turns = [(*pair, *both) for pair, both in zip(pairwise(years), pairwise(months), strict=True) if pair[0] != pair[1]]
    # The first month is the one at which the year goes up, while the months simply run on.
    firsts = {
        max((year, month), (next_year, next_month))[1]
        if (next_month - month) % 12 == (1 if next_year > year else 11)
        else 0
        for year, next_year, month, next_month in turns
        if month and next_month
    }
    is_water = re.fullmatch(_WATER_YEAR, fold(grid.cells[row, year_place]))
    first = int(firsts.pop()) if len(firsts) == 1 else 0
    if is_water and first <= 1:
        first = 10  # the commonest, for rows whose order does not show it
    if first <= 1:
        return grid
    calendar = _WaterYears(first, water_year, _headings(grid, row, year_place))
    dated = grid.rearranged(grid.cells.copy())
    for entry, (year, month) in enumerate(zip(years, months, strict=True), row + 1):
        if month and (found := calendar.calendar_year(year, month)):
            dated.cells[entry, year_place] = str(found)
    dated.notes += filter(None, [calendar.note])
    return dated


def months_across(
    grid: Grid, row: int, names: list[str], years: list[DateColumn], water_year: str | None
) -> Grid | None:
    """Unfold a row per year with a column per month into one series. The year may start in any month."""
    is_water = any(re.fullmatch(_WATER_YEAR, name) for name in names)
    months = {
        place: month for place, name in enumerate(names) if (month := (_month if is_water else month_number)(name))
    }
    order = list(months.values())
    if sorted(order) != list(range(1, 13)):
        return None
    body = grid.cells[row + 1 :]
    labelled = (place for place in range(min(months)) if any(year_in(text(cell)) for cell in body[:, place]))
    found = [*(column.place for column in years if column.place not in months), *labelled]
    if not found:
        return None
    place = min(found)
    first = order[0] if all((later - month) % 12 == 1 for month, later in pairwise(order)) else 1
    first = 10 if is_water and first == 1 and order != sorted(order) else first
    calendar = _WaterYears(first, water_year, _headings(grid, row, place))
    rows: list[tuple[int, list[Cell]]] = [(int(grid.lines[row]), ["date", "value"])]
    for line, cells in zip(grid.lines[row + 1 :], body, strict=True):
        label = text(cells[place])
        if place + 1 not in months and year_in(both := f"{label}/{text(cells[min(place + 1, len(cells) - 1)])}"):
            label = both  # the first year and the last, in a column each
        if year_in(label):
            rows += [
                (line, [f"{calendar.calendar_year(label, month)}-{month}", cells[at]]) for at, month in months.items()
            ]
        elif re.match(r"\d\w{3}(?![\w ])", label):
            rows.append((line, [f"{label} (a year)", cells[min(months)]]))  # a spoilt year, which will be reported
    unfolded = Grid.of(rows, grid.separator)
    unfolded.notes += [
        *grid.notes,
        "a column per month, read as the one series 'value'",
        *filter(None, [calendar.note]),
    ]
    return unfolded


def year_in(label: str) -> tuple[int, bool] | None:
    """Read 1990, WY1990 or 1990/91. Also tell whether the label names both years, in which case the first is given."""
    label = re.sub(r"(?i)^wy ?", "", label)
    if (both := _TWO_YEARS.fullmatch(label)) and (int(both[2]) - int(both[1])) % 100 == 1:
        return int(both[1]), True
    found = NUMERIC_DATES["years"](label)
    return (found.parts[0], False) if found else None


class _WaterYears:
    """Turns the label of a year that starts in `first_month`, and one of its months, into a calendar year."""

    def __init__(self, first_month: int, named_by: str | None, headings: Sequence[str]) -> None:
        """`named_by` is the user's setting, and `headings` are the folded texts above the years."""
        said = [end for end, pattern in _NAMED_BY.items() if any(re.search(pattern, text) for text in headings)]
        self.first_month = first_month
        self.is_assumed = not named_by and len(said) != 1
        self.named_by = named_by or (said[0] if len(said) == 1 else "end" if first_month >= _MIDYEAR else "start")
        self.note = ""

    def calendar_year(self, label: str, month: int) -> int | None:
        found = year_in(label)
        if found is None or self.first_month == 1:
            return found and found[0]
        year, names_both = found
        first = year - (self.named_by == "end" and not names_both)
        if not self.note:
            self.note = f"the year {label} is taken to start on {first}-{self.first_month:02}-01"
            if self.is_assumed and not names_both:
                other = "start" if self.named_by == "end" else "end"
                self.note += f", so a water year is named by its {self.named_by} (set `water_year` to {other} if not)"
        return first + (month < self.first_month)


def _week_starts(weeks: Sequence[tuple[int, int]], is_iso: bool) -> tuple[list[date], str]:
    """Return the first day of each (year, week), and a note that says how weeks were counted."""
    long_years = {year for year, week in weeks if week == 53}
    if any(week == 0 for _, week in weeks):
        mondays = [date(year, 1, 1) + timedelta(-date(year, 1, 1).weekday() % 7 + 7 * week - 7) for year, week in weeks]
        firsts = [max(monday, date(year, 1, 1)) for monday, (year, _) in zip(mondays, weeks, strict=True)]
        if len(set(firsts)) < len(set(weeks)):
            raise InputError("Its weeks are numbered from 0, but do not start on Mondays. Number them from 1.")
        return firsts, "weeks counted from each year's first Monday"
    if (long_years or is_iso) and all(date(year, 12, 28).isocalendar().week == 53 for year in long_years):
        return [date.fromisocalendar(year, week, 1) for year, week in weeks], "weeks read as in ISO 8601"
    # By ISO's count, years of 52 weeks would leave a gap now and then, and a 53rd would fall on the next year's first.
    return [date(year, 1, 1) + timedelta(weeks=week - 1) for year, week in weeks], "weeks counted from 1 January"
