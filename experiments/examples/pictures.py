"""Draw what a lattice is, how clustering misses the forwards, and how the constraint restores them."""

import sys
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.special import ndtri
from sklearn.cluster import KMeans

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.baselines import kmeans_from_process
from torchlattice.report.style import INK, LATTICE, MODEL, MUTED, label, legend, panels

_MONTH = 1 / 12
_WIDTH = 6.4  # inches; text is still legible when a phone shrinks it
_PATHS_DRAWN = 80  # enough to show the fan, and few enough to follow one
_BINS = 60  # for the outline of a cloud of samples, which is smooth at that number
_LEAST_LABELLED = 0.001  # a rarer arc's label would read 0.0%
_CELL_SHADES = (0.55, 0.25)  # neighbouring cells take turns


def paths_and_lattice(paths: np.ndarray, lattice: tl.Lattice) -> Figure:
    figure, (left, right) = panels(1, 2, (_WIDTH, 3.2))
    right.sharey(left)
    left.plot(paths.T, color=MUTED, linewidth=0.6, alpha=0.6)
    label(left, "A process has endless paths", "month", "price")
    values = [nodes[:, 0].numpy() for nodes in lattice.nodes]
    for t, transitions in enumerate(lattice.transitions):
        parents, successors = transitions.numpy().nonzero()
        arcs = [[(t, values[t][i]), (t + 1, values[t + 1][j])] for i, j in zip(parents, successors, strict=True)]
        widths = 3 * transitions[parents, successors].numpy()
        right.add_collection(LineCollection(arcs, linewidths=widths, color=LATTICE, alpha=0.4))
    for t, chances in enumerate(lattice.probabilities):
        right.scatter(np.full(len(chances), t), values[t], 250 * chances.clamp(max=0.4), color=LATTICE, zorder=3)
    label(right, "Its lattice has a few nodes", "month")
    return figure


def gaps(lattices: dict[str, tl.Lattice]) -> Figure:
    """Each node's expected successor less its forward, at the last step."""
    figure, (axes,) = panels(1, 1, (_WIDTH, 3.2))
    for (name, lattice), colour in zip(lattices.items(), (MODEL, LATTICE), strict=True):
        gap = lattice.transitions[-1] @ lattice.nodes[-1] - lattice.forwards[-1]
        prices, order = lattice.nodes[-2][:, 0].sort()
        axes.plot(prices, gap[order, 0], "o-", color=colour, label=name)
    label(axes, "Expected next price, less the forward", "price at the node", "gap")
    legend(axes)
    return figure


def one_stage(forwards: np.ndarray, weights: np.ndarray, config: Any) -> Figure:
    """The dearest parent's samples, dealt out to the next nodes without the constraint and with it."""
    deviation = config.volatility * np.sqrt(_MONTH)
    factors = np.exp(deviation * ndtri((np.arange(config.samples) + 0.5) / config.samples))
    samples = forwards[:, None] * factors / factors.mean()
    clusters = KMeans(config.nodes, n_init=1, random_state=config.seed)
    clusters.fit(samples.reshape(-1, 1), sample_weight=np.repeat(weights, config.samples))
    centres = np.sort(clusters.cluster_centers_[:, 0])
    nearest = np.abs(samples[-1][:, None] - centres).argmin(1)

    solution = tl.quantize(samples[..., None], forwards[:, None], config.nodes, weights=weights, seed=config.seed)
    nodes = solution.nodes[:, 0].numpy()
    assigned = solution.assignments[-1].argmax(1).numpy()

    figure, (above, below) = panels(2, 1, (_WIDTH, 4.8))
    below.sharex(above)
    _cells(above, samples[-1], centres, nearest, MODEL)
    label(above, "Clustering sends each sample to its nearest node")
    _cells(below, samples[-1], nodes, assigned, LATTICE)
    label(below, "The constraint moves the nodes and the cells' borders", "next month's price")
    return figure


def _cells(axes: Axes, samples: np.ndarray, nodes: np.ndarray, assigned: np.ndarray, colour: str) -> None:
    heights, edges = np.histogram(samples, _BINS, density=True)
    density = np.interp(samples, (edges[1:] + edges[:-1]) / 2, heights)
    for turn, node in enumerate(np.unique(assigned)[::-1]):
        cell = assigned == node
        axes.fill_between(samples[cell], density[cell], color=colour, alpha=_CELL_SHADES[turn % 2], linewidth=0)
        if cell.mean() >= _LEAST_LABELLED:
            axes.annotate(f"{cell.mean():.1%}", (nodes[node], 0), (5, -15), textcoords="offset points", ha="center")
    axes.plot(nodes, np.zeros(len(nodes)), "o", color=INK, label="next nodes")
    expected = nodes[assigned].mean()
    axes.axvline(expected, color=colour, linewidth=3, label=f"expected node: {expected:.1f}")
    axes.axvline(samples.mean(), color=INK, linestyle="--", linewidth=1, label=f"forward: {samples.mean():.1f}")
    axes.set_ylim(-0.22 * heights.max(), 1.05 * heights.max())
    axes.set_yticks([])
    legend(axes)


def experiment(config: Any, output: harness.Output) -> None:
    process = tl.GeometricBrownian(config.spot, config.volatility, dt=_MONTH, names=["price"])
    ours = tl.build(process, config.steps, config.nodes, seed=config.seed)
    clustered = kmeans_from_process(process, config.steps, config.nodes, config.training_paths, config.seed)
    lattices = {"clustered paths": clustered, "torchlattice": ours}
    paths = tl.fresh_paths(process, config.steps, _PATHS_DRAWN, config.seed)[..., 0].numpy()

    output.figure("paths_and_lattice", paths_and_lattice(paths, ours))
    output.figure("forward_gaps", gaps(lattices))
    parents = clustered.nodes[-2][:, 0].argsort()
    forwards, weights = clustered.forwards[-1][parents, 0], clustered.probabilities[-2][parents]
    output.figure("one_stage", one_stage(forwards.numpy(), weights.numpy(), config))
    profits = {name: float(tl.check(lattice).phantom_profit.sum()) for name, lattice in lattices.items()}
    output.table("phantom_profit", [{"lattice": name, "phantom_profit": profit} for name, profit in profits.items()])


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "pictures"))
