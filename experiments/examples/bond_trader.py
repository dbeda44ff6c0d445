"""What is a trader in bonds promised under each forward rule, and on a k-means lattice?

At each stage the trader may put one unit of money, long or short, into each bond of a quoted maturity plus one step. A
step later it has that quoted maturity, and is sold. In a market without arbitrage this is worth nothing.
"""

import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.baselines import kmeans_from_process
from experiments.helpers.yield_curve import MADE_UP_MATURITIES, fitted, made_up_curve
from torchlattice.audit.bonds import BASIS_POINTS
from torchlattice.cli.console import say


def trader(lattice: tl.Lattice, years: np.ndarray, dt: float) -> Callable[[Any], cp.Problem]:
    def stage(s: Any) -> cp.Problem:
        face = s.state("face", initial=np.zeros(len(years)))
        cost = cp.multiply(s.value(lambda values, t: lattice.bond_price(values, t, years + dt)), face.after)
        proceeds = s.value(lambda values, t: lattice.bond_price(values, t, years)) @ face.before
        limit = 0 if s.last else 1
        return cp.Problem(cp.Maximize(BASIS_POINTS * (proceeds - cp.sum(cost))), [cost <= limit, cost >= -limit])

    return stage


def gains_by_maturity(lattice: tl.Lattice, years: np.ndarray, dt: float) -> np.ndarray:
    """The mean gain a step, in basis points, from holding each bond long or short until it has `years` to run."""
    total = np.zeros(len(years))
    for t, transitions in enumerate(lattice.transitions):
        nodes = lattice.nodes[t]
        later = lattice.discount(nodes, t)[:, None] * (
            transitions @ lattice.bond_price(lattice.nodes[t + 1], t + 1, years)
        )
        total += (lattice.probabilities[t] @ (later / lattice.bond_price(nodes, t, years + dt) - 1).abs()).numpy()
    return BASIS_POINTS * total / lattice.steps


def experiment(config: Any, output: harness.Output) -> pd.DataFrame:
    maturities = config.maturities or MADE_UP_MATURITIES
    history = made_up_curve(maturities) if config.path is None else tl.read_history(config.path, list(maturities))
    processes = {rule: fitted(history, maturities, rule, config.step) for rule in ("bond", "curve")}
    say("Building the lattices")
    lattices = {
        rule: tl.build(process, config.steps, config.nodes, seed=config.seed) for rule, process in processes.items()
    }
    lattices["k-means"] = kmeans_from_process(
        processes["bond"], config.steps, config.nodes, config.training_paths, config.seed
    )

    years, dt = np.array(list(maturities.values()), float), processes["bond"].dt
    rows = []
    for name, lattice in lattices.items():
        policy = tl.optimize(lattice, trader(lattice, years, dt), discount=lattice.discount, progress=False)
        rows.append({"lattice": name, "status": policy.status, "promised_basis_points": policy.value.item()})
    every = dt * np.arange(1, round(years.max() / dt) + 1)
    gains = {name: gains_by_maturity(lattice, every, dt) for name, lattice in lattices.items()}
    by_maturity = output.table("maturities", pd.DataFrame(gains, pd.Index(every, name="years")), show=False)
    output.table("any_maturity", by_maturity[list(gains)].agg(["median", "max"]).rename_axis("basis points a step"))

    figure, axes = harness.subplots(figsize=(7.5, 3.8))
    for name, gain in gains.items():
        axes.plot(every, gain, ".-", label=name if name == "k-means" else f"forward: {name}")
    axes.set(xlabel="years to maturity when the bond is sold", ylabel="phantom profit, basis points a step", ylim=0)
    axes.legend()
    output.figure("bond_trader", figure)
    return output.table("bond_trader", rows)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "bond_trader"))
