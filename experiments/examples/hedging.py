"""A treasurer's hedge, solved on our lattice and on a k-means lattice: what each promises, and what it earns.

The treasurer will receive foreign currency at the last stage. At each stage before it they sell a share of that
amount one step forward. Each contract settles in cash, which earns the home rate until the end. They maximise

    E[proceeds] - risk_aversion E[max(budget - proceeds, 0)],

where the budget is today's forward for the last stage. Money is per unit of exposure until the table.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchlattice as tl
from experiments.helpers.baselines import kmeans_from_process
from experiments.helpers.harness import Output, run, subplots
from torchlattice.export.tree import ScenarioTree
from torchlattice.tensors.inputs import whole_number

MONTH = 1 / 12
MAX_TREE_NODES = 30_000  # Pyomo holds a model for each scenario


@dataclass(frozen=True)
class Market:
    growth: float  # the one-step forward, over the spot
    carry: list[float]  # per step, what its settlement grows to by the last stage
    budget: float


@dataclass(frozen=True)
class Policy:
    shares: dict[tuple[int, ...], float]  # the share to sell, by the nodes visited so far
    usual: list[np.ndarray]  # per step and node, the mean share over the ways to reach it
    gain: float  # expected from the forwards, on the lattice
    shortfall: float  # expected below the budget, on the lattice

    def decide(self, visited: np.ndarray) -> np.ndarray:
        """Return shares (N, steps) for node numbers (N, steps + 1). A real path may take an arc that the tree lacks."""
        columns = []
        for step, usual in enumerate(self.usual):
            pasts, which = np.unique(visited[:, : step + 1], axis=0, return_inverse=True)
            shares = np.array([self.shares.get(tuple(past), usual[past[-1]]) for past in pasts.tolist()])
            columns.append(shares[which.ravel()])
        return np.stack(columns, 1)


def scenario_model(name: str, tree: ScenarioTree, market: Market, risk_aversion: float) -> Any:
    """The Pyomo model of one scenario, with the tree nodes at which mpi-sppy ties it to the others."""
    import pyomo.environ as pyo
    from mpisppy.scenario_tree import ScenarioNode

    path = tree.scenario(name)
    spots, steps = [node.values["spot"] for node in path], range(len(path) - 1)
    model = pyo.ConcreteModel()
    model.share = pyo.Var(steps, bounds=(0, 1), initialize=0)
    model.shortfall = pyo.Var(bounds=(0, None))
    # The bank quotes the market's forward, whatever the lattice believes the mean to be.
    payoffs = [market.carry[t] * (market.growth * spots[t] - spots[t + 1]) for t in steps]
    model.gain = pyo.Expression(expr=sum(payoffs[t] * model.share[t] for t in steps))
    model.below_budget = pyo.Constraint(expr=model.shortfall >= market.budget - spots[-1] - model.gain)
    model.value = pyo.Objective(expr=spots[-1] + model.gain - risk_aversion * model.shortfall, sense=pyo.maximize)

    parents = [None, *(node.name for node in path)]
    model._mpisppy_probability = path[-1].probability
    model._mpisppy_node_list = [
        ScenarioNode(node.name, node.conditional_probability, t + 1, 0, [model.share[t]], model, parent_name=parents[t])
        for t, node in enumerate(path[:-1])
    ]
    return model


def solve(lattice: tl.Lattice, market: Market, risk_aversion: float) -> Policy:
    try:
        from mpisppy.opt.ef import ExtensiveForm
    except ImportError as error:
        raise tl.InputError(f'This example needs {error.name}. Install it with pip install ".[hedging]".') from None

    tree = lattice.to_tree(max_nodes=MAX_TREE_NODES)
    problem = ExtensiveForm(
        {"solver": "appsi_highs"},
        tree.scenario_names,
        scenario_model,
        {"tree": tree, "market": market, "risk_aversion": risk_aversion},
        all_nodenames=tree.node_names,
    )
    # A rare scenario's costs are below the default tolerance of 1e-7.
    result = problem.solve_extensive_form({"dual_feasibility_tolerance": 1e-10})
    if (status := str(result.solver.termination_condition)) != "optimal":
        raise tl.ConvergenceError(f"HiGHS ended with the status {status!r}. Try fewer steps or nodes.")

    shares, gain, shortfall = {}, 0.0, 0.0
    usual = [np.zeros(len(nodes)) for nodes in lattice.nodes[:-1]]
    for name, model in problem.scenarios():
        path = tree.scenario(name)
        probability, numbers = path[-1].probability, tuple(node.number for node in path)
        gain += probability * model.gain()
        shortfall += probability * max(market.budget - path[-1].values["spot"] - model.gain(), 0)
        for t in range(lattice.steps):
            shares[numbers[: t + 1]] = model.share[t].value
            usual[t][numbers[t]] += probability * model.share[t].value / float(lattice.probabilities[t][numbers[t]])
    return Policy(shares, usual, gain, shortfall)


def trade(policy: Policy, lattice: tl.Lattice, market: Market, spots: np.ndarray) -> np.ndarray:
    """Return the gain from forwards on each path of `spots` (N, steps + 1), settled at the path's own rates."""
    shares = policy.decide(lattice.locate(spots).numpy())
    return (shares * (market.growth * spots[:, :-1] - spots[:, 1:])) @ market.carry


def experiment(config: Any, output: Output) -> pd.DataFrame:
    steps, aversions = whole_number(config.steps, "steps"), _aversions(config.risk_aversion)
    for key in ("exposure", "spot", "volatility", "home_rate", "foreign_rate"):
        if type(value := getattr(config, key)) not in (int, float) or not math.isfinite(value):
            raise tl.InputError(f"{key} must be one number; got {value!r}.")
    if config.exposure <= 0:
        raise tl.InputError(f"exposure is the amount to be received, so it must be above 0; got {config.exposure}.")
    process = tl.GeometricBrownian(
        config.spot, config.volatility, config.home_rate, config.foreign_rate, dt=MONTH, names=["spot"]
    )
    growth = math.exp((config.home_rate - config.foreign_rate) * MONTH)
    carry = [math.exp(config.home_rate * MONTH * (steps - 1 - t)) for t in range(steps)]
    market = Market(growth, carry, config.spot * growth**steps)
    lattices = {
        "torchlattice": tl.build(process, steps, config.nodes, seed=config.seed),
        "k-means": kmeans_from_process(process, steps, config.nodes, config.training_paths, config.seed),
    }
    count = whole_number(config.fresh_paths, "fresh_paths", 2)
    # Plain independent draws, with no correction of their mean, so that the standard error applies.
    deviation = config.volatility * math.sqrt(MONTH)
    moves = growth * np.random.default_rng(config.seed).lognormal(-(deviation**2) / 2, deviation, (count, steps))
    spots = config.spot * np.hstack([np.ones((count, 1)), moves.cumprod(1)])

    rows = []
    for aversion in aversions:
        for name, lattice in lattices.items():
            policy = solve(lattice, market, aversion)
            gains = trade(policy, lattice, market, spots)
            money = {
                "promised_gain": policy.gain,
                "earned_gain": gains.mean(),
                "standard_error": gains.std(ddof=1) / math.sqrt(count),
                "promised_shortfall": policy.shortfall,
                "real_shortfall": (market.budget - spots[:, -1] - gains).clip(min=0).mean(),
            }
            rows.append(
                {"risk_aversion": aversion, "lattice": name} | {k: config.exposure * v for k, v in money.items()}
            )
    table = output.table("hedging", rows, dict.fromkeys(money, "z,.0f"))
    output.figure("hedging", draw(table))
    return table


def _aversions(value: Any) -> list[float]:
    values = value if isinstance(value, list) else [value]
    if not values or not all(type(item) in (int, float) and 0 <= item < math.inf for item in values):
        raise tl.InputError(f"risk_aversion must be a number or a list of numbers, none below 0; got {value!r}.")
    return [float(item) for item in values]


def draw(table: pd.DataFrame) -> Figure:
    figure, (gain, shortfall) = subplots(1, 2, sharey=True)
    rows = np.arange(len(table))
    for axes, promised, real, errors, title in (
        (gain, "promised_gain", "earned_gain", 2 * table["standard_error"], "Gain from forwards, ± 2 standard errors"),
        (shortfall, "promised_shortfall", "real_shortfall", None, "Mean shortfall below the budget"),
    ):
        hoped = axes.barh(rows - 0.19, table[promised], 0.36, label="promised by the lattice")
        found = axes.barh(rows + 0.19, table[real], 0.36, xerr=errors, label="on fresh paths")
        for bars in (hoped, found):
            axes.bar_label(bars, fmt="{:z,.0f}", padding=3, fontsize=8)
        axes.margins(x=0.15)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="home currency")
    gain.set_yticks(rows, [f"{row.lattice}, aversion {row.risk_aversion:g}" for row in table.itertuples()])
    gain.invert_yaxis()
    figure.legend(*shortfall.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    sys.exit(run(experiment, "hedging"))
