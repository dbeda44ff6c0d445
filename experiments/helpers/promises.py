"""What the three worked examples share.

One problem is solved on our lattice and on a k-means one of the same size, and both policies run on the same paths.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import torchlattice as tl
from experiments.helpers.baselines import kmeans_from_process
from torchlattice.cli.console import say
from torchlattice.decisions.policy.policy import Policy
from torchlattice.processes.fresh import fresh_paths
from torchlattice.report.style import LATTICE, MODEL, label, legend
from torchlattice.tensors.inputs import whole_number

OURS, KMEANS = "torchlattice", "k-means"
MONEY = dict.fromkeys(("promised", "earned", "error", "less_ours", "its_error"), "z,.0f")


@dataclass(frozen=True)
class Outcome:
    lattice: tl.Lattice
    policy: Policy
    table: pd.DataFrame  # of `simulate`, on the fresh paths
    totals: np.ndarray  # each path's discounted objective

    def by_path(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy().reshape(len(self.totals), -1)


class Contest:
    """The config has `steps`, `nodes`, `training_paths`, `fresh_paths`, `tolerance`, `seconds` and `seed`."""

    def __init__(self, process: Any, config: Any) -> None:
        self._config, steps, seed = config, config.steps, config.seed
        say("Building the lattices")
        lattices = {
            OURS: tl.build(process, steps, config.nodes, seed=seed),
            KMEANS: kmeans_from_process(process, steps, config.nodes, config.training_paths, seed),
        }
        self.lattices = {name: replace(lattice, dates=process.dates(steps)) for name, lattice in lattices.items()}
        # Another seed than that of the paths which k-means has seen.
        self.paths = fresh_paths(process, steps, whole_number(config.fresh_paths, "fresh_paths", 2), seed + 1)

    def run(self, stage: Callable[[Any], Any], discount: Any = 1.0, risk: tl.CVaR | None = None) -> dict[str, Outcome]:
        config, outcomes = self._config, {}
        to_today = np.append(1, np.broadcast_to(discount, config.steps).cumprod())
        limits = {"tolerance": config.tolerance, "seconds": config.seconds, "seed": config.seed}
        for name, lattice in self.lattices.items():
            policy = tl.optimize(lattice, stage, discount=discount, risk=risk, progress=False, **limits)
            say(f"{name}: {policy}")
            table = policy.simulate(self.paths)
            totals = table["objective"].to_numpy().reshape(len(self.paths), -1) @ to_today
            outcomes[name] = Outcome(lattice, policy, table, totals)
        return outcomes


def rows(outcomes: dict[str, Outcome]) -> list[dict[str, Any]]:
    """The paths are shared, so the difference from ours is known far better than either mean."""
    return [
        {
            "lattice": name,
            "status": outcome.policy.status,
            "promised": outcome.policy.value.item(),
            "earned": outcome.totals.mean(),
            "error": _error(outcome.totals),
            "less_ours": (outcome.totals - outcomes[OURS].totals).mean(),
            "its_error": _error(outcome.totals - outcomes[OURS].totals),
        }
        for name, outcome in outcomes.items()
    ]


def draw_promises(axes: Axes, table: pd.DataFrame, title: str) -> None:
    places = np.arange(len(table))
    name = "on fresh paths, ± 2 standard errors"
    axes.errorbar(table["earned"], places, xerr=2 * table["error"], fmt="o", color=LATTICE, capsize=3, label=name)
    axes.plot(table["promised"], places, "D", color=MODEL, label="promised by the lattice", zorder=3)
    axes.set_yticks(places, table["lattice"])
    axes.set_ylim(len(table) - 0.5, -1.1)
    axes.xaxis.set_major_formatter("{x:z,.0f}")
    axes.locator_params(axis="x", nbins=4)
    label(axes, title)
    legend(axes)


def _error(values: np.ndarray) -> float:
    return values.std(ddof=1) / np.sqrt(len(values))
