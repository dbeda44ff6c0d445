"""The notes that travel with a history, and the wording that notes and errors share.

A note is a sentence about what the reader assumed or dropped. Notes are kept in the table's `attrs["notes"]`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.frequency import frequency


def summary(table: pd.DataFrame) -> str:
    """Return a few lines: the table's columns, range and frequency, then what was done to get it."""
    how_often = f", {frequency(table.index).name}" if len(table) > 1 else ""
    span = f"{counted(len(table), 'date')} from {day(table.index[0])} to {day(table.index[-1])}{how_often}"
    return "\n  ".join([f"History of {listed(table.columns)}: {span}.", *table.attrs.get("notes", ())])


def noted(table: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """Append to the notes that travel with `table`."""
    table.attrs["notes"] = [*table.attrs.get("notes", ()), *notes]
    return table


def setting(name: str) -> str:
    """Name a setting for both kinds of user: as a Python keyword and as a config key."""
    return f"`{name}` (data.{name})"


def listed(names: Iterable[object], most: int = 12) -> str:
    shown = [repr(str(name)[:80]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def day(moment: pd.Timestamp) -> str:
    return str(moment).removesuffix(" 00:00:00")


@contextmanager
def errors_about(source: str) -> Iterator[None]:
    """Put the source's name in front of any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except MemoryError:
        raise InputError(f"{source}: There is not enough memory to read it. Export fewer dates or series.") from None
