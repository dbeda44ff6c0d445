"""Dating the months and weeks of tables that give only a year and a number.

Hydrologists' years often start in October, and their weeks are not always those of ISO 8601.
"""

import re
from collections.abc import Sequence
from datetime import date, timedelta

from torchlattice.errors import InputError
from torchlattice.history.cells.dates import NUMERIC_DATES

WATER_YEAR = r"(water|hydro(logic(al)?)?|hyd\.?) ?y(ea)?r|wy|(wasser|abfluss|hydrologisches )jahr|año hidrológico"
_TWO_YEARS = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_NAMED_BY = {
    "end": r"\byears? end(ing|ed|s)\b|^end( year)?$",
    "start": r"\byears? (start|begin)\w*|^(start|begin)( year)?$",
}
_MIDYEAR = 7  # a year that starts in this month or later has most of its days in the next, which then names it


def year_in(label: str) -> tuple[int, bool] | None:
    """Read 1990, WY1990 or 1990/91. Also tell whether the label names both years, in which case the first is given."""
    label = re.sub(r"(?i)^wy ?", "", label)
    if (both := _TWO_YEARS.fullmatch(label)) and (int(both[2]) - int(both[1])) % 100 == 1:
        return int(both[1]), True
    found = NUMERIC_DATES["years"](label)
    return (found.parts[0], False) if found else None


class WaterYears:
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


def week_starts(weeks: Sequence[tuple[int, int]], is_iso: bool) -> tuple[list[date], str]:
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
