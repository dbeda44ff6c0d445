"""Does a Hull-White lattice give back today's curve, Jamshidian's European swaptions and QuantLib's Bermudans?

Each swap pays a fixed rate once a year against the floating one, and may be entered at the start of any of its years.
"""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchlattice as tl
from experiments.helpers import harness
from torchlattice.cli.console import say

_GRID = (1000, 400)  # QuantLib's times and rates; twice as many move no price by 0.01%


class Swap(NamedTuple):
    first: int  # the year in which it may first be entered
    last: int  # the year in which it ends
    strike: float
    sign: int  # 1 to pay the fixed rate, and -1 to receive it


def discount_factors(curve: dict[int, float], years: Sequence[float]) -> np.ndarray:
    return np.exp(-np.interp(years, [0, *curve], [0, *(maturity * rate for maturity, rate in curve.items())]))


def par_rate(curve: dict[int, float], first: int, last: int) -> float:
    factors = discount_factors(curve, range(first, last + 1))
    return float((factors[0] - factors[-1]) / factors[1:].sum())


def payoff(lattice: tl.Lattice, swap: Swap, steps_a_year: int) -> Callable[[Tensor, int], Tensor]:
    def entered(values: Tensor, t: int) -> Tensor:
        bonds = lattice.bond_price(values, t, range(1, swap.last - t // steps_a_year + 1))
        return (swap.sign * (1 - bonds[:, -1] - swap.strike * bonds.sum(1))).relu()

    return entered


def curve_error(lattice: tl.Lattice, curve: dict[int, float], steps_a_year: int) -> float:
    """The worst error in the yield, in basis points, of a unit that is discounted along the lattice."""
    state_prices, factors = torch.ones(1, dtype=torch.float64), []
    for t, transitions in enumerate(lattice.transitions):
        state_prices = (state_prices * lattice.discount(lattice.nodes[t], t)) @ transitions
        factors.append(float(state_prices.sum()))
    years = np.arange(1, lattice.steps + 1) / steps_a_year
    return float(1e4 * np.abs(np.log(factors / discount_factors(curve, years.tolist())) / years).max())


def references(curve: dict[int, float], volatility: float, reversion: float, swap: Swap) -> tuple[float, float]:
    """The European by Jamshidian's formula, and the Bermudan by finite differences, both from QuantLib."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    days, calendar = ql.Thirty360(ql.Thirty360.BondBasis), ql.NullCalendar()
    dates = [today + ql.Period(year, ql.Years) for year in range(max(curve) + 1)]
    handle = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discount_factors(curve, range(len(dates))), days))
    index = ql.IborIndex("year", ql.Period("1Y"), 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, days, handle)
    schedule = ql.MakeSchedule(dates[swap.first], dates[swap.last], ql.Period("1Y"), calendar=calendar)
    side = ql.Swap.Payer if swap.sign > 0 else ql.Swap.Receiver
    underlying = ql.VanillaSwap(side, 1.0, schedule, swap.strike, days, schedule, index, 0.0, days)
    model = ql.HullWhite(handle, reversion, volatility)
    european = ql.Swaption(underlying, ql.EuropeanExercise(dates[swap.first]))
    european.setPricingEngine(ql.JamshidianSwaptionEngine(model))
    bermudan = ql.Swaption(underlying, ql.BermudanExercise(dates[swap.first : swap.last]))
    bermudan.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, *_GRID))
    return european.NPV(), bermudan.NPV()


def experiment(config: Any, output: harness.Output) -> pd.DataFrame:
    rows, horizon = [], max(last for _, last in config.swaps)
    for (name, curve), (volatility, reversion), per_year in itertools.product(
        config.curves.items(), config.models, config.steps_a_year
    ):
        say(f"Building for the {name} curve, with volatility {volatility} and {per_year} steps a year")
        process = tl.HullWhite(curve, volatility, reversion, dt=1 / per_year)
        lattice = tl.build(process, horizon * per_year, config.nodes, seed=config.seed)
        case = {"curve": name, "volatility": volatility, "steps_a_year": per_year}
        rows.append(case | {"figure": "yield, basis points", "error": curve_error(lattice, curve, per_year)})
        for (first, last), moneyness, sign in itertools.product(config.swaps, config.moneyness, (1, -1)):
            strike = par_rate(curve, first, last) + sign * moneyness * volatility * math.sqrt(first)
            swap = Swap(first, last, strike, sign)
            stages = range(first * per_year, last * per_year, per_year)
            terms = {"payoff": payoff(lattice, swap, per_year), "discount": lattice.discount}
            found = [tl.bermudan(lattice, stages=each, **terms).value.item() for each in (stages[:1], stages)]
            true = references(curve, volatility, reversion, swap)
            for kind, ours, theirs in zip(("European", "Bermudan"), found, true, strict=True):
                figure = f"{kind}, {'out of' if moneyness > 0 else 'in' if moneyness else 'at'} the money, %"
                rows.append(case | swap._asdict() | {"figure": figure, "error": 100 * (ours / theirs - 1)})
    cases = output.table("cases", rows, show=False)
    errors = cases["error"].abs().groupby(cases["figure"])
    return output.table("swaptions", errors.agg(cases="count", median="median", worst="max"))


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "swaptions"))
