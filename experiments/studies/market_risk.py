"""On a market's history, does the last stage keep the standard deviations and correlations of the model's paths?"""

import sys
from typing import Any

import numpy as np

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.markets import market_process
from torchlattice.cli.console import say
from torchlattice.lattice.moments import moments
from torchlattice.processes.fresh import fresh_paths


def combinations(names: list[str], spreads: list[list[str]]) -> tuple[list[str], np.ndarray]:
    """The variables, then the spreads, as labels and as rows of weights."""
    rows = dict(zip(names, np.eye(len(names)), strict=True))
    for pair in spreads:
        if not isinstance(pair, list) or len(pair) != 2 or not set(pair) <= set(names):
            raise tl.InputError(f"Each spread must be a pair from {names}; got {pair}.")
        rows[" - ".join(pair)] = rows[pair[0]] - rows[pair[1]]
    return list(rows), np.stack(list(rows.values()))


def correlations(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.maximum(np.outer(deviations, deviations), 1e-300)


def experiment(config: Any, output: harness.Output) -> None:
    process = market_process(config.market, config.path, end=config.end)
    labels, weights = combinations(process.names, config.spreads)
    last = fresh_paths(process, config.steps, config.paths, seed=max(config.seeds) + 1)[:, -1].numpy()
    true = np.atleast_2d(np.cov(last.T))
    deviations, rows = (last @ weights.T).std(0), []
    for seed in config.seeds:
        say(f"Building with seed {seed}")
        lattice = tl.build(process, config.steps, config.nodes, samples=config.samples, seed=seed)
        covariance, nodes = moments(lattice)[1][-1].numpy(), lattice.nodes[-1].numpy() @ weights.T
        errors = np.sqrt(((weights @ covariance) * weights).sum(1)) / deviations - 1
        gaps = np.abs(correlations(covariance) - correlations(true)).max(1)
        for index, label in enumerate(labels):
            rows.append(
                {"seed": seed, "variable": label, "model_std": deviations[index], "std_error": errors[index]}
                | {"correlation_error": gaps[index] if index < len(gaps) else np.nan}
                | {"lowest_node": nodes[:, index].min(), "highest_node": nodes[:, index].max()}
            )
    table = output.table("seeds", rows, show=False)
    worst = table.groupby("variable", sort=False).agg(
        model_std=("model_std", "first"),
        least_std_error=("std_error", "min"),
        most_std_error=("std_error", "max"),
        correlation_error=("correlation_error", "max"),
        lowest_node=("lowest_node", "min"),
        highest_node=("highest_node", "max"),
    )
    output.table(
        "market_risk", worst, {"least_std_error": "+.1%", "most_std_error": "+.1%", "correlation_error": ".3f"}
    )
    figure, axes = harness.subplots()
    axes.plot(100 * table["std_error"], table["variable"], "o", alpha=0.6)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="error in the last stage's standard deviation, %", title="One dot for each seed")
    axes.invert_yaxis()
    output.figure("market_risk", figure)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "market_risk"))
