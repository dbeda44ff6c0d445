"""How far off are prices and Greeks, by variables, nodes, volatility, strike and payoff, and does `check` say so?"""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from torch import Tensor

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.references import SobolReference
from torchlattice.cli.console import say
from torchlattice.tensors.inputs import whole_number

SPOT = 100.0
VOLATILITY_SPREAD = 0.15  # the assets' volatilities run this share to each side of the middle one's
AT_THE_MONEY, FAR = "at the money", "far"
SHOWN_ERRORS = (1e-4, 3)  # the range of the plot; below it, the reference is no better
WIDE = 1.0  # total variances above this are reported apart
ACCURACIES = (0.05, 0.02, 0.01)  # for which the nodes that they take are tabulated

# What an option is written on, its strike at the money, and 1 for a call or -1 for a put.
OPTIONS: dict[str, tuple[Callable[[Tensor], Tensor], float, int]] = {
    "call": (lambda x: x[:, 0], SPOT, 1),
    "put": (lambda x: x[:, -1], SPOT, -1),
    "basket call": (lambda x: x.mean(1), SPOT, 1),
    "basket put": (lambda x: x.mean(1), SPOT, -1),
    "spread call": (lambda x: x[:, 0] - x[:, -1], 0.0, 1),
    "best-of call": (lambda x: x.amax(1), SPOT, 1),
    "worst-of put": (lambda x: x.amin(1), SPOT, -1),
}
ON_ONE_ASSET = ("call", "put")
FIGURES = {
    "price at the money": (AT_THE_MONEY, "price_error"),
    "far price": (FAR, "price_error"),
    "delta": (AT_THE_MONEY, "delta_error"),
    "vega": (AT_THE_MONEY, "vega_error"),
}

CASE = ["model", "variables", "nodes"]

Row = dict[str, Any]


def experiment(config: Any, output: harness.Output) -> None:
    rows: list[Row] = []
    for dim, volatility in itertools.product(config.variables, config.volatility):
        say(f"Building for {dim} variables at volatility {volatility}")
        rows += measured(config, whole_number(dim, "variables"), volatility)
    if not rows:
        raise tl.InputError("There is nothing to build. Give at least one each of variables, nodes and volatility.")
    write(pd.DataFrame(rows), output)


def write(table: pd.DataFrame, output: harness.Output) -> None:
    output.table("accuracy", table, show=False)
    errors = summary(table)
    output.table("summary", errors, dict.fromkeys(errors, ".1%"))
    output.table("nodes_needed", nodes_needed(errors))
    output.table("warnings", warnings(table), {"least": ".1%", "most": ".1%", "most far": ".1%"})
    output.figure("accuracy", plot(errors))


def measured(config: Any, dim: int, middle: float) -> Iterator[Row]:
    """A row for each number of nodes, payoff and strike."""
    spot = torch.full((dim,), SPOT, dtype=torch.float64, requires_grad=True)
    spread = torch.linspace(-VOLATILITY_SPREAD, VOLATILITY_SPREAD, dim, dtype=torch.float64) * (dim > 1)
    volatility = (middle * (1 + spread)).requires_grad_()
    correlation = torch.full((dim, dim), config.correlation, dtype=torch.float64).fill_diagonal_(1)
    process = tl.GeometricBrownian(spot, volatility, dt=config.years / config.steps, correlation=correlation)
    reference = SobolReference(spot, volatility, correlation, config.years, config.points)

    def greeks(price: Tensor) -> tuple[Tensor, ...]:
        return price.detach(), *torch.autograd.grad(price, (spot, volatility), retain_graph=True)

    payoffs = dict(_payoffs(reference.plain, config.far))
    truths = {key: greeks(reference.mean(payoff)) for key, payoff in payoffs.items()}
    for nodes in (count for count in config.nodes if count * dim <= config.most_values):
        lattice = tl.build(process, config.steps, nodes, seed=config.seed)
        case: Row = {"variables": dim, "nodes": nodes, "volatility": middle}
        case["model"] = "wide" if middle**2 * config.years > WIDE else "usual"
        case["warned"] = bool(tl.check(lattice, process, seed=config.seed).warnings)
        for (name, strike), payoff in payoffs.items():
            price, delta, vega = greeks(tl.european(lattice, lambda values, t, payoff=payoff: payoff(values)))  # type: ignore[misc]
            true_price, true_delta, true_vega = truths[name, strike]
            yield case | {
                "payoff": name,
                "strike": strike,
                "price_error": float(price / true_price - 1),
                "delta_error": float((delta - true_delta).norm() / true_delta.norm()),
                "vega_error": float(vega.sum() / true_vega.sum() - 1),
            }


def _payoffs(prices: Tensor, far: float) -> Iterator[tuple[tuple[str, str], Callable[[Tensor], Tensor]]]:
    def option(on: Callable[[Tensor], Tensor], strike: float, side: int) -> Callable[[Tensor], Tensor]:
        return lambda values: (side * (on(values) - strike)).relu()

    for name in OPTIONS if prices.shape[1] > 1 else ON_ONE_ASSET:
        on, strike, side = OPTIONS[name]
        yield (name, AT_THE_MONEY), option(on, strike, side)
        yield (name, FAR), option(on, float(on(prices).quantile(1 - far if side > 0 else far)), side)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """The median and the worst size of each error, over volatilities and payoffs."""
    columns: dict[str, pd.Series] = {}
    for title, (strike, error) in FIGURES.items():
        sizes = table[table["strike"] == strike].set_index(CASE)[error].abs().groupby(CASE)
        columns |= {f"{title}, median": sizes.median(), f"{title}, worst": sizes.max()}
    return pd.DataFrame(columns)


def nodes_needed(errors: pd.DataFrame) -> list[Row]:
    """The fewest nodes tried, from which on every price at the money is within each accuracy."""
    rows = []
    for (model, dim), by_nodes in errors["price at the money, worst"].groupby(CASE[:2]):
        worst = by_nodes.droplevel(CASE[:2]).sort_index(ascending=False).cummax()
        enough = {accuracy: worst.index[worst <= accuracy] for accuracy in ACCURACIES}
        cells = {
            f"{key:.0%}": str(min(found)) if len(found) else f"over {max(worst.index)}" for key, found in enough.items()
        }
        rows.append({"model": model, "variables": dim} | cells)
    return rows


def warnings(table: pd.DataFrame) -> pd.DataFrame:
    """Among the lattices that `check` warned of and those it did not: the range of each one's worst price error."""
    sizes = table.assign(size=table["price_error"].abs())
    worst = sizes.pivot_table("size", ["variables", "warned", "nodes", "volatility"], "strike", aggfunc="max")
    return worst.groupby(["variables", "warned"]).agg(
        **{
            "lattices": (AT_THE_MONEY, "size"),
            "least": (AT_THE_MONEY, "min"),
            "most": (AT_THE_MONEY, "max"),
            "most far": (FAR, "max"),
        }
    )


def plot(errors: pd.DataFrame) -> Figure:
    models = list(errors.groupby("model"))
    figure, panels = harness.subplots(
        len(models), len(FIGURES), figsize=(12, 6.4), sharex=True, sharey=True, squeeze=False
    )
    counts = sorted(set(errors.index.get_level_values("nodes")))
    for panel, ((model, part), title) in zip(panels.flat, itertools.product(models, FIGURES), strict=True):
        for dim, rows in part.groupby("variables"):
            nodes = rows.index.get_level_values("nodes")
            (line,) = panel.plot(nodes, rows[f"{title}, median"], marker="o", markersize=4, label=str(dim))
            panel.plot(nodes, rows[f"{title}, worst"], linestyle=":", color=line.get_color())
        panel.set(title=f"{title.capitalize()}, {model}", xscale="log", yscale="log", ylim=SHOWN_ERRORS)
        panel.set_xticks(counts, map(str, counts))
        panel.xaxis.set_minor_locator(NullLocator())
        panel.yaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
        panel.grid(alpha=0.3)
    figure.supxlabel("nodes a stage")
    figure.supylabel("size of the error: median (solid) and worst (dotted)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), title="variables", loc="outside right center")
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "accuracy"))
