"""Putting the audit's numbers into words.

A problem is a broken constraint, and fails the audit. A warning is allowed, but worth knowing. A verdict sums up one
variable, as docs/guides/checking.md lists.
"""

import math
from bisect import bisect
from itertools import accumulate

import torch
from torch import Tensor

from torchlattice.audit.constraints import RISKLESS, StepAudit
from torchlattice.audit.model_errors import ModelErrors
from torchlattice.construction.sizes import MAX_NODES
from torchlattice.processes.protocol import OWN_MEAN

# Errors against the model that earn a warning. Both are well above the sampling error of the fresh paths.
STD_WARNING = 0.05  # relative
CORRELATION_WARNING = 0.1
_SIGNIFICANT = 5  # standard errors; a very long lattice gets few paths, and has thousands of chances of a large gap
RISKLESS_SHARE = 0.05  # of a stage's probability; the outermost nodes of any lattice have little risk left
_AIM = 2 / 3  # of a price's limit: the error for which nodes are advised, with room since the advice is rough
UNTESTED = "untested"


def _worst(figures: list[Tensor], variable: int = 0) -> tuple[float, int, int]:
    """The first of the largest of the nodes' figures, with its stage and node. NaN counts as largest."""
    values = torch.cat(figures).double()
    values = values if values.ndim == 1 else values[:, variable]
    position = int(values.argmax())
    firsts = [0, *accumulate(stage.shape[0] for stage in figures)]
    stage = bisect(firsts, position) - 1
    return float(values[position]), stage, position - firsts[stage]


def _count(flags: list[Tensor]) -> str | None:
    """How many nodes are flagged, and the first of them; None if none is."""
    if not (count := int(torch.cat(flags).sum())):
        return None
    _, stage, node = _worst(flags)
    where = f"stage {stage}, node {node}"
    return f"1 node ({where})" if count == 1 else f"{count} nodes (the first: {where})"


def row_problems(errors: list[Tensor], tolerance: float) -> list[str]:
    error, stage, node = _worst(errors)
    if error <= tolerance:
        return []
    return [f"The transitions of stage {stage}, node {node}, are negative or miss a sum of 1, by {error:.2g}."]


def variable_problems(
    name: str, variable: int, forward: list[Tensor], bound: list[Tensor], tolerance: float
) -> list[str]:
    problems = []
    error, stage, node = _worst(forward, variable)
    if not error <= tolerance:
        problems.append(
            f"The expected successor of stage {stage}, node {node}, misses the forward of {name!r} by {error:.2g} "
            "of the variable's size."
        )
    error, stage, node = _worst(bound, variable)
    if not error <= 0:
        fault = f"outside its bounds by {error:.3g}" if error < torch.inf else "not finite"
        problems.append(f"At stage {stage}, node {node}, {name!r} is {fault}.")
    return problems


def hull_problems(steps: list[StepAudit]) -> list[str]:
    nodes = _count([~step.interior for step in steps])
    if nodes is None:
        return []
    return [f"At {nodes} the forward is not inside the hull of the successors: no reweighting of the arcs mends it."]


def verdict(rule: str, valid: bool, exact: bool, inside: bool, tested: bool) -> str:
    if not valid:
        return "invalid"
    if exact and not tested:
        return UNTESTED
    if rule == OWN_MEAN:
        return "mean-preserving" if exact else "means not preserved"
    if exact:
        return "arbitrage-free"
    return "admits a martingale measure" if inside else "open to arbitrage"


def node_warnings(names: list[str], nodes: list[Tensor], reach: list[Tensor], steps: list[StepAudit]) -> list[str]:
    warnings = []
    if unreachable := _count([probabilities == 0 for probabilities in reach]):
        warnings.append(f"No path reaches {unreachable}.")
    if duplicates := _count([_repeated(stage) for stage in nodes]):
        warnings.append(f"The same values stand at another node of the stage for {duplicates}.")
    # A very low price moves little beside the others, and yet much beside itself.
    flags = [step.riskless & (step.conditional_variance <= RISKLESS * nodes[t] ** 2) for t, step in enumerate(steps)]
    shares = torch.stack([torch.where(still, reach[t][:, None], 0.0).sum(0) for t, still in enumerate(flags)]).amax(0)
    for variable, (name, share) in enumerate(zip(names, shares.tolist(), strict=True)):
        if share > RISKLESS_SHARE and not all(step.riskless[:, variable].all() for step in steps):
            where = _count([still[:, variable] for still in flags])
            warnings.append(f"{name!r} looks riskless at {where}, holding up to {share:.2%} of a stage's probability.")
    return warnings


def _repeated(nodes: Tensor) -> Tensor:
    """Which nodes equal an earlier one of their stage."""
    firsts: dict[tuple[float, ...], int] = {}
    repeats = [firsts.setdefault(tuple(row), node) < node for node, row in enumerate(nodes.tolist())]
    return torch.tensor(repeats, device=nodes.device)


def model_warnings(names: list[str], model: ModelErrors, paths: int) -> list[str]:
    """A gap must show in the body too: far tails are beyond the nodes, and a sample tells their variance poorly."""
    warnings = []
    least = max(STD_WARNING, _SIGNIFICANT / math.sqrt(2 * paths))
    sizes = torch.minimum(model.std_error.abs(), model.body_std_error.abs())
    for name, errors, size in zip(names, model.std_error.T, sizes.T, strict=True):
        step = int(size.argmax())
        if size[step] > least:
            warnings.append(
                f"At stage {step + 1}, the standard deviation of {name!r} is {errors[step]:+.1%} off the model's."
            )
    gaps = torch.minimum(model.correlation_error.abs(), model.body_correlation_error.abs()).triu(1)
    if gaps.max() > CORRELATION_WARNING:
        step, first, second = (gaps == gaps.max()).nonzero()[0].tolist()
        pair = f"{names[first]!r} and {names[second]!r}"
        gap = model.correlation_error[step, first, second].abs()
        warnings.append(f"The correlation of {pair} differs from the model's by {gap:.2f} at stage {step + 1}.")
    return warnings


def price_warnings(model: ModelErrors, widths: list[int], advise: bool) -> list[str]:
    """For each limit, the worst price that is past it. `widths` are the nodes of each stage."""
    prices = model.by_payoff()
    warnings = []
    for limit in prices.limit[prices.far_off()].unique().tolist():
        far_off = prices.far_off() & (prices.limit == limit)
        surely = torch.where(far_off, prices.error.abs() - prices.noise, 0.0)
        step, payoff = (surely == surely.max()).nonzero()[0].tolist()
        error = float(prices.error[step, payoff])
        name = list(model.payoff_error)[payoff]
        text = f'The price of "{name}" is {error:+.1%} off the model\'s at stage {step + 1}'
        others = int(far_off.any(0).sum()) - 1
        text += f", and {others} more like it {'is' if others == 1 else 'are'} over {limit:.0%} off." if others else "."
        varying = max(int((model.quantiles[step, -1] > model.quantiles[step, 0]).sum()), 1)
        warnings.append(
            f"{text} {_node_advice(widths[step + 1], abs(error), _AIM * limit, varying)}" if advise else text
        )
    return warnings


def _node_advice(nodes: int, error: float, aim: float, dim: int) -> str:
    """A quantizer's error falls like nodes^(-2/d)."""

    def needed(fall: float) -> float:
        count = nodes * math.exp(min(dim / 2 * math.log(fall), math.log(MAX_NODES + 1)))
        return float(f"{count:.2g}")

    enough, half = needed(error / aim), needed(2)
    if enough <= MAX_NODES:
        return f"About {enough:,.0f} nodes a stage, in place of {nodes:,}, would bring that to {aim:.0%}."
    limit = f"would take more than the limit of {MAX_NODES:,} nodes a stage: use fewer variables."
    if half <= MAX_NODES:
        return f"About {half:,.0f} nodes a stage, in place of {nodes:,}, would halve that; {aim:.0%} {limit}"
    return f"To halve that {limit}"
