"""Drawing one variable through time: as a fan chart of its quantiles, and as its nodes and arcs."""

import math
import textwrap
from collections.abc import Sequence
from itertools import starmap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from torchlattice.errors import InputError
from torchlattice.lattice.context import LEVELS
from torchlattice.lattice.fields import as_texts
from torchlattice.lattice.lattice import Lattice
from torchlattice.report.style import INK, LATTICE, MODEL, MUTED, label, legend, panels, time_axis
from torchlattice.report.view import LatticeView, parse_dates

MAX_STAGES = 32  # more columns of nodes than this run into each other
MAX_NODES = 500  # in a stage; more hide each other, and how likely they are together
_POOLS = 80  # dots in place of so many
MAX_ARCS = 120  # per step, the likeliest
BANDS = ((0.01, 0.99, 0.12), (0.05, 0.95, 0.17), (0.25, 0.75, 0.26))  # from, to, opacity
_CROWDED_STEPS, _CLEAREST_BAND = 60, 0.05  # past so many, a daily shape tangles six dashed lines, so two are drawn
_HISTORY_SPAN = 1.5  # of the lattice's horizon
_HISTORY_ROWS = 8  # at least


def plot(lattice: Lattice, variables: str | Sequence[str] | None) -> Figure:
    names = lattice.names if variables is None else as_texts(variables, "variables")
    if not names or not set(names) <= set(lattice.names):
        raise InputError(f"variables must be some of {lattice.names}; got {names}.")
    view = LatticeView(lattice)
    if not view.drawable:
        raise InputError("The lattice holds numbers that are not finite, so it cannot be drawn. `check` finds them.")
    columns = 1 if len(names) == 1 else 2 if len(names) <= 8 else 3
    rows = math.ceil(len(names) / columns)
    figure, grid = panels(rows, columns, (8, 4.5) if len(names) == 1 else (5.2 * columns, 3.1 * rows))
    for axes, name in zip(grid, names, strict=False):
        draw_nodes(axes, view, lattice.names.index(name), textwrap.fill(name, 50, max_lines=2, placeholder="…"))
    for spare in grid[len(names) :]:
        spare.remove()
    return figure


def variable_figure(view: LatticeView, variable: int) -> Figure:
    figure, (fan, nodes) = panels(1, 2, (10.4, 3.4))
    draw_fan(fan, view, variable)
    draw_nodes(nodes, view, variable, "Nodes, sized by probability")
    return figure


def draw_fan(axes: Axes, view: LatticeView, variable: int) -> None:
    history = _draw_history(axes, view, variable)
    model = view.lattice.context.quantiles
    crowded = view.lattice.steps > _CROWDED_STEPS
    for low, high, opacity in BANDS:
        levels = [LEVELS.index(low), LEVELS.index(high)]
        lower, upper = view.quantiles[:, levels, variable].T
        axes.fill_between(view.times, lower, upper, color=LATTICE, alpha=opacity, linewidth=0)
        if model is not None and (not crowded or low == _CLEAREST_BAND):
            axes.plot(view.times, model[:, levels, variable], color=MODEL, linewidth=0.9, dashes=(4, 2))
    axes.plot(view.times, view.means[:, variable], color=LATTICE, linewidth=1.6, label="lattice's mean")
    axes.fill_between(view.times[:0], [], color=LATTICE, alpha=0.3, linewidth=0, label="lattice: 50, 90, 98%")
    if model is not None:
        bands = "model: 90%" if crowded else "model: the same bands"
        axes.plot(view.times[:0], [], color=MODEL, linewidth=0.9, dashes=(4, 2), label=bands)
    time_axis(axes, view.dated)
    label(axes, "History and the range ahead" if history else "The range ahead", "" if view.dated else "stage")
    legend(axes)


def _draw_history(axes: Axes, view: LatticeView, variable: int) -> bool:
    context = view.lattice.context
    if context.history is None or len(context.history) == 0:
        return False
    values = context.history[:, variable]
    dates = parse_dates(context.history_dates, today=-1)
    span = (view.times[-1] - view.times[0]) * _HISTORY_SPAN
    if view.dated and dates is not None:
        rows = max(int((dates >= view.times[0] - span).sum()), _HISTORY_ROWS)
        times = dates[-rows:]
        values = values[-rows:]
        name = "history"
    else:
        times = view.times[0] - span * np.linspace(1, 0, len(values))
        name = "history, time not to scale"
    known = np.isfinite(values)
    axes.plot(times[known], values[known], color=INK, linewidth=0.9, label=name)
    axes.axvline(view.times[0], color=MUTED, linewidth=0.6)
    return True


def draw_nodes(axes: Axes, view: LatticeView, variable: int, title: str) -> None:
    steps = view.lattice.steps
    stages = np.unique(np.linspace(0, steps, min(steps, MAX_STAGES) + 1).round().astype(int))
    thinned = len(stages) <= steps
    if not thinned:
        axes.add_collection(_arcs(view, variable))
    pooled = max(len(view.nodes[stage]) for stage in stages) > MAX_NODES
    dots = [(view.nodes[stage][:, variable], view.probabilities[stage]) for stage in stages]
    places, shares = zip(*(starmap(_pooled, dots) if pooled else dots), strict=True)
    values, probabilities = np.concatenate(places), np.concatenate(shares)
    # Area is in proportion to probability, but the rarest node stays visible and the root does not hide stage 1.
    largest = min(150, 1500 / len(stages))
    typical = np.median([share.max() for share in shares[1:]]) or 1.0
    areas = np.clip(largest * probabilities / typical, 3, 1.5 * largest)
    times = np.repeat(view.times[stages], list(map(len, places)))
    axes.scatter(times, values, areas, color=LATTICE, alpha=0.7, edgecolors="white", linewidths=0.25, zorder=3)
    time_axis(axes, view.dated)
    shown = ", ".join([f"{len(stages)} of {steps + 1} stages"] * thinned + ["neighbours pooled"] * pooled)
    label(axes, f"{title} ({shown})" if shown else title, "" if view.dated else "stage")


def _pooled(values: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One dot for the nodes in each of many equal intervals, with all their probability."""
    _, pools = np.unique(np.digitize(values, np.linspace(values.min(), values.max(), _POOLS)), return_inverse=True)
    return np.bincount(pools, values) / np.bincount(pools), np.bincount(pools, probabilities)


def _arcs(view: LatticeView, variable: int) -> LineCollection:
    times = date2num(view.times) if view.dated else view.times
    segments, opacities = [], []
    for step in range(view.lattice.steps):
        parents, successors, chances = view.arcs(step)
        flows = view.probabilities[step][parents] * chances
        drawn = np.argsort(-flows, kind="stable")[: min(MAX_ARCS, (flows > 0).sum())]
        values = view.nodes[step][parents[drawn], variable], view.nodes[step + 1][successors[drawn], variable]
        segments.append(np.stack(np.broadcast_arrays(times[step : step + 2], np.column_stack(values)), 2))
        opacities.append(0.05 + 0.3 * flows[drawn] / flows.max(initial=0))
    opacity = np.concatenate(opacities)
    colours = np.column_stack([np.tile(to_rgb(MUTED), (len(opacity), 1)), opacity])
    return LineCollection(list(np.concatenate(segments)), colors=colours, linewidths=0.5)
