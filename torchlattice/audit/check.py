"""`check`, which audits a lattice from any source.

It chooses the forwards to hold the lattice to, measures every step against them, and gathers the results as `Findings`.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlattice.audit.constraints import audit_step
from torchlattice.audit.findings import Findings
from torchlattice.audit.model_errors import ModelErrors, compare, path_count
from torchlattice.audit.verdicts import (
    hull_problems,
    model_warnings,
    node_warnings,
    row_problems,
    variable_problems,
    verdict,
)
from torchlattice.errors import InputError
from torchlattice.inputs import CPU, whole_number
from torchlattice.lattice import fields
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.fresh import fresh_paths, process_for
from torchlattice.processes.protocol import OWN_MEAN, call_forwards

Rule = Callable[[Tensor, int], Any]
TOLERANCE = 1e-9  # far above float64 rounding, and far below any error that could be traded on


@torch.no_grad()
def check(
    lattice: Lattice,
    process: Any = None,
    *,
    forwards: Rule | Sequence[Any] | None = None,
    tolerance: float = TOLERANCE,
    paths: int | None = None,
    seed: int = 0,
) -> Findings:
    """Audit a lattice from its arrays. A fault in the lattice is reported in the result, never raised.

    Args:
        process: if given, the lattice is also compared with fresh paths of it.
        forwards: a rule `(values, t) -> (K, d)`, or one array per step. By default the process's market forwards,
            and the lattice's own where there are none.
        tolerance: on rows, and on forwards as a share of each variable's size.
        paths: how many fresh paths to draw; by default 20,000, and fewer for a very large lattice.
        seed: of the fresh paths.
    """
    if not isinstance(lattice, Lattice):
        raise InputError(
            f"check takes a Lattice; got {type(lattice).__name__}. Read a file with load or import_lattice."
        )
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < math.inf:
        raise InputError(f"tolerance must be a number, at least 0; got {tolerance!r}.")
    names = list(lattice.names)
    try:
        # The lists may have been edited since the lattice checked their shapes.
        nodes = fields.as_nodes(lattice.nodes)
        transitions = fields.as_transitions(lattice.transitions, nodes)
        stored = fields.as_forwards(lattice.forwards, nodes)
    except InputError as fault:
        return _malformed(names, list(lattice.rules), str(fault))
    targets, rules = _forwards(lattice, nodes, stored, process, forwards)

    # A variable with no market cannot be held in a position, so a martingale measure need not keep its mean.
    traded = [variable for variable, rule in enumerate(rules) if rule != OWN_MEAN] or list(range(len(rules)))
    reach = [nodes[0].new_ones(1)]
    steps = []
    for row, successors, target in zip(transitions, nodes[1:], targets, strict=True):
        steps.append(audit_step(reach[-1], row, successors, target, traded, tolerance))
        reach.append(reach[-1] @ row)
    bound_errors = [torch.maximum(lattice.lower - stage, stage - lattice.upper).clamp_min(0) for stage in nodes]
    forward_error = torch.stack([step.forward_error.amax(0) for step in steps])
    bound_error = torch.stack([error.amax(0) for error in bound_errors])

    problems = row_problems(steps, tolerance)
    verdicts = []
    rows_hold = not problems
    outside = hull_problems(steps)
    for variable, (name, rule) in enumerate(zip(names, rules, strict=True)):
        errors = [step.forward_error[:, variable] for step in steps]
        problems += variable_problems(name, errors, [error[:, variable] for error in bound_errors], tolerance)
        worst = float(forward_error[:, variable].max())
        valid = rows_hold and math.isfinite(worst) and bool((bound_error[:, variable] == 0).all())
        verdicts.append(verdict(rule, valid, worst <= tolerance, not outside))

    findings = Findings(
        names=names,
        rules=rules,
        verdicts=verdicts,
        problems=problems + outside,
        warnings=node_warnings(names, nodes, reach, steps),
        forward_error=forward_error,
        phantom_profit=torch.stack([step.phantom_profit for step in steps]),
        row_error=torch.stack([step.row_error.max() for step in steps]),
        bound_error=bound_error,
        conditional_variance=[step.conditional_variance for step in steps],
        riskless=[step.riskless for step in steps],
        interior=[step.interior for step in steps],
    )
    if process is None:
        return findings
    count = path_count(len(steps), len(names)) if paths is None else whole_number(paths, "paths", 2)
    return with_model(findings, compare(nodes, reach, fresh_paths(process, len(steps), count, seed, nodes[0].device)))


def _forwards(
    lattice: Lattice, nodes: list[Tensor], stored: list[Tensor], process: Any, given: Rule | Sequence[Any] | None
) -> tuple[list[Tensor], list[str]]:
    """The forwards to hold the lattice to, and the name of each variable's rule."""
    rules = list(lattice.rules)
    ruled = [False] * len(lattice.rules)
    if process is not None:
        checked = process_for(process, lattice.names, nodes[0].device)
        ruled = [rule != OWN_MEAN for rule in checked.rules]
        rules = [theirs if market else own for own, theirs, market in zip(rules, checked.rules, ruled, strict=True)]
    if given is not None:
        if callable(given):
            given = [call_forwards(given, stage, t) for t, stage in enumerate(nodes[:-1])]
        return fields.as_forwards(given, nodes), ["given"] * len(rules)
    if any(ruled):
        # A stage that is not finite would make the process raise, and is reported with its stored forwards.
        stored = [
            checked.forwards(stage, t, own) if bool(stage.isfinite().all() & own.isfinite().all()) else own
            for t, (stage, own) in enumerate(zip(nodes, stored, strict=False))
        ]
    return stored, rules


def with_model(findings: Findings, model: ModelErrors) -> Findings:
    return replace(findings, model=model, warnings=findings.warnings + model_warnings(findings.names, model))


def with_saved_model(findings: Findings, lattice: Lattice) -> Findings:
    """Add the comparison with the model that the command saved with the lattice, if there is one."""
    if not lattice.context.audit:
        return findings
    return with_model(findings, ModelErrors.from_dict(lattice.context.audit, lattice.steps, len(lattice.names)))


def _malformed(names: list[str], rules: list[str], problem: str) -> Findings:
    empty = torch.zeros(0, len(names), dtype=torch.float64, device=CPU)
    return Findings(
        names=names,
        rules=rules,
        verdicts=["invalid"] * len(names),
        problems=[problem],
        warnings=[],
        forward_error=empty,
        phantom_profit=empty,
        row_error=empty.sum(1),
        bound_error=empty,
        conditional_variance=[],
        riskless=[],
        interior=[],
    )
