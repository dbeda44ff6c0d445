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
from torchlattice.lattice import fields, rates
from torchlattice.lattice.context import Context, history_arrays, path_statistics
from torchlattice.lattice.paths import inverse_root, locate, simulate, standardising_root
from torchlattice.lattice.sparse import arc_count
from torchlattice.lattice.transitions import arcs_of, mapped
from torchlattice.tensors.inputs import as_bound, resolve_device, whole_number
from torchlattice.tensors.nested import each_tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from torchlattice.export.tree import ScenarioTree

WARNING = "Warning: "  # a note that begins so is repeated among the warnings of `check`


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Lattice:
    """A Markov chain that stands for a random process, with a few nodes at each stage and transitions between them.

    `build`, `from_paths`, `load` and `import_lattice` return one. To make one from your own arrays, only `nodes` and
    `transitions` are needed. The constructor checks shapes but not constraints, so that `check` can audit a faulty
    lattice.

    Stages run from 0, which has one node, to `steps`, and step t leads from stage t to stage t + 1. Below, n is the
    number of nodes in a stage and d the number of variables. Tensors are float64, on one device.

    Fields cannot be assigned, but `dataclasses.replace(lattice, names=[...])` gives a changed copy. `copy.deepcopy`
    gives a copy with memory of its own, through which gradients flow back. `pickle` and `torch.save` drop the gradients
    and suit a copy for another process. To keep a lattice, use `save`.

    Args:
        nodes: An array, tensor or list (n, d) for each of at least two stages. A flat list is one variable.
        transitions: A matrix (n, next n) for each step.
        forwards: An array (n, d) for each step. None means the mean of each node's successors, which `check` calls
            untested.
        names: A different name for each variable. None means `x0`, `x1` and so on.
        rules: The name of each variable's forward rule. None means `"given"` if there are `forwards`, and otherwise
            `"mean"`.
        lower: The lower bounds, as one number or one for each variable. None means no bound.
        upper: The upper bounds, in the same form.
        scale: For each stage, a covariance (d, d) or a divisor for each variable. With None, `locate` divides by each
            variable's standard deviation.
        distortion: A number for each step, or None if it is unknown.
        notes: Remarks to keep with the lattice.
        dates: A date or a text for each stage, or None.
        config: Settings to keep with the lattice, as data that JSON can hold. None means an empty dict.
        seed: The seed to record, or None.
        context: Another lattice's `context`. None means an empty one.
        market: Another lattice's `market`, or None. It is dropped if it describes other variables.

    Attributes:
        nodes: For each stage, the nodes' values (n, d), in the variables' own units.
        transitions: For each step t, the probabilities (n, next n) of moving from a node of stage t (a row) to one of
            stage t + 1 (a column). A step with over 100,000 entries, most of them zero, is held as a list of its arcs.
            Its matrix is made and kept when you first ask for it, unless it has over a billion entries. `to_frames`
            reads the arcs without making matrices.
        forwards: For each step t, the values (n, d) to which the successors of each node of stage t must average.
        names: The name of each variable.
        rules: The name of each variable's forward rule, which is `"mean"` where there is no market rule.
        lower: The lower bounds (d,), with minus infinity where there is none.
        upper: The upper bounds (d,), with infinity where there is none.
        scale: For each stage, the covariance (d, d) whose inverse measures distance there. It may be None.
        distortion: For each step, the mean squared distance from its samples to their nearest nodes, measured in
            `scale`. It may be None.
        notes: What the build or the import wants you to know, such as a variance that the nodes could not carry.
        dates: An ISO 8601 date for each stage, or None.
        config: The settings that made the lattice, as a dict.
        seed: The seed that made it, or None.
        context: The history and the model's statistics, which `report` shows beside the lattice.
        market: What `discount` and `bond_price` know of the interest rates among the variables, or None if there are
            none. Its members are not public.

    Raises:
        InputError: If the shapes do not fit one another, stage 0 has several nodes, or a name is repeated.

    Example:
        >>> import torchlattice as tl
        >>> lattice = tl.Lattice(
        ...     nodes=[[100], [90, 110], [80, 100, 120]],
        ...     transitions=[[[0.5, 0.5]], [[0.5, 0.5, 0], [0, 0.5, 0.5]]],
        ...     names=["price"],
        ... )
        >>> lattice.probabilities[2].tolist()
        [0.25, 0.5, 0.25]
        >>> lattice.locate([[100, 93, 118]]).tolist()
        [[0, 0, 2]]
    """

    nodes: list[Tensor]
    transitions: list[Tensor]  # the package reads them through `arcs_of`, which makes no matrices
    forwards: list[Tensor]
    names: list[str]
    rules: list[str]
    lower: Tensor
    upper: Tensor
    scale: list[Tensor] | None
    distortion: list[float] | None
    notes: list[str]
    dates: list[str] | None
    config: dict[str, Any]
    seed: int | None
    context: Context
    market: Any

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
        """The number of steps, which is one less than the number of stages."""
        return len(self.transitions)

    @cached_property
    def probabilities(self) -> list[Tensor]:
        """For each stage, the probability (n,) of reaching each node. It is computed on first use."""
        reached = [self.nodes[0].new_ones(1)]
        with torch.enable_grad():  # a first use under no_grad must not cost later uses their gradients
            for arcs in arcs_of(self.transitions):
                reached.append(arcs.reached(reached[-1]))
        return reached

    def to(self, device: str | torch.device) -> Lattice:
        """Move the lattice to a device. Gradients flow back through the move.

        Args:
            device: `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`, which takes a GPU if there is one.

        Returns:
            A lattice on that device. This one stays where it is.

        Raises:
            InputError: If the device is unknown or absent, or is a dtype. A lattice is always float64.
        """
        if isinstance(device, torch.dtype):
            raise InputError("A lattice is always float64, since its forwards hold to 1e-11. Give a device instead.")
        target = resolve_device(device)
        return self._mapped(lambda tensor: tensor.to(target))

    def detach(self) -> Lattice:
        """Cut the lattice from its autograd graph.

        Returns:
            A lattice that carries no gradients. It shares its memory with this one, as a detached tensor does.
        """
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
        """Draw random paths from node to node, by the transition probabilities.

        Args:
            count: The number of paths.
            seed: A whole number from 0. The same seed gives the same paths, and no global random state is used.

        Returns:
            The paths' values, (count, steps + 1, d). `locate` gives their node numbers.

        Raises:
            InputError: If the result would have over a billion values, a row of transitions is not probabilities, or a
                node is not finite.
        """
        return simulate(self.nodes, arcs_of(self.transitions), self.names, count, seed)

    def locate(self, paths: Any) -> Tensor:
        """Find the node that is nearest to each of your own paths, at every stage.

        Distance is measured in each stage's `scale` or, without one, in each variable's standard deviation. Each stage
        is matched by itself, so two nodes in a row may have no arc between them.

        Args:
            paths: The values of N paths from stage 0 on, (N, steps + 1, d), or (N, steps + 1) for one variable.

        Returns:
            The node numbers (N, steps + 1), as a tensor of integers that count from 0 in each stage.

        Raises:
            InputError: If `paths` has another shape, a path or a node is not finite, or a `scale` is not positive
                definite.
        """
        return locate(paths, self.nodes, self.names, self._metric_root)

    def _metric_root(self, stage: int) -> Tensor:
        if self.scale is None:
            return standardising_root(self.nodes[stage], self.probabilities[stage])
        return inverse_root(self.scale[stage], stage)

    def discount(self, values: Any, t: int, curve: str | None = None) -> Tensor:
        """Give the discount factors from one stage to the next, by the lattice's own interest rates.

        Pass this method itself as the `discount` of a valuation or of `optimize`. It needs a lattice built from
        `HullWhite` or from a model whose rates are described, and still works after saving and loading.

        Args:
            values: Rows (n, d) of the variables at stage `t`, such as `lattice.nodes[t]`. They need not be nodes.
            t: The number of the stage.
            curve: The name of a curve. None means the home curve, so a name is needed only if several could be the home
                one.

        Returns:
            The factors (n,), which are the `bond_price` of a maturity of one step. Those of a foreign curve are in home
            money, so divide them by the exchange rate to discount foreign money.

        Raises:
            InputError: If the lattice has no interest rates, `values` has another shape, or the curve is unknown or
                ambiguous.
        """
        return self.bond_price(values, t, rates.market_of(self.market).dt, curve)

    def bond_price(self, values: Any, t: int, maturity: Any, curve: str | None = None) -> Tensor:
        """Price zero-coupon bonds at a stage, by the lattice's own interest rates.

        It needs a lattice built from `HullWhite` or from a model whose rates are described, and still works after
        saving and loading. A maturity between the quoted ones is interpolated.

        Args:
            values: Rows (n, d) of the variables at stage `t`, such as `lattice.nodes[t]`. They need not be nodes.
            t: The number of the stage.
            maturity: How long after stage `t` the bond pays one unit of money, in years from 0 to 100 or as a length
                such as `"6M"`. It may be a list of k maturities.
            curve: The name of a curve. None means the home curve. A foreign curve's bonds are priced in home money.

        Returns:
            The prices (n,), or (n, k) for a list of maturities.

        Raises:
            InputError: If the lattice has no interest rates, `values` has another shape, a maturity is invalid, or the
                curve is unknown, ambiguous or has no single price in home money.
        """
        return rates.bond_prices(rates.market_of(self.market), values, t, maturity, curve)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole lattice to one safetensors file, which `load` reads back bit for bit.

        The same lattice gives the same bytes, and the file opens in every later release. A lattice with a large, sparse
        step is saved in format 2, and any other in format 1, which every release reads. Autograd graphs are not saved.

        Args:
            path: The file to write, usually `NAME.safetensors`. Missing folders are made. An earlier file is replaced
                only once the new one is whole.

        Raises:
            InputError: If the file cannot be written, `config` holds something that JSON cannot, or the config and
                context pass 95 MB.
        """
        from torchlattice.lattice.storage import save

        save(self, path)

    def export(self, path: str | os.PathLike[str], format: str = "mspformat") -> list[Path]:
        """Write the nodes and transitions in a format that another program reads.

        Numbers keep all their digits, and each row of transitions sums to 1 within 1e-14. An export leaves out the
        settings and the model, and only `"csv"` holds the forwards. To keep everything, use `save`.

        Args:
            path: A file for the two JSON formats, compressed if its name ends in `.gz`, and a folder for the other two.
                All files are written in full before any replaces an earlier one.
            format: One of the following.

                - `"mspformat"` is a JSON file for SDDP.jl's `MSPFormat.read_from_file`, usually named
                  `NAME.lattice.json`.
                - `"markovian"` is a JSON file for SDDP.jl's `MarkovianGraph`.
                - `"msppy"` is a folder with two CSV files a stage, for msppy's `add_MC_uncertainty`. Stage files that a
                  longer lattice left there are deleted.
                - `"csv"` is a folder with the tables of `to_frames` as `nodes.csv` and `arcs.csv`, for spreadsheets,
                  databases and R.

        Returns:
            The paths of the files written.

        Raises:
            InputError: If the format is unknown, a file cannot be written, a node is not finite, or a row of
                transitions has a negative entry or misses a sum of 1 by over 1e-6. `"markovian"` and `"msppy"` hold
                every matrix whole, and refuse sparse steps that would have over 200 million entries.
        """
        from torchlattice.export.formats import export

        return export(self, path, format)

    def to_frames(self) -> tuple[DataFrame, DataFrame]:
        """Give the lattice as two pandas tables, one of its nodes and one of its arcs.

        Nodes are numbered from 0 in each stage. A variable that is named like a fixed column gets `_` appended.

        Returns:
            The pair `(nodes, arcs)` of DataFrames.

            - `nodes` has a row for each node. Its columns are `stage`, `node`, `date` if the lattice has dates, the
              `probability` of reaching the node, one for each variable, and `forward_NAME` for each variable, which is
              NaN at the last stage.
            - `arcs` has a row for each transition that is not zero. Its columns are the `stage` and `node` that the arc
              leaves, its `successor` in the next stage, and its `probability` given the node.

        Raises:
            InputError: If a node is not finite, or a row of transitions is not probabilities.
        """
        from torchlattice.export.frames import to_frames

        return to_frames(self)

    def to_tree(self, *, steps: int | None = None, max_nodes: int = 1_000_000) -> ScenarioTree:
        """Expand the lattice into a scenario tree, with a scenario for each path, for tools such as mpi-sppy.

        Paths through a tree never meet again, so it grows exponentially with the steps. Its nodes are counted before
        any is made.

        Args:
            steps: How many steps to expand, from the first. None means all of them.
            max_nodes: The most nodes that the tree may have.

        Returns:
            A `ScenarioTree`, with `node_names`, `scenario_names` and `scenario(name)`.

        Raises:
            InputError: If the tree would pass `max_nodes`, `steps` is more than the lattice has, a node is not finite,
                or a row of transitions is not probabilities.
        """
        from torchlattice.export.tree import expand

        return expand(self, steps, max_nodes)

    def plot(self, variables: str | Sequence[str] | None = None) -> Figure:
        """Draw the nodes through time, sized by their probabilities, in a panel for each variable.

        Args:
            variables: The name of a variable, or a list of names. None means all of them.

        Returns:
            A Matplotlib `Figure`. It is made without pyplot, so it opens no window. Call its `savefig`, or leave it as
            the last value of a notebook's cell.

        Raises:
            InputError: If a name is unknown, or the lattice holds numbers that are not finite.
        """
        from torchlattice.report.plot import plot

        return plot(self, variables)

    def report(self, path: str | os.PathLike[str], *, process: Any = None, history: DataFrame | None = None) -> None:
        """Audit the lattice and write the verdicts, tables and pictures as one HTML page, which works offline.

        A faulty lattice gets a page too, with its problems listed. A lattice that the `torchlattice` command saved
        carries its model's statistics and its history, and needs neither keyword.

        Args:
            path: The HTML file to write.
            process: The process to compare with. Its fresh paths add the model's bands, the variance kept and the
                errors of prices, and the forwards are audited against its rule. A fitted model also adds its dates,
                notes and parameters. None uses what the lattice carries, if anything.
            history: The past that leads into each variable's fan, as a DataFrame with a column for each variable, such
                as `read_history` returns. None means the history that `process` was fitted to, or else the one that the
                lattice carries, if any.

        Raises:
            InputError: If `process` or `history` does not have the lattice's variables, or the file cannot be written.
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
