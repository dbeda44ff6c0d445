"""Putting the audit's numbers into words.

A problem is a broken constraint, and fails the audit. A warning is allowed, but worth knowing. A verdict sums up one
variable, as docs/check.md lists.
"""

import torch
from torch import Tensor

from torchlattice.audit.constraints import Step
from torchlattice.audit.model_errors import ModelErrors
from torchlattice.processes.protocol import OWN_MEAN

# Errors against the model that earn a warning. Both are well above the sampling error of the fresh paths.
STD_WARNING = 0.05  # relative
CORRELATION_WARNING = 0.1


def _worst(errors: list[Tensor]) -> tuple[float, int, int]:
    """The largest of the nodes' errors, with its stage and node. NaN counts as largest."""
    stage = int(torch.stack([error.max() for error in errors]).argmax())
    return float(errors[stage].max()), stage, int(errors[stage].argmax())


def _count(flags: list[Tensor]) -> str | None:
    """How many nodes are flagged, and the first of them; None if none is."""
    counts = [int(flag.sum()) for flag in flags]
    if not any(counts):
        return None
    stage = next(t for t, count in enumerate(counts) if count)
    where = f"stage {stage}, node {int(flags[stage].nonzero()[0])}"
    return f"1 node ({where})" if sum(counts) == 1 else f"{sum(counts)} nodes (the first: {where})"


def row_problems(steps: list[Step], tolerance: float) -> list[str]:
    error, stage, node = _worst([step.row_error for step in steps])
    if error <= tolerance:
        return []
    return [f"The transitions of stage {stage}, node {node}, are negative or miss a sum of 1, by {error:.2g}."]


def variable_problems(
    name: str, forward_errors: list[Tensor], bound_errors: list[Tensor], tolerance: float
) -> list[str]:
    problems = []
    error, stage, node = _worst(forward_errors)
    if not error <= tolerance:
        problems.append(
            f"The expected successor of stage {stage}, node {node}, misses the forward of {name!r} by {error:.2g} "
            "of the variable's size."
        )
    error, stage, node = _worst(bound_errors)
    if not error <= 0:
        fault = f"outside its bounds by {error:.3g}" if error < torch.inf else "not finite"
        problems.append(f"At stage {stage}, node {node}, {name!r} is {fault}.")
    return problems


def hull_problems(steps: list[Step]) -> list[str]:
    nodes = _count([~step.interior for step in steps])
    if nodes is None:
        return []
    return [f"At {nodes} the forward is not inside the hull of the successors: no reweighting of the arcs mends it."]


def verdict(rule: str, valid: bool, exact: bool, inside: bool) -> str:
    if not valid:
        return "invalid"
    if rule == OWN_MEAN:
        return "mean-preserving" if exact else "means not preserved"
    if exact:
        return "arbitrage-free"
    return "admits a martingale measure" if inside else "open to arbitrage"


def node_warnings(names: list[str], nodes: list[Tensor], reach: list[Tensor], steps: list[Step]) -> list[str]:
    warnings = []
    if unreachable := _count([probabilities == 0 for probabilities in reach]):
        warnings.append(f"No path reaches {unreachable}.")
    if duplicates := _count([_repeated(stage) for stage in nodes]):
        warnings.append(f"The same values stand at another node of the stage for {duplicates}.")
    for variable, name in enumerate(names):
        flags = [step.riskless[:, variable] for step in steps]
        constant = all(bool(flag.all()) for flag in flags)
        if not constant and (riskless := _count(flags)):
            share = max(float(probabilities[flag].sum()) for probabilities, flag in zip(reach, flags, strict=False))
            warnings.append(
                f"{name!r} looks riskless at {riskless}, holding up to {share:.2%} of a stage's probability."
            )
    return warnings


def _repeated(nodes: Tensor) -> Tensor:
    return (nodes[:, None] == nodes).all(2).tril(-1).any(1)


def model_warnings(names: list[str], model: ModelErrors) -> list[str]:
    warnings = []
    for name, errors in zip(names, model.std_error.T, strict=True):
        step = int(errors.abs().argmax())
        if abs(errors[step]) > STD_WARNING:
            warnings.append(
                f"At stage {step + 1}, the standard deviation of {name!r} is {errors[step]:+.1%} off the model's."
            )
    gaps = model.correlation_error.abs().triu(1)
    if gaps.max() > CORRELATION_WARNING:
        step, first, second = (gaps == gaps.max()).nonzero()[0].tolist()
        pair = f"{names[first]!r} and {names[second]!r}"
        warnings.append(f"The correlation of {pair} differs from the model's by {gaps.max():.2f} at stage {step + 1}.")
    return warnings
