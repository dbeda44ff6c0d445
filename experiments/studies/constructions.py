"""How do the errors fall with the number of nodes, for our construction, the paper's and per-stage k-means?"""

import itertools
import sys
import time
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.baselines import kmeans_from_process
from experiments.helpers.published import MAX_CALLS, PUTS
from experiments.studies.prices import FORMATS, measure
from torchlattice.cli.console import say

OPTIONS = {"put": PUTS[0], "max_call_2": MAX_CALLS[0], "max_call_5": MAX_CALLS[1]}


def experiment(config: Any, output: harness.Output) -> None:
    if not config.options or not set(config.options) <= set(OPTIONS):
        raise tl.InputError(f"options must be a list from {', '.join(OPTIONS)}; got {config.options}.")
    rows = []
    for name, nodes, method in itertools.product(config.options, config.nodes, config.methods):
        option, began = OPTIONS[name], time.perf_counter()
        process, head = option.process(), {"option": option.name, "nodes": nodes, "method": method}
        say(f"Building for {option.name}: {nodes} nodes, {method}")
        if method == "kmeans":
            lattice = kmeans_from_process(process, option.steps, nodes, config.paths, config.seed)
        else:
            settings = {"construction": method, "samples": config.samples, "seed": config.seed}
            lattice = tl.build(process, option.steps, nodes, **settings)
        seconds = time.perf_counter() - began
        rows.append(head | measure(option, lattice) | {"seconds": seconds})
    output.figure("constructions", draw(output.table("constructions", rows, FORMATS)))


def draw(table: pd.DataFrame) -> Figure:
    options = table["option"].unique()
    figure, axes = harness.subplots(2, len(options), squeeze=False, sharey="row")
    for (top, bottom), option in zip(axes.T, options, strict=True):
        for method, part in table[table["option"] == option].groupby("method", sort=False):
            top.loglog(part["nodes"], 100 * part["price_error"].abs(), "o-", label=method)
            bottom.loglog(part["nodes"], (100 * (part["variance_ratio"] - 1).abs()).clip(lower=0.01), "o-")
        top.set(title=option)
        bottom.set(xlabel="nodes")
        for panel in (top, bottom):
            panel.set_xticks(table["nodes"].unique(), map(str, table["nodes"].unique()))
            panel.set_xticks([], minor=True)
    axes[0, 0].set(ylabel="price error, %")
    axes[1, 0].set(ylabel="last stage's variance error, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "constructions"))
