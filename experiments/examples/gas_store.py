"""A gas store with ratchets, losses and a least inventory by date, on our lattice and on a k-means lattice."""

import sys
from typing import Any

import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers.harness import Output, run
from experiments.helpers.promises import MONEY, OURS, Contest, draw_promises, rows
from torchlattice.cli.console import say
from torchlattice.cli.settings import option, unknown_key
from torchlattice.decisions.gas_store import DAYS_A_YEAR, GasStore, days_between
from torchlattice.processes.fresh import fresh_paths
from torchlattice.report.policy_plots import draw_paths
from torchlattice.report.style import legend, panels
from torchlattice.tensors.inputs import as_tensor, whole_number

_MADE_UP_END = "2026-04-01"  # when a storage year begins
_MADE_UP_DAYS = 4 * DAYS_A_YEAR


def made_up_prices() -> pd.DataFrame:
    model = tl.MeanReverting(30.0, volatility=0.7, reversion=5.0, dt=1 / DAYS_A_YEAR, positive=True)
    prices = fresh_paths(model, _MADE_UP_DAYS - 1, 1, seed=0)[0].numpy()
    return pd.DataFrame(prices * 27 / prices[-1], pd.date_range(end=_MADE_UP_END, periods=_MADE_UP_DAYS), ["gas"])


def fitted(history: pd.DataFrame, config: Any) -> tl.MeanReverting:
    """The history gives the volatility and the reversion, and the forward curve gives the seasons."""
    curve = as_tensor(config.curve, "curve").numpy()
    if history.shape[1] != 1 or curve.shape != (12,):
        raise tl.InputError(f"Choose one of {list(history)} as column=, and give curve= a price for each of 12 months.")
    columns = {history.columns[0]: {"kind": "price"}}
    dates = tl.MeanReverting.fit(history, columns, step=config.step).dates(whole_number(config.steps, "steps"))
    forwards = curve[pd.to_datetime(dates[1:]).month - 1]
    return tl.MeanReverting.fit(history, columns, step=config.step, curve={history.columns[0]: forwards})


def experiment(config: Any, output: Output) -> pd.DataFrame:
    terms = option("store", "gas")
    for key in config.store:
        if key not in GasStore.__annotations__:
            raise unknown_key(f"store.{key}", (f"store.{name}" for name in GasStore.__annotations__))
    store = GasStore.of(terms | config.store)
    columns = None if config.column is None else [config.column]
    process = fitted(made_up_prices() if config.prices is None else tl.read_history(config.prices, columns), config)
    contest = Contest(process, config)
    lattice, days = contest.lattices[OURS], days_between(process.dates(config.steps))
    outcomes = contest.run(store.stage(lattice, days), store.discount(days))
    table = output.table("gas_store", rows(outcomes), MONEY)

    ours = outcomes[OURS]
    today = ours.policy.decide(0, lattice.nodes[0][0])
    say(f"In the first step, inject {today['injected']:,.0f} and withdraw {today['withdrawn']:,.0f}.")
    figure, (level, promises) = panels(1, 2, (10.4, 3.4))
    levels = np.insert(ours.by_path("level")[:, :-1], 0, store.initial, axis=1)  # as each step begins
    draw_paths(level, lattice, levels, "Gas in store, on fresh paths")
    legend(level)
    draw_promises(promises, table, "Value")
    output.figure("gas_store", figure)
    output.figure("stock_value", ours.policy.plot_marginal_value())
    return table


if __name__ == "__main__":
    sys.exit(run(experiment, "gas_store"))
