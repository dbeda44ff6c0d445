"""The daily market series that ship with the `arch` package. The command reads them when it is given no file."""

import math
from collections.abc import Sequence
from datetime import date
from importlib.resources import files

import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.messages import setting
from torchlattice.history.reading import read_history

_PRICES = {"sp500": "Adj Close", "nasdaq": "Adj Close", "wti": "DCOILWTICO"}


def bundled_history(
    columns: Sequence[str] | str | None = None,
    *,
    start: str | int | date | None = None,
    end: str | int | date | None = None,
) -> pd.DataFrame:
    """Return sp500, nasdaq and wti on the stock market's days. `columns` may also ask for riskfree, in percent."""
    table = pd.DataFrame({name: _load(name, column) for name, column in _PRICES.items()}).dropna(subset="sp500")
    table["riskfree"] = _riskfree().reindex(table.index, method="ffill")
    history = read_history(table, list(_PRICES) if columns is None else columns, start=start, end=end)
    history.attrs["notes"] = ["The S&P 500, NASDAQ and WTI series that ship with the arch package."]
    return history


def riskfree_rate(date: str | date | None = None) -> float:
    """Return the one-month Treasury bill rate last known on `date`, continuously compounded, as a fraction a year."""
    known = _riskfree().loc[: str(date)[:10] if date is not None else None]
    if known.empty:
        raise InputError(f"The bundled risk-free rate starts in 1926, after {date}. Choose a later {setting('end')}.")
    return 12 * math.log1p(float(known.iloc[-1]) / 1200)


def _riskfree() -> pd.Series:
    """Return percent a year, from arch's percent a month."""
    return 12 * _load("frenchdata", "RF", "%Y%m")


def _load(name: str, column: str, date_format: str = "%m/%d/%Y") -> pd.Series:
    """Read one of arch's files, whose dates are spelled in `date_format`."""
    file = str(files("arch") / "data" / name / f"{name}.csv.gz")
    table = pd.read_csv(file, usecols=["Date", column], dtype={"Date": str})
    dates = pd.to_datetime(table["Date"], format=date_format)
    return pd.to_numeric(table[column], errors="coerce").set_axis(dates)
