"""Drawing the report's pictures of several variables at once: pairs, transition matrices and errors by stage.

The pictures hold no names. The page prints those, since a browser has fonts for every script.
"""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from torchlattice.audit.findings import Findings
from torchlattice.report.style import LATTICE, MODEL, MUTED, label, legend, panels, time_axis
from torchlattice.report.view import LatticeView

MAX_PAIRS = 12  # pairs grow with the square of the variables, and each is a picture on the page
MOST_CELLS = 200  # along a side of a heat map; more would be smaller than a pixel
_POOLS = 50  # of nodes, along a side that has more
_FULL_SIZE_NODES = 200  # in a pair's picture; more are drawn smaller, or they would hide the ellipses
_BASIS_POINT = 1e-4
_MAX_MARKERS = 30  # on a line; more run into each other
_ROUNDING = 1e-17  # where an error of exactly zero is drawn on a logarithmic axis


def chosen_pairs(view: LatticeView) -> list[tuple[int, int]]:
    """Every pair of variables, or the most correlated where there are too many."""
    strength = np.nan_to_num(abs(view.last_correlations(view.covariances)))
    pairs = sorted(combinations(range(len(strength)), 2), key=lambda pair: -strength[pair])
    return sorted(pairs[:MAX_PAIRS])


def pair_figure(view: LatticeView, pair: tuple[int, int]) -> Figure:
    figure, (axes,) = panels(1, 1, (2.7, 2.4))
    across, up = view.nodes[-1][:, pair].T
    shrink = min(_FULL_SIZE_NODES / len(across), 1) ** 0.5
    areas = np.maximum(90 * view.probabilities[-1] / (view.probabilities[-1].max() or 1), 3) * shrink
    axes.scatter(across, up, areas, color=LATTICE, alpha=0.65, edgecolors="white", linewidths=0.3 * shrink)
    angles = np.linspace(0, 2 * np.pi, 100)
    for covariances, colour, line in (
        (view.covariances, LATTICE, "-"),
        (view.lattice.context.covariances, MODEL, "--"),
    ):
        if covariances is not None:
            spread = np.nan_to_num(view.deviations(covariances)[-1, pair])
            lag = np.arccos(np.nan_to_num(view.last_correlations(covariances)[pair]).clip(-1, 1))
            ellipse = view.means[-1, pair] + 2 * spread * np.cos([angles, angles + lag]).T
            axes.plot(*ellipse.T, line, color=colour, linewidth=1)
    axes.locator_params(nbins=4)
    return figure


def transition_figure(view: LatticeView) -> Figure:
    last = view.lattice.steps - 1
    steps = sorted({min(1, last), (last + 1) // 2, last})
    figure, grid = panels(1, len(steps), (3.1 * len(steps) + 1.1, 3.3))
    maps = [_heat_map(view, step) for step in steps]
    most = max(*(cells.max() for cells in maps), 1e-9)
    shades = PowerNorm(0.5, 0, most, clip=True)
    for axes, step, cells in zip(grid, steps, maps, strict=True):
        parents, count = view.transitions[step].shape
        extent = (-0.5, count - 0.5, -0.5, parents - 0.5)
        image = axes.imshow(cells, "Blues", shades, aspect="auto", origin="lower", extent=extent)
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        label(axes, f"Stage {step} to {step + 1}", "to node, by rank", "from node, by rank")
    ticks = [tick for tick in MaxNLocator(5).tick_values(0, most) if tick <= most]  # higher ones pile up at the top
    bar = figure.colorbar(image, ax=grid, pad=0.01, aspect=25, ticks=ticks, format=PercentFormatter(1, 0))
    bar.ax.tick_params(length=0, labelsize=9, labelcolor=MUTED)
    bar.ax.spines[:].set_visible(False)
    return figure


def _heat_map(view: LatticeView, step: int) -> np.ndarray:
    """The step's matrix, with nodes ranked by the first variable. Pooled parents count equally."""
    parents, successors, chances = view.arcs(step)
    rows, columns = (_cells(view.nodes[stage][:, 0]) for stage in (step, step + 1))
    cells = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(cells, (rows[parents], columns[successors]), chances)
    return cells / np.bincount(rows)[:, None]


def _cells(values: np.ndarray) -> np.ndarray:
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return ranks if len(values) <= MOST_CELLS else ranks * _POOLS // len(values)


def error_figure(view: LatticeView, findings: Findings) -> Figure:
    ratios = view.deviation_ratios()
    distortion = view.lattice.distortion if findings.model is None else findings.model.distortion.tolist()
    count = 1 + (ratios is not None) + (distortion is not None)
    figure, grid = panels(1, count, (max(3.47 * count, 5), 2.8))
    for axes in grid:
        time_axis(axes, dated=False)

    worst = np.maximum(findings.forward_error.amax(1).numpy(force=True), _ROUNDING)
    _by_stage(grid[0], worst)
    grid[0].set(yscale="log", ylim=(_ROUNDING / 3, max(1e-2, 10 * np.nan_to_num(worst, posinf=1).max())))
    grid[0].yaxis.set(major_formatter="{x:.0e}", minor_locator=NullLocator())
    grid[0].axhline(_BASIS_POINT, color=MUTED, linewidth=0.8, dashes=(4, 2), label="one basis point")
    label(grid[0], "Worst forward error, relative", "stage")
    legend(grid[0])
    if ratios is not None:
        _by_stage(grid[1], ratios[1:] - 1)
        reach = max(0.06, 1.15 * np.nan_to_num(abs(ratios - 1)).max())
        grid[1].set_ylim(-reach, reach)
        grid[1].yaxis.set_major_formatter(PercentFormatter(1, 0))
        label(grid[1], "Standard deviations against the model", "stage")
    if distortion is not None:
        _by_stage(grid[-1], np.array(distortion))
        grid[-1].set_ylim(0, 1.15 * np.nan_to_num(distortion, posinf=0).max() or 1)
        if findings.model is not None:
            grid[-1].yaxis.set_major_formatter(PercentFormatter(1))
        label(grid[-1], "Distortion" if findings.model is None else "Distortion on fresh paths", "stage")
    return figure


def _by_stage(axes: Axes, values: np.ndarray) -> None:
    """A line for each column of `values`, from stage 1."""
    marker = "o" if len(values) <= _MAX_MARKERS else ""
    opacity = 1 if values.ndim == 1 else 0.6
    axes.plot(range(1, len(values) + 1), values, color=LATTICE, alpha=opacity, linewidth=1, marker=marker, markersize=3)
