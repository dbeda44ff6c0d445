"""Make the made-up files of torchlattice/samples, which the tutorials read. Each is laid out as a download is.

`python -m experiments.samples` writes them to its output folder, from which they are copied into the package.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments.helpers.harness import Output, run
from experiments.helpers.hydro_system import made_up_inflows, read_system
from torchlattice.cli.console import say
from torchlattice.files.replacing import replacing

_TRADING_DAYS = 252
_TODAY = "2026-04-01"  # when a storage year begins

# Daily GARCH(1, 1) with Student's t shocks, at sizes that are usual for a major currency.
_FX_VOLATILITY, _FX_REACTION, _FX_MEMORY, _FX_FREEDOM = 0.09, 0.04, 0.95, 7
_GAS_VOLATILITY, _GAS_REVERSION = 0.55, 4.0  # a year: a gap in the log price halves in two months
_GAS_CURVE = [28.4, 27.9, 27.6, 27.8, 28.3, 29.2, 30.6, 32.7, 34.1, 34.9, 34.6, 32.8, 29.8]  # from April to April


def exchange_rate(random: np.random.Generator) -> pd.DataFrame:
    """Eight years of dollars per euro, and of each currency's three-month rate in percent."""
    days = pd.bdate_range(end=_TODAY, periods=8 * _TRADING_DAYS)
    shocks = random.standard_t(_FX_FREEDOM, len(days)) * np.sqrt(1 - 2 / _FX_FREEDOM)
    variance = 1.0
    for day in range(len(days)):
        shocks[day] *= np.sqrt(variance)
        variance = 1 + _FX_REACTION * (shocks[day] ** 2 - 1) + _FX_MEMORY * (variance - 1)
    logs = _FX_VOLATILITY / np.sqrt(_TRADING_DAYS) * shocks.cumsum()
    shared, dollar, euro = random.standard_normal((3, len(days))).cumsum(1)
    dollar_rate = 0.012 * shared + 0.018 * dollar
    euro_rate = 0.012 * shared + 0.012 * euro
    columns = {
        "Date": days,
        "EUR/USD": (1.15 * np.exp(logs - logs[-1])).round(4),
        "USD 3M": (4.0 + dollar_rate - dollar_rate[-1]).round(3),
        "EUR 3M": (2.0 + euro_rate - euro_rate[-1]).round(3),
    }
    return pd.DataFrame(columns)


def gas_spot(random: np.random.Generator) -> pd.DataFrame:
    """Six years of day-ahead prices that revert to the forward curve's seasons, newest first."""
    days = pd.bdate_range(end=_TODAY, periods=6 * _TRADING_DAYS)
    kept = np.exp(-_GAS_REVERSION / _TRADING_DAYS)
    gaps = lfilter([_GAS_VOLATILITY / np.sqrt(_TRADING_DAYS)], [1, -kept], random.standard_normal(len(days)))
    seasons = 1 + 0.12 * np.cos(2 * np.pi * (days.day_of_year.to_numpy() - 10) / 365)
    prices = seasons * np.exp(gaps)
    prices *= _GAS_CURVE[0] / prices[-1]
    return pd.DataFrame({"Trading day": days.strftime("%d/%m/%Y"), "Day-ahead (EUR/MWh)": prices.round(2)})[::-1]


def gas_curve() -> pd.DataFrame:
    months = pd.date_range(_TODAY, periods=len(_GAS_CURVE), freq="MS")
    return pd.DataFrame({"Delivery": months.strftime("%b %Y"), "Settlement (EUR/MWh)": _GAS_CURVE})


def inflows() -> pd.DataFrame:
    """The first river of the hydro-thermal experiment, at a mean of 100 GWh a month, until a dry season nears."""
    river = made_up_inflows(read_system(None)).iloc[:, 0][:"2024-07"]
    energy = (100 * river / river.mean()).round(1)
    return pd.DataFrame({"Year": river.index.year, "Month": river.index.month, "Inflow (GWh)": energy})


def power(random: np.random.Generator) -> pd.DataFrame:
    """Thirteen weeks in ENTSO-E's layout: spans of local time, with the hour that comes twice in October."""
    hours = pd.date_range("2024-08-05", "2024-11-03 23:00", freq="h", tz="Europe/Berlin")
    peaks = 25 * np.cos((hours.hour - 19.5) * np.pi / 6)
    shape = 80 + peaks - 30 * (abs(hours.hour - 13) < 3) - 25 * (hours.day_of_week > 4)
    weather = lfilter([6.0], [1, -0.96], random.standard_normal(len(hours)))
    spikes = 250 * (random.random(len(hours)) < 0.03) * (hours.hour == 19)
    starts = hours.tz_localize(None)
    spans = starts.strftime("%d.%m.%Y %H:%M - ") + (starts + pd.Timedelta("1h")).strftime("%d.%m.%Y %H:%M")
    return pd.DataFrame({"MTU (CET/CEST)": spans, "Day-ahead Price [EUR/MWh]": shape + weather + spikes}).round(2)


def experiment(config: Any, output: Output) -> None:
    tables = {
        "exchange_rate.csv": exchange_rate(np.random.default_rng(config.seed)),
        "gas_spot.csv": gas_spot(np.random.default_rng(config.seed)),
        "gas_curve.csv": gas_curve(),
        "inflows.csv": inflows(),
        "power.csv": power(np.random.default_rng(config.seed)),
    }
    for name, table in tables.items():
        with replacing(output.folder / name) as scratch:
            table.to_csv(scratch, index=False, lineterminator="\n")
        say(f"Wrote {output.folder / name}")


if __name__ == "__main__":
    sys.exit(run(experiment, "samples"))
