"""`check`, which audits a lattice from any source.

It chooses the forwards to hold the lattice to, measures every step against them, and gathers the results as `Findings`.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchlattice.audit.bonds import audit_with_bonds, bond_warnings
from torchlattice.audit.constraints import audit_steps
from torchlattice.audit.findings import Findings
from torchlattice.audit.means import LatticeArrays, mean_problems, start_problems
from torchlattice.audit.model_errors import ModelErrors, compare, further_batches, path_count
from torchlattice.audit.payoffs import OwnPayoffs
from torchlattice.audit.verdicts import (
    hull_problems,
    model_warnings,
    node_warnings,
    price_warnings,
    row_problems,
    variable_problems,
    verdict,
)
from torchlattice.errors import InputError
from torchlattice.lattice import fields
from torchlattice.lattice.lattice import WARNING, Lattice
from torchlattice.lattice.transitions import arcs_of
from torchlattice.processes.fresh import paths_by_stage, process_for
from torchlattice.processes.protocol import OWN_MEAN, CheckedProcess, call_forwards
from torchlattice.tensors.inputs import CPU, whole_number

Rule = Callable[[Tensor, int], Any]
TOLERANCE = 1e-9  # far above float64 rounding, and far below any error that could be traded on


@torch.no_grad()
def check(
    lattice: Lattice,
    process: Any = None,
    *,
    forwards: Rule | Sequence[Any] | None = None,
    payoffs: Mapping[str, Rule] | None = None,
    tolerance: float = TOLERANCE,
    paths: int | None = None,
    seed: int = 0,
) -> Findings:
    """Test whether a lattice holds its forwards and, given a process, measure how close it is to that model.

    The audit uses the nodes, transitions and forwards alone, so it also works on a lattice that another tool made. A
    fault in the lattice is reported in the result, and never raised. The guide "Checking a lattice" explains how to
    read it.

    Args:
        lattice: The `Lattice` to audit, with d variables.
        process: The process that it stands for. The lattice is held to its start, forwards and means, and compared with
            fresh paths of it, which no build has seen. None audits the lattice by itself.
        forwards: The forwards to hold the lattice to, as a function `forwards(values, t)` from the nodes (n, d) of
            stage `t` to their forwards (n, d), or as one such array for each step. Giving them turns off the tests of
            the process's start and means. None means the process's market forwards, and the lattice's own where there
            are none.
        payoffs: A dict that gives a name to each function `payoff(values, t)`, from rows (n, d) to amounts (n,). Their
            means on the lattice are compared with those on the fresh paths, so they need `process`. None prices options
            on the variables and on portfolios of them, and `{}` prices nothing.
        tolerance: The error allowed in a row of transitions, and in a forward as a share of its variable's size. That
            size is the larger of the step's largest absolute forward and the mean absolute value after the step.
        paths: How many fresh paths to draw, at least 2. None means 20,000, falling to 2,000 as steps times variables
            grows from 500 to 5,000, with further batches while a price is in doubt.
        seed: The seed of the fresh paths.

    Returns:
        A `Findings`. Print it for a summary, or read its `ok`, `verdicts`, `problems` and `warnings`. With a process,
        its `model` has the errors of moments and prices.

    Raises:
        InputError: If an argument is invalid, `payoffs` is given without `process`, the process has other variables
            than the lattice, or the process, a rule or a payoff fails.

    Example:
        >>> import torchlattice as tl
        >>> lattice = tl.Lattice(nodes=[[100], [90, 110]], transitions=[[[0.4, 0.6]]])
        >>> tl.check(lattice, forwards=lambda values, t: 1.02 * values).verdicts
        ['arbitrage-free']
        >>> report = tl.check(lattice, forwards=lambda values, t: values)
        >>> report.ok, report.verdicts, round(report.phantom_profit.item(), 6)
        (False, ['admits a martingale measure'], 2.0)
    """
    if not isinstance(lattice, Lattice):
        raise InputError(
            f"check takes a Lattice; got {type(lattice).__name__}. Read a file with load or import_lattice."
        )
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < math.inf:
        raise InputError(f"tolerance must be a number, at least 0; got {tolerance!r}.")
    if payoffs is not None and process is None:
        raise InputError("payoffs are measured against a process's paths. Call check(lattice, process, payoffs=...).")
    book = None if payoffs is None else OwnPayoffs(payoffs)
    names = list(lattice.names)
    try:
        # The lists may have been edited since the lattice checked their shapes.
        nodes = fields.as_nodes(lattice.nodes)
        transitions = arcs_of(fields.as_transitions(lattice.transitions, nodes))
        stored = fields.as_forwards(lattice.forwards, nodes)
    except InputError as fault:
        return _malformed(names, list(lattice.rules), str(fault))
    checked = None if process is None else process_for(process, names, nodes[0].device)
    reach = list(accumulate(transitions, lambda weights, arcs: arcs.reached(weights), initial=nodes[0].new_ones(1)))
    built = LatticeArrays(nodes, transitions, reach, lattice.config)
    targets, rules = _forwards(lattice, built, stored, checked, forwards)
    tested = [checked is not None or forwards is not None or not filled for filled in fields.filled_in(stored)]
    market = checked.market if checked is not None and any(checked.ruled) else lattice.market
    market = market if forwards is None else None
    findings = _audit(lattice, built, targets, rules, tested, tolerance, market, stored)
    if checked is None:
        return findings

    count = path_count(len(transitions), len(names)) if paths is None else whole_number(paths, "paths", 2)
    fresh = paths_by_stage(process, len(transitions), count, seed, nodes[0].device)
    if forwards is None and "invalid" not in findings.verdicts:
        findings = _with_means(findings, built, checked, fresh, seed)
    further = further_batches(process, fresh, seed) if paths is None else ()
    return with_model(findings, compare(nodes, reach, names, fresh, further, book), lattice, count)


def _audit(
    lattice: Lattice,
    built: LatticeArrays,
    targets: list[Tensor],
    rules: list[str],
    tested: list[bool],
    tolerance: float,
    market: Any,
    stored: list[Tensor],
) -> Findings:
    """Measure every step against its `targets`, and give each variable its verdict."""
    names, (nodes, transitions, reach, _) = list(lattice.names), built
    # A variable with no market cannot be held in a position, so a martingale measure need not keep its mean.
    traded = [variable for variable, rule in enumerate(rules) if rule != OWN_MEAN] or list(range(len(rules)))
    if market is None:
        steps = audit_steps(reach, transitions, nodes, targets, traded, tolerance)
        profit, doubts = targets[0].new_full((len(steps), len(names)), torch.nan), []
    else:
        steps, profit = audit_with_bonds(market, built, targets, stored, traded, tolerance)
        doubts = bond_warnings(names, rules, profit, market.dt * len(steps))
    bound_errors = [torch.maximum(lattice.lower - stage, stage - lattice.upper).relu() for stage in nodes]
    forward_errors, row_errors = [step.forward_error for step in steps], [step.row_error for step in steps]
    forward_error, bound_error = _stage_maxima(forward_errors), _stage_maxima(bound_errors)

    problems = row_problems(row_errors, tolerance)
    verdicts = []
    rows_hold = not problems
    outside = hull_problems(steps)
    for variable, (name, rule) in enumerate(zip(names, rules, strict=True)):
        problems += variable_problems(name, variable, forward_errors, bound_errors, tolerance)
        worst = float(forward_error[:, variable].max())
        valid = rows_hold and math.isfinite(worst) and bool((bound_error[:, variable] == 0).all())
        verdicts.append(verdict(rule, valid, worst <= tolerance, not outside, tested[variable]))

    noted = [note.removeprefix(WARNING) for note in lattice.notes if note.startswith(WARNING)]
    return Findings(
        names=names,
        rules=rules,
        verdicts=verdicts,
        problems=problems + outside,
        warnings=[*noted, *doubts, *node_warnings(names, nodes, reach, steps)],
        forward_error=forward_error,
        phantom_profit=torch.stack([step.phantom_profit for step in steps]),
        bond_profit=profit,
        row_error=_stage_maxima(row_errors),
        bound_error=bound_error,
        conditional_variance=[step.conditional_variance for step in steps],
        riskless=[step.riskless for step in steps],
        interior=[step.interior for step in steps],
    )


def _stage_maxima(errors: list[Tensor]) -> Tensor:
    return torch.stack([stage.amax(0) for stage in errors])


def _forwards(
    lattice: Lattice,
    built: LatticeArrays,
    stored: list[Tensor],
    process: CheckedProcess | None,
    given: Rule | Sequence[Any] | None,
) -> tuple[list[Tensor], list[str]]:
    """The forwards to hold the lattice to, and the name of each variable's rule."""
    nodes = built.nodes
    if given is not None:
        if callable(given):
            given = [call_forwards(given, stage, t) for t, stage in enumerate(nodes[:-1])]
        return fields.as_forwards(given, nodes), ["given"] * len(lattice.rules)
    if process is None:
        return stored, list(lattice.rules)
    # A rule that the lattice names counts only if it has that rule's forwards.
    rules = [
        own if theirs == OWN_MEAN and not filled else theirs
        for own, theirs, filled in zip(lattice.rules, process.rules, fields.filled_in(stored), strict=True)
    ]
    # A stage that is not finite would make the process raise, and is reported with its stored forwards.
    return [
        process.on_curve(process.forwards(stage, t, own), t, reach)
        if bool(stage.isfinite().all() & own.isfinite().all())
        else own
        for t, (stage, own, reach) in enumerate(zip(nodes, stored, built.reach, strict=False))
    ], rules


def _with_means(
    findings: Findings, built: LatticeArrays, process: CheckedProcess, paths: Tensor, seed: int
) -> Findings:
    """Hold the lattice to the process's start, and to its own means where it has no forward rule."""
    own = [variable for variable, has_rule in enumerate(process.ruled) if not has_rule]
    missed = mean_problems(built, process, paths, findings.names, own, seed) if own else {}
    missed |= start_problems(built, process, findings.names)
    verdicts = [
        "means not preserved" if variable in missed and variable in own else verdict
        for variable, verdict in enumerate(findings.verdicts)
    ]
    return replace(findings, verdicts=verdicts, problems=findings.problems + list(missed.values()))


def with_model(findings: Findings, model: ModelErrors, lattice: Lattice, paths: int = 0) -> Findings:
    """Add the comparison and its warnings, which allow for the noise of the default number of paths, or of more."""
    paths = max(paths, path_count(lattice.steps, len(lattice.names)))
    widths = [len(stage) for stage in lattice.nodes]
    # More nodes do not mend a lattice of another model.
    warnings = model_warnings(findings.names, model, paths) + price_warnings(model, widths, advise=findings.ok)
    return replace(findings, model=model, warnings=findings.warnings + warnings)


def with_saved_model(findings: Findings, lattice: Lattice) -> Findings:
    """Add the comparison with the model that the command saved with the lattice, if there is one."""
    if not lattice.context.audit:
        return findings
    model = ModelErrors.from_dict(lattice.context.audit, lattice.steps, len(lattice.names))
    return with_model(findings, model, lattice)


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
        bond_profit=empty,
        row_error=empty.sum(1),
        bound_error=empty,
        conditional_variance=[],
        riskless=[],
        interior=[],
    )
