"""What accuracy does a second buy, from a lattice and from the usual method for the same Bermudan option?

Each method runs over a ladder of sizes, on several options and seeds. Times are processor seconds on one thread.

The published puts have three decimals, and some are 0.1% off, which is more than the errors to be measured. So a put's
true price is found by quadrature. A max-call's is the published one, and the plot shades what that leaves uncertain.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.published import MAX_CALL_UNCERTAINTY, PUTS, Option
from experiments.helpers.rival_pricers import finite_differences, longstaff_schwartz, quadrature
from torchlattice.cli.console import say
from torchlattice.tensors.inputs import whole_number

LATTICE, POLICY = "lattice", "lattice's policy on fresh paths"
DIFFERENCES, REGRESSION = "QuantLib's finite differences", "Longstaff-Schwartz on fresh paths"
COLOURS = {LATTICE: "C0", POLICY: "C2", DIFFERENCES: "C3", REGRESSION: "C3"}
QUADRATURE_POINTS = 2**15  # half as many move a price by less than a millionth
FORMATS = {"seconds": ".3g", "median_error": ".4%", "worst_error": ".4%", "bias": "+.4%"}


class Case(NamedTuple):
    family: str  # a panel of the plot
    option: Option
    truth: float
    uncertainty: float  # of the truth


def cases(config: Any) -> Iterator[Case]:
    puts = {(put.spot, put.volatility, put.years): put for put in PUTS}
    for wanted in config.puts:
        if not isinstance(wanted, list) or tuple(wanted) not in puts:
            raise tl.InputError(f"No price is published for the put {wanted}. Give [spot, volatility, years].")
        put = puts[tuple(wanted)]
        truth = quadrature(put, QUADRATURE_POINTS)
        yield Case("put", put, truth, abs(truth - quadrature(put, QUADRATURE_POINTS // 2)))
    calls = {(call.assets, call.spot): call for call in MAX_CALL_UNCERTAINTY}
    for wanted in config.max_calls:
        if not isinstance(wanted, list) or tuple(wanted) not in calls:
            raise tl.InputError(f"No price is published for the max-call {wanted}. Give [assets, spot].")
        call = calls[tuple(wanted)]
        yield Case(f"max-call on {call.assets} assets", call, call.published, MAX_CALL_UNCERTAINTY[call])


def runs(option: Option, seed: int, config: Any) -> Iterator[tuple[str, int, float, float]]:
    """The method, the size, the price and the seconds, for each rung of each ladder."""
    is_put = option.kind == "put"
    for nodes in config.put_nodes if is_put else config.max_call_nodes:
        began = time.process_time()
        valued = option.valued(tl.build(option.process(), option.steps, nodes, seed=seed))
        seconds = time.process_time() - began
        yield LATTICE, nodes, valued.value.item(), seconds
        if not is_put:  # the regression's price is what a policy earns, so this is its like
            began = time.process_time()
            earned = valued.evaluate(option.process(), config.fresh_per_node * nodes, seed).earned
            yield POLICY, nodes, earned, seconds + time.process_time() - began
    for size in config.grid_points if is_put else config.regression_paths:
        began = time.process_time()
        if is_put:
            price = finite_differences(option, size)
        else:
            price = longstaff_schwartz(option, size, config.fresh_per_path * size, seed)
        yield DIFFERENCES if is_put else REGRESSION, size, price, time.process_time() - began


def experiment(config: Any, output: harness.Output) -> None:
    for key in ("seeds", "fresh_per_node", "fresh_per_path"):
        whole_number(getattr(config, key), key)
    for key in ("put_nodes", "max_call_nodes", "grid_points", "regression_paths"):
        if not isinstance(getattr(config, key), list) or not getattr(config, key):
            raise tl.InputError(f"{key} is a list of sizes, such as [25,50].")
        for size in getattr(config, key):
            whole_number(size, f"Each entry of {key}", 2)
    chosen = list(cases(config))
    if not chosen:
        raise tl.InputError("There is nothing to price. List some puts or max_calls.")
    rows, references, warmed = [], [], set()
    for place, (family, option, truth, uncertainty) in enumerate(chosen):
        label = {"family": family, "spot": option.spot, "volatility": option.volatility, "years": option.years}
        references.append(label | {"published": option.published, "truth": truth, "uncertainty": uncertainty})
        say(f"{place + 1}/{len(chosen)} {family}, spot {option.spot:g}")
        if family not in warmed:  # loading and compiling are not timed
            list(runs(option._replace(steps=2), 0, config))
            warmed.add(family)
        with threadpool_limits(1):
            # Each option has seeds of its own, or the errors of all spots would move together.
            for seed in range(place * config.seeds, (place + 1) * config.seeds):
                for method, size, price, seconds in runs(option, seed, config):
                    found = {"price": price, "error": price / truth - 1, "seconds": seconds}
                    rows.append(label | {"seed": seed, "method": method, "size": size} | found)
    table = output.table("references", references, {"truth": ".6f", "published": ".3f", "uncertainty": ".1g"})
    ladders = output.table("frontier", summary(output.table("runs", rows, show=False)), FORMATS)
    output.figure("frontier", plot(ladders, table))


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """For each rung: the median time, the median and worst errors, and the mean signed error."""
    groups = table.assign(miss=table["error"].abs()).groupby(["family", "method", "size"])
    found = groups.agg(
        seconds=("seconds", "median"),
        median_error=("miss", "median"),
        worst_error=("miss", "max"),
        bias=("error", "mean"),
    )
    return found.loc[table["family"].unique()]


def plot(ladders: pd.DataFrame, references: pd.DataFrame) -> Figure:
    families = list(references.groupby("family", sort=False))
    figure, panels = harness.subplots(1, len(families), squeeze=False, figsize=(4.8 * len(families) + 0.5, 5.4))
    for panel, (family, known) in zip(panels.flat, families, strict=True):
        for method, rungs in ladders[ladders["family"] == family].groupby("method", sort=False):
            seconds, median, worst = rungs["seconds"], 100 * rungs["median_error"], 100 * rungs["worst_error"]
            panel.loglog(seconds, median, "o-", color=COLOURS[method], label=method)
            panel.loglog(seconds, worst, ":", color=COLOURS[method])
            for size, point in zip(rungs["size"], zip(seconds, median, strict=True), strict=True):
                style = {"color": COLOURS[method], "fontsize": "x-small", "ha": "right", "va": "top"}
                panel.annotate(f"{size:,}", point, (-3, -3), textcoords="offset points", **style)
        unsure = 100 * (known["uncertainty"] / known["truth"]).max()
        least, most = panel.get_ylim()
        if unsure > least:
            panel.axhspan(least, unsure, color="0.9", zorder=0, label="within the true price's uncertainty")
        panel.set(title=family, xlabel="processor seconds", ylabel="price error, %", ylim=(least, most))
        panel.set_xmargin(0.12)
        panel.autoscale(axis="x")
        panel.legend(fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    figure.suptitle(
        "Lower left is better. Solid lines are medians, and dotted lines the worst cases.\n"
        "The numbers are nodes, grid points or regressed paths.",
        fontsize="medium",
    )
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "frontier"))
