"""The class `Lattice`, which holds the nodes of each stage and the transition probabilities between them.

Its methods for files, tables and pictures are thin calls that import their modules when they are used: those modules
depend on this one, and on libraries that are slow to load.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_bound, resolve_device, whole_number
from torchlattice.lattice import fields, rates
from torchlattice.lattice.context import Context, history_arrays, path_statistics
from torchlattice.lattice.paths import inverse_root, locate, simulate, standardising_root
from torchlattice.lattice.sparse import arc_count
from torchlattice.lattice.transitions import arcs_of, mapped
from torchlattice.nested import each_tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from torchlattice.export.tree import ScenarioTree

WARNING = "Warning: "  # a note that begins so is repeated among the warnings of `check`


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Lattice:
    """A Markov lattice: stages 0 to `steps`, with one node at stage 0. Tensors are float64 on one device.

    Only `nodes` and `transitions` are required. Shapes are checked but constraints are not, so that `check` can
    audit a faulty lattice. Without `forwards`, each node's forward is the mean of its successors.
    """

    nodes: list[Tensor]  # per stage, (n_t, d)
    transitions: list[Tensor]  # per step, (n_t, n_t+1); the package reads them through `arcs_of`
    forwards: list[Tensor]  # per step, (n_t, d)
    names: list[str]
    rules: list[str]  # per variable, the forward rule's name; "mean" where there is no market rule
    lower: Tensor  # (d,), -inf where absent
    upper: Tensor  # (d,), inf where absent
    scale: list[Tensor] | None  # per stage, the covariance (d, d) whose inverse is the metric
    distortion: list[float] | None  # per step, the mean squared scaled distance from samples to nodes
    notes: list[str]  # what the user should know, such as variance not carried
    dates: list[str] | None  # per stage, ISO 8601
    config: dict[str, Any]  # JSON data: the settings that made it
    seed: int | None
    context: Context  # the history and the model behind it, for the report
    market: Any  # what `discount` and `bond_price` need to know of the rates among the variables; None without any

    def __init__(
        self,
        *,
        nodes: Any,
        transitions: Any,
        forwards: Any = None,
        names: Sequence[str] | None = None,
        rules: Sequence[str] | None = None,
        lower: Any = None,
        upper: Any = None,
        scale: Any = None,
        distortion: Any = None,
        notes: Sequence[str] = (),
        dates: Sequence[Any] | None = None,
        config: Mapping[str, Any] | None = None,
        seed: int | None = None,
        context: Context | None = None,
        market: Any = None,
    ) -> None:
        nodes = fields.as_nodes(nodes)
        stages = len(nodes)
        dim = nodes[0].shape[1]
        device = nodes[0].device
        transitions = fields.as_transitions(transitions, nodes)
        if rules is None:
            rules = ["mean" if forwards is None else "given"] * dim
        if forwards is None:
            means = (arcs @ successors for arcs, successors in zip(arcs_of(transitions), nodes[1:], strict=True))
            forwards = fields.FilledForwards(means, [True] * dim)
        vars(self).update(
            nodes=nodes,
            transitions=transitions,
            forwards=fields.as_forwards(forwards, nodes),
            names=fields.as_names(names, dim),
            rules=fields.as_texts(rules, "rules", dim, "variable"),
            lower=as_bound(lower, "lower", dim, -math.inf, device),
            upper=as_bound(upper, "upper", dim, math.inf, device),
            scale=None if scale is None else fields.as_scale(scale, nodes),
            distortion=None if distortion is None else fields.as_distortion(distortion, stages - 1),
            notes=fields.as_texts(notes, "notes"),
            dates=None if dates is None else fields.as_dates(dates, stages),
            config=fields.as_config(config),
            seed=None if seed is None else whole_number(seed, "seed", 0),
            context=fields.as_context(context, stages, dim),
        )
        # `dataclasses.replace` hands a market on, even to other variables than it describes.
        vars(self)["market"] = market if rates.describes(market, self.names) else None

    @property
    def steps(self) -> int:
        return len(self.transitions)

    @cached_property
    def probabilities(self) -> list[Tensor]:
        """Per stage, the probability of reaching each node."""
        reached = [self.nodes[0].new_ones(1)]
        with torch.enable_grad():  # a first use under no_grad must not cost later uses their gradients
            for arcs in arcs_of(self.transitions):
                reached.append(arcs.reached(reached[-1]))
        return reached

    def to(self, device: str | torch.device) -> Lattice:
        """Return the lattice on `device`: "cpu", "cuda", "cuda:N" or "auto". Gradients flow back through the move."""
        if isinstance(device, torch.dtype):
            raise InputError("A lattice is always float64, since its forwards hold to 1e-11. Give a device instead.")
        target = resolve_device(device)
        return self._mapped(lambda tensor: tensor.to(target))

    def detach(self) -> Lattice:
        """Return the lattice without its autograd graph. It shares its memory with this one, as a tensor's would."""
        return self._mapped(Tensor.detach)

    def __deepcopy__(self, memo: dict[int, Any]) -> Lattice:
        """Torch copies no tensor that has a graph. So this clones them, and gradients flow back through the copy."""
        plain = {name: deepcopy(getattr(self, name), memo) for name in ("config", "context")}
        with torch.enable_grad():
            return self._mapped(lambda tensor: deepcopy(tensor, memo) if tensor.is_leaf else tensor.clone(), **plain)

    def __getstate__(self) -> dict[str, Any]:
        """A graph cannot be pickled, or sent to another process."""
        return vars(self.detach())

    def __copy__(self) -> Lattice:
        return replace(self)

    def _mapped(self, function: Callable[[Tensor], Tensor], **changes: Any) -> Lattice:
        for name in ("nodes", "scale", "lower", "upper"):
            changes[name] = each_tensor(function, getattr(self, name))
        changes["transitions"] = mapped(self.transitions, function)
        changes["forwards"] = copy(self.forwards)  # keeps the mark of forwards that were filled in
        changes["forwards"][:] = map(function, self.forwards)
        return replace(self, market=self.market and self.market.mapped(function), **changes)

    def simulate(self, count: int, seed: int = 0) -> Tensor:
        """Draw `count` paths through the lattice, and return their values (count, steps + 1, d)."""
        return simulate(self.nodes, arcs_of(self.transitions), self.names, count, seed)

    def locate(self, paths: Any) -> Tensor:
        """Return the nearest node numbers (N, steps + 1) for paths (N, steps + 1, d), in each stage's `scale`."""
        return locate(paths, self.nodes, self.names, self._metric_root)

    def _metric_root(self, stage: int) -> Tensor:
        if self.scale is None:
            return standardising_root(self.nodes[stage], self.probabilities[stage])
        return inverse_root(self.scale[stage], stage)

    def discount(self, values: Any, t: int, curve: str | None = None) -> Tensor:
        """Return the discount factors (n,) from stage `t` to the next, at `values` (n, d), which need not be nodes.

        Pass this method itself as the `discount` of a valuation or of `optimize`. The lattice must have interest
        rates. `curve` is needed only if several could be the home one.
        """
        return self.bond_price(values, t, rates.market_of(self.market).dt, curve)

    def bond_price(self, values: Any, t: int, maturity: Any, curve: str | None = None) -> Tensor:
        """Return the prices (n,) at `values` (n, d) of one unit of money that is paid `maturity` after stage `t`.

        `maturity` is in years, or a length such as "6M"; a list of k gives (n, k). `curve` is by default the home one.
        A foreign curve's bonds are priced in home money.
        """
        return rates.bond_prices(rates.market_of(self.market), values, t, maturity, curve)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `load` reads. An earlier file survives a failed write."""
        from torchlattice.lattice.storage import save

        save(self, path)

    def export(self, path: str | os.PathLike[str], format: str = "mspformat") -> list[Path]:
        """Write `mspformat` or `markovian` to a JSON file, or `msppy` or `csv` to a folder. Return the files."""
        from torchlattice.export.formats import export

        return export(self, path, format)

    def to_frames(self) -> tuple[DataFrame, DataFrame]:
        """Return a table with a row per node, and one with a row per arc."""
        from torchlattice.export.frames import to_frames

        return to_frames(self)

    def to_tree(self, *, steps: int | None = None, max_nodes: int = 1_000_000) -> ScenarioTree:
        """Expand the first `steps` steps (all by default) to a tree that does not recombine, named as in mpi-sppy."""
        from torchlattice.export.tree import expand

        return expand(self, steps, max_nodes)

    def plot(self, variables: str | Sequence[str] | None = None) -> Figure:
        """Draw the nodes, sized by probability, in a panel for each of `variables` (all by default)."""
        from torchlattice.report.plot import plot

        return plot(self, variables)

    def report(self, path: str | os.PathLike[str], *, process: Any = None, history: DataFrame | None = None) -> None:
        """Audit the lattice and write one HTML page about it, which works offline.

        The page compares the lattice with `process` and leads into it from `history`. A lattice that the command
        saved carries both.
        """
        from torchlattice.report.page import write_report

        write_report(self, path, process, history)

    def __repr__(self) -> str:
        widths = [len(nodes) for nodes in self.nodes]
        arcs = sum(map(arc_count, arcs_of(self.transitions)))
        dates = f", dates={self.dates[0]}..{self.dates[-1]}" if self.dates else ""
        return (
            f"Lattice(steps={self.steps}, names={self.names}, nodes={sum(widths)} "
            f"(at most {max(widths)} a stage), arcs={arcs}{dates})"
        )

    def _repr_html_(self) -> str:
        from torchlattice.report.html import notebook_view

        return notebook_view(self)


def with_context(
    lattice: Lattice,
    *,
    history: DataFrame | None = None,
    paths: Tensor | None = None,
    model: Mapping[str, Any] | None = None,
    audit: Mapping[str, Any] | None = None,
) -> Lattice:
    """Return the lattice with a history, the statistics of the model's `paths`, its summary and its audit."""
    parts: dict[str, Any] = {}
    if history is not None:
        parts["history"], parts["history_dates"] = history_arrays(history, lattice.names)
    if paths is not None:
        parts["quantiles"], parts["covariances"] = path_statistics(paths)
    if model is not None:
        parts["model"] = dict(model)
    if audit is not None:
        parts["audit"] = dict(audit)
    return replace(lattice, context=replace(lattice.context, **parts))
