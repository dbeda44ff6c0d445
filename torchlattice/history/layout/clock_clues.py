"""Gathering what a table says of its clock, in its headers, its cells and its other columns.

These are the zone's letters or offset, whether rows are stamped at their end, which pass of the repeated hour a row
belongs to, and a second column of times on another clock.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchlattice.history.cells.times import SPAN
from torchlattice.history.common.clock_changes import FIRST, SECOND_PASS, UNMARKED
from torchlattice.history.common.grid import map_cells, text
from torchlattice.history.common.zones import (
    DAY,
    HOUR,
    LETTERS,
    LIKELY_ZONES,
    SUMMER_LETTERS,
    WINTER_LETTERS,
    as_index,
    winter_offset,
    zone_named,
)
from torchlattice.history.layout.headers import TableColumn, fold, words_of

_START_WORD = re.compile(r"\b(start(ing)?|begin(n|ning)?|from|von|anfang|début|hb)\b|starttime")
_END_WORD = re.compile(
    r"\b(end(ing|e)?|to|until|bis|fin|he)\b|^(settlementdate|interval datetime|(hour|interval)end(ing)?)$|endtime"
)
_ZONE_WORD = re.compile(r"tz( cd)?|time ?zone|zeitzone( von)?|zone")
_FLAG_WORD = re.compile(r"(is )?(repeated hour|dst|summer ?time|daylight saving( time)?) ?(flag)?")
_TRUE = ("y", "yes", "true", "1")
_PASSES = dict.fromkeys(["a", *SUMMER_LETTERS], FIRST) | dict.fromkeys(["b", "x", *WINTER_LETTERS], SECOND_PASS)
# European publishers write these all year for the local clock. Other winter letters mean what they say.
_LOOSE_LETTERS = {"cet", "mez", "eet", "wet"}
_AUSTRALIAN_MARKET = 10 * HOUR  # AEMO's files keep this offset all year, and do not say so


@dataclass(frozen=True)
class ClockClues:
    zone: str | None  # that the file names
    offset: int | None  # that the file names, in nanoseconds; it holds all year unless the rows show the clock change
    is_loose: bool  # the offset holds only if the rows rule out the zone
    likely: tuple[str, ...]  # the zones to try, if the file names none
    passes: np.ndarray


def clue_columns(cells: np.ndarray, columns: Sequence[TableColumn]) -> list[TableColumn]:
    """Return the columns of zone letters and of flags, which name no series."""
    return [
        column
        for column in columns
        if _FLAG_WORD.fullmatch(words_of(column.name))
        or (_ZONE_WORD.fullmatch(words_of(column.name)) and fold(cells[0, column.place]) in {*LETTERS, "utc"})
    ]


def gather(
    cells: np.ndarray,
    columns: Sequence[TableColumn],
    heading: str,
    marks: np.ndarray,
    times: np.ndarray,
    timezone: str | None,
) -> ClockClues:
    """`heading` is the text over the times, and `marks` are the letters written after each."""
    names = {words_of(column.name) for column in columns}
    passes = np.full(len(cells), UNMARKED)
    for column in clue_columns(cells, columns):
        written = map_cells(fold, cells[:, column.place], object)
        if _FLAG_WORD.fullmatch(words_of(column.name)):
            passes = _flagged_passes(np.isin(written, _TRUE), times)
        else:
            marks = written
    passes = np.where(passes == UNMARKED, map_cells(lambda mark: _PASSES.get(mark, UNMARKED), marks, int), passes)
    letters = {word for word in {*marks, *words_of(heading, bare=False).split()} if word in LETTERS or word == "utc"}
    zone, offset = _named_clock(letters, heading, int(times[0]), timezone)
    if heading.startswith("SETTLEMENTDATE") and names & {"region", "regionid"} and not letters:
        offset = _AUSTRALIAN_MARKET
    likely: tuple[str, ...] = LIKELY_ZONES
    if names & {"repeated hour flag", "dst flag", "dstflag", "settlement point", "ercot"}:
        likely = ("America/Chicago", *likely)
    return ClockClues(zone, offset, bool(letters & _LOOSE_LETTERS), likely, passes)


def _flagged_passes(is_flagged: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A flag marks the repeated hour's second pass, as ERCOT's does, or else all of summer time."""
    if not is_flagged.any():
        return np.full(len(times), UNMARKED)
    flagged = as_index(times[is_flagged]).to_series()
    by_day = flagged.groupby(flagged.index.normalize())
    is_summer = (by_day.max() - by_day.min()).max() >= pd.Timedelta(hours=1)
    return np.where(is_flagged != is_summer, SECOND_PASS, FIRST)


def _named_clock(letters: set[str], heading: str, moment: int, timezone: str | None) -> tuple[str | None, int | None]:
    """Return the zone and the unchanging offset that the letters or the heading may mean."""
    if written := re.search(r"(?:utc|gmt) ?[+-]\d\d?(?::?\d\d)?", heading.casefold()):
        fixed = zone_named(written[0])
        return None, None if fixed is None else winter_offset(fixed, moment)
    zones = {LETTERS[word] for word in letters - {"utc"}}
    if len(zones) != 1:
        return None, 0 if letters == {"utc"} else None
    zone = zones.pop()
    # Letters such as CST and CET belong to several zones, among which the user may have chosen.
    both_seasons = np.array([moment, moment + 182 * DAY], dtype=np.int64)
    if timezone and letters & set(as_index(both_seasons, timezone).strftime("%Z").str.lower()):
        zone = timezone
    return zone, winter_offset(zone, moment) if letters <= WINTER_LETTERS.keys() else None


def is_utc(name: str) -> bool:
    return bool(
        re.search(r"\b(utc|gmt)\b", words_of(name, bare=False)) and not re.search(r"[+-] ?\d|bst", name.casefold())
    )


def zone_in(name: str) -> list[str]:
    return [LETTERS[word] for word in words_of(name, bare=False).split() if word in LETTERS]


def says_ends(name: str, example: str | float = "") -> bool | None:
    """Tell from a header, or from a cell that holds a span, whether the times are ends. None if neither says."""
    words = words_of(name, bare=False)
    if _START_WORD.search(words) or SPAN.search(text(example)):
        return False
    return True if _END_WORD.search(words) else None
