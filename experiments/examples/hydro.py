"""A hydro-thermal system: how much water to keep for later, on our lattice and on a k-means lattice."""

import sys
from typing import Any

import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers.harness import Output, run
from experiments.helpers.hydro_system import made_up_inflows, read_system
from experiments.helpers.promises import MONEY, OURS, Contest, draw_promises, rows
from torchlattice.cli.console import say
from torchlattice.report.policy_plots import draw_paths
from torchlattice.report.style import legend, panels


def experiment(config: Any, output: Output) -> pd.DataFrame:
    system = read_system(config.system)
    history = made_up_inflows(system) if config.inflows is None else tl.read_history(config.inflows, system.names)
    process = tl.Seasonal.fit(history, step="month")
    contest = Contest(process, config)
    lattice = contest.lattices[OURS]
    outcomes = contest.run(system.stage(pd.Timestamp(process.dates(1)[0]).month), system.discount)
    table = output.table("hydro", rows(outcomes), MONEY)

    ours = outcomes[OURS]
    today = ours.policy.decide(0, lattice.nodes[0][0])
    say("This month")
    output.table("today", pd.DataFrame(today, pd.Index(system.names, name="region")), dict.fromkeys(today, ",.0f"))
    figure, (stored, promises) = panels(1, 2, (10.4, 3.4))
    total = np.sum([ours.by_path(f"stored[{region}]") for region in range(len(system.names))], 0)
    draw_paths(stored, lattice, total, "Energy stored in all regions, on fresh paths")
    legend(stored)
    draw_promises(promises, table, "Cost")
    output.figure("hydro", figure)
    output.figure("water_value", ours.policy.plot_marginal_value())
    output.figure("convergence", ours.policy.plot_convergence())
    return table


if __name__ == "__main__":
    sys.exit(run(experiment, "hydro"))
