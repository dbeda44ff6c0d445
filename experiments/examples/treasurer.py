"""A treasurer who hedges a currency and places cash at two maturities, on our lattice and on a k-means lattice.

The treasurer has cash today, pays a bill each month, and will receive foreign currency at the last stage. Each month
they sell part of it one month forward, and place what cash is left for one month or for six. They may borrow for a
month at a spread. They maximise what they hold at the end, with and without a nested CVaR.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from torch import Tensor

import torchlattice as tl
from experiments.helpers.harness import Output, run
from experiments.helpers.promises import MONEY, OURS, Contest, draw_promises, rows
from torchlattice.cli.console import say
from torchlattice.cli.settings import option
from torchlattice.report.policy_plots import draw_paths
from torchlattice.report.style import legend, panels

LONG = 6  # months
_MADE_UP_DAYS = 2000
_WORST = 0.05  # the share of paths whose mean is shown


def made_up_history(names: list[str]) -> pd.DataFrame:
    """An exchange rate, and two rates at home and two abroad, in the order of conf/market/usdrub.yaml."""
    walks = np.random.default_rng(0).standard_normal((5, _MADE_UP_DAYS)).cumsum(1)
    walks -= walks[:, -1:]
    home, abroad = 7 + 0.04 * walks[1] + 0.02 * walks[0], 3 + 0.015 * walks[3]
    columns = [
        64 * np.exp(0.008 * walks[0]),
        home,
        home + 0.4 + 0.01 * walks[2],
        abroad,
        abroad + 0.2 + 0.005 * walks[4],
    ]
    return pd.DataFrame(dict(zip(names, columns, strict=True)), pd.bdate_range(end="2026-06-30", periods=_MADE_UP_DAYS))


def treasurer(config: Any, process: Any) -> Callable[[Any], cp.Problem]:
    def growth(column: int, months: int, spread: float = 0.0) -> Callable[[Tensor, int], Tensor]:
        return lambda values, t: 1 + (values[:, column] + spread) / 100 * months / 12

    def stage(s: Any) -> cp.Problem:
        due = s.state("due", initial=[config.cash] + [0] * (LONG - 1))  # home money, by the months until it comes in
        hedged = s.state("hedged", initial=0, lower=0, upper=config.receipt)
        spot = s.value(process.names[0])
        cash = due.before[0] - spot * hedged.before - config.bill
        if s.last:
            return cp.Problem(cp.Maximize(cash + spot * config.receipt))
        short, long, borrowed = (
            cp.Variable(nonneg=True, name=name) for name in ("one_month", "six_months", "borrowed")
        )
        # The bank quotes the market's forward, whatever the lattice believes the mean to be.
        forward = s.value(lambda values, t: process.forwards(values, t)[:, 0])
        next_month = s.value(growth(1, 1)) * short - s.value(growth(1, 1, config.spread)) * borrowed
        placed = cp.hstack([next_month + forward * hedged.after, np.zeros(LONG - 2), s.value(growth(2, LONG)) * long])
        limits = [short + long == cash + borrowed, due.after == cp.hstack([due.before[1:], 0]) + placed]
        limits += [long <= (config.cash if s.t + LONG <= config.steps else 0)]
        return cp.Problem(cp.Maximize(0), limits)

    return stage


def experiment(config: Any, output: Output) -> pd.DataFrame:
    for key in ("cash", "bill", "receipt", "spread"):
        if type(value := getattr(config, key)) not in (int, float) or not 0 <= value < math.inf:
            raise tl.InputError(f"{key} must be one number, at least 0; got {value!r}.")
    averse = tl.CVaR(config.share, config.weight)
    columns = option("market", "usdrub")["columns"]
    history = made_up_history(list(columns)) if config.path is None else tl.read_history(config.path, list(columns))
    process = tl.ArimaGarch.fit(history, columns, step="month")
    contest, stage = Contest(process, config), treasurer(config, process)
    runs = {"none": contest.run(stage), "CVaR": contest.run(stage, risk=averse)}

    found = []
    for risk, outcomes in runs.items():
        for row, outcome in zip(rows(outcomes), outcomes.values(), strict=True):
            worst = np.sort(outcome.totals)[: math.ceil(_WORST * len(outcome.totals))].mean()
            found.append({"risk": risk} | row | {"worst_5%": worst})
    table = output.table("treasurer", found, MONEY | {"worst_5%": ",.0f"})
    ours = runs["CVaR"][OURS]
    today = ours.policy.decide(0, ours.lattice.nodes[0][0])
    say("Today, with CVaR: " + ", ".join(f"{name} {today[name]:,.0f}" for name in today if name != "due"))

    figure, (hedge, deposit, promises) = panels(1, 3, (13, 3.4))
    draw_paths(hedge, ours.lattice, ours.by_path("hedged")[:, :-1], "Sold forward, with CVaR")
    hedge.set_ylim(0, 1.05 * config.receipt or 1)
    legend(hedge)
    draw_paths(deposit, ours.lattice, ours.by_path("six_months")[:, :-1], "Placed for six months, with CVaR")
    draw_promises(
        promises,
        table.assign(lattice=table["lattice"] + table["risk"].map({"none": "", "CVaR": ", CVaR"})),
        "Held at the end",
    )
    output.figure("treasurer", figure)
    return table


if __name__ == "__main__":
    sys.exit(run(experiment, "treasurer"))
