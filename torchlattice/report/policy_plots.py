"""Drawing a policy: its decisions as fans, the marginal value of a state, and the convergence of its run."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlattice.decisions.modelling.compiling import column_names
from torchlattice.decisions.policy.marginal import marginal_values
from torchlattice.decisions.policy.policy import Policy
from torchlattice.errors import InputError
from torchlattice.lattice.fields import as_texts
from torchlattice.lattice.lattice import Lattice
from torchlattice.report.plot import BANDS
from torchlattice.report.style import CHART_BYTES, INK, LATTICE, MODEL, data_url, label, legend, panels, time_axis
from torchlattice.report.view import parse_dates

PATHS = 500  # of the lattice's own, which tell the 1% band roughly and the others well
MAX_PANELS = 12
_WIDE_STEPS = 100  # past so many, as in a week of hours, each panel needs the whole width
_CURVES = 4  # stages whose marginal value is drawn against the level
_EARLY = 0.1  # this share of the iterations may leave the picture, as the first bounds would flatten the rest
_ISO_TIME = re.compile(r"T(\d\d:\d\d).*")  # of which a legend needs only the hour and minute


def section(policy: Policy, figures: dict[str, str], names: list[str]) -> dict[str, Any]:
    """What the report shows of a policy: `figures`, the fans of `names`, and the first one's marginal value."""
    return {
        "figures": [figures],
        "fans": data_url(decision_figure(policy, names, None), CHART_BYTES),
        "marginal": data_url(marginal_value_figure(policy, names[0]), CHART_BYTES),
        "convergence": data_url(convergence_figure(policy), CHART_BYTES),
    }


def decision_figure(policy: Policy, names: str | Sequence[str] | None, paths: Any) -> Figure:
    lattice = policy._graph.lattice
    table = policy.simulate(lattice.simulate(PATHS) if paths is None else paths)
    known = list(table.columns[2:])
    chosen = (known[1:] or known)[:MAX_PANELS] if names is None else _columns(as_texts(names, "names"), known)
    columns = 1 if len(chosen) == 1 else 3 if len(chosen) > 8 or len(chosen) == 3 else 2
    rows = math.ceil(len(chosen) / columns)
    size = (8, 4.5) if len(chosen) == 1 else (min(5.2 * columns, 13), 3.3 * rows)
    if lattice.steps > _WIDE_STEPS and len(chosen) > 1:
        rows, columns, size = len(chosen), 1, (11, 2.2 * len(chosen))
    figure, grid = panels(rows, columns, size)
    for axes, name in zip(grid, chosen, strict=False):
        draw_paths(axes, lattice, table[name].to_numpy().reshape(-1, lattice.steps + 1), name)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    for spare in grid[len(chosen) :]:
        spare.remove()
    return figure


def draw_paths(axes: Axes, lattice: Lattice, values: np.ndarray, title: str) -> None:
    """A fan of `values` (paths, stages), from stage 0 on."""
    dates = parse_dates(lattice.dates or [])
    times = (np.arange(lattice.steps + 1) if dates is None else dates)[: values.shape[1]]
    for low, high, opacity in BANDS:
        axes.fill_between(times, *np.quantile(values, [low, high], 0), color=LATTICE, alpha=opacity, linewidth=0)
    axes.plot(times, values.mean(0), color=LATTICE, linewidth=1.6, label="mean")
    present = np.pad(~np.isnan(values[0]), 1)
    alone = present[1:-1] & ~present[:-2] & ~present[2:]  # such a stage has no line, and its bands no width
    axes.vlines(times[alone], *np.quantile(values, BANDS[1][:2], 0)[:, alone], color=LATTICE, alpha=0.3, linewidth=6)
    axes.scatter(times[alone], values.mean(0)[alone], 12, color=LATTICE)
    axes.fill_between(times[:0], [], color=LATTICE, alpha=0.3, linewidth=0, label="50, 90 and 98% of paths")
    axes.plot(times, values[0], color=INK, linewidth=0.7, label="one path")
    time_axis(axes, dates is not None)
    label(axes, title, "stage" if dates is None else "")


def marginal_value_figure(policy: Policy, state: str | None) -> Figure:
    graph = policy._graph
    known = column_names(graph.root.compiled.states)
    if not known:
        raise InputError("The problem has no state, so nothing has a marginal value. Declare one with s.state.")
    name = known[0] if state is None else _columns([state], known)[0]
    found = marginal_values(graph, known.index(name), graph.lattice.simulate(PATHS))
    figure, (through_time, by_level) = panels(1, 2, (10.4, 3.4))
    draw_paths(through_time, graph.lattice, found.on_paths, f"Worth of one more unit of {name}")
    legend(through_time)
    varied = [t for t, levels in enumerate(found.levels) if levels[0] < levels[-1]] or [0]
    stages = sorted({varied[k] for k in np.linspace(0, len(varied) - 1, _CURVES + 1)[:-1].round().astype(int)})
    for t, colour in zip(stages, colormaps["viridis"](np.linspace(0, 0.85, len(stages))), strict=True):
        when = _ISO_TIME.sub(r" \1", graph.lattice.dates[t]) if graph.lattice.dates else f"stage {t}"
        by_level.plot(found.levels[t], found.by_level(t), color=colour, linewidth=1.5, label=when)
    label(by_level, "The same by level, averaged over the nodes", name.replace("$", r"\$"))
    legend(by_level)
    return figure


def convergence_figure(policy: Policy) -> Figure:
    history = policy.history.replace([np.inf, -np.inf], np.nan)
    tried = history.dropna()
    figure, (values, gaps) = panels(1, 2, (10.4, 3.4))
    values.plot(history["iteration"], history["bound"], color=LATTICE, linewidth=1.6, label="bound")
    style: dict[str, Any] = {"color": MODEL, "marker": "o", "markersize": 3.5}
    name = "simulated, with two standard errors"
    values.errorbar(tried["iteration"], tried["simulated"], 2 * tried["error"], linestyle="", label=name, **style)
    later = history.loc[int(_EARLY * len(history)) :, ["bound", "simulated"]].to_numpy()
    if np.isfinite(later).any() and (span := np.nanmax(later) - np.nanmin(later)) > 0:
        values.set_ylim(np.nanmin(later) - 0.2 * span, np.nanmax(later) + 0.2 * span)
    label(values, f"Value ({policy.status.replace('_', ' ')})", "iteration")
    legend(values)
    gaps.plot(tried["iteration"], tried["gap"], linewidth=1, **style)
    gaps.axhline(policy._run.tolerance, color=INK, linewidth=0.8, dashes=(4, 2), label="tolerance")
    gaps.set_yscale("symlog", linthresh=policy._run.tolerance / 10, linscale=0.3)
    gaps.set_ylim(bottom=-policy._run.tolerance / 50)
    gaps.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    label(gaps, "Gap", "iteration")
    legend(gaps)
    for axes in (values, gaps):
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    return figure


def _columns(names: list[str], known: list[str]) -> list[str]:
    """A vector's name stands for all its entries."""
    found = [[column for column in known if name == column or column.startswith(f"{name}[")] for name in names]
    if not found or not all(found):
        raise InputError(f"The names must be some of {known}; got {names}.")
    return [column for columns in found for column in columns]
