"""Compiling a user's stage function into a linear program for each stage. `_compile` lists the steps."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchlattice.decisions.modelling import diagnosis
from torchlattice.decisions.modelling.canonical import canonical_form
from torchlattice.decisions.modelling.presolve import leading_columns, stage_program
from torchlattice.decisions.modelling.signature import Signature, signature
from torchlattice.decisions.modelling.stage import RandomValue, Stage
from torchlattice.decisions.program import Array, StageProgram
from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice

MAX_SIZE = 100_000  # variables and constraints of one stage
TABLE_COLUMNS = ("path", "stage", "objective")

StageFunction = Callable[[Any], Any]
Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class CompiledStage:
    program: StageProgram
    sense: int  # 1 if it minimises, -1 if it maximises, and 0 if its objective is zero
    random_values: list[RandomValue]
    at_nodes: Tensor  # (n, random values), joined to the lattice's graph
    initial: Tensor  # all states, end to end
    states: Shapes
    shown: Shapes  # each state's `after`, and then the named variables
    readout: sparse.csr_array  # from x to those, end to end
    unused: Array  # per state, whether the stage says nothing of its `after`
    signature: Signature


def side_by_side(parts: list[Tensor], count: int) -> Tensor:
    """The random values (count, ...) in the order of a program's, in which CVXPY lays a matrix out by columns."""
    flat = [(part.mT if part.ndim == 3 else part).reshape(count, -1) for part in parts]
    return torch.cat([torch.zeros(count, 0, dtype=torch.float64, device="cpu"), *flat], 1)


def column_names(shapes: Shapes) -> list[str]:
    """A name for each entry, such as `level`, `held[0]` and `flow[1,2]`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def compile_stages(lattice: Lattice, function: StageFunction) -> Iterator[CompiledStage]:
    if not callable(function):
        raise InputError(f"stage must be a function that takes s and returns a CVXPY problem; got {function!r:.60}.")
    first = None
    for t, nodes in enumerate(lattice.nodes):
        stage = Stage(t, t == lattice.steps, nodes, lattice.names, first)
        try:
            problem = function(stage)
        except Exception as error:
            error.add_note(f"Raised by the stage function, at stage {t}.")
            raise
        first = first or stage
        if not isinstance(problem, cp.Problem):
            raise InputError(f"At stage {t} the stage function returned {problem!r:.60}. Return a cvxpy.Problem.")
        if missing := [name for name in first.states if name not in stage.states]:
            raise InputError(f"Stage {t} lacks the state {missing[0]!r}. Declare the same states at every stage.")
        stage.states = {name: stage.states[name] for name in first.states}
        yield _compile(problem, stage, len(nodes))


def _compile(written: cp.Problem, stage: Stage, nodes: int) -> CompiledStage:
    problem = cp.Problem(written.objective, written.constraints + stage.constraints)

    # 1. Refuse what is no linear program. A random value whose sign keeps the stage convex is told that sign.
    _require_within_size(problem, stage.t)
    diagnosis.require_continuous_and_finite(problem, stage)
    declared = list(stage.states.values())
    states = [item.state.before for item in declared] + [item.state.after for item in declared]
    named = _named_variables(problem, stage, states)
    convex, parameters, signs = diagnosis.with_needed_signs(problem, stage)

    # 2. Have CVXPY reduce it to matrices. A spare variable, which nothing mentions, gives the cost-to-go a column.
    form = canonical_form(convex, parameters, [*states, cp.Variable(), *named.values()], stage.t)

    # 3. Put `before`, `after` and the cost-to-go first, and turn the rows on a single variable into bounds.
    lower = np.concatenate([np.empty(0), *(item.lower for item in declared)])
    upper = np.concatenate([np.empty(0), *(item.upper for item in declared)])
    form = leading_columns(form, 2 * len(lower) + 1)
    program = stage_program(form, lower, upper, stage.t)

    # 4. Keep what a policy needs to show its decisions, and to know the stage again.
    shown_entries = np.r_[program.states : program.cost_to_go, program.cost_to_go + 1 : form.readout.shape[0]]
    shapes = {name: item.state.after.shape for name, item in stage.states.items()}
    used = {variable.id for variable in written.variables()}
    return CompiledStage(
        program=program,
        sense=0 if not form.objective.count_nonzero() else -1 if isinstance(problem.objective, cp.Maximize) else 1,
        random_values=[replace(value, sign=sign) for value, sign in zip(stage.random_values, signs, strict=True)],
        at_nodes=side_by_side(stage.at_nodes, nodes),
        initial=side_by_side([item.initial[None] for item in declared], 1)[0],
        states=shapes,
        shown=shapes | {name: variable.shape for name, variable in named.items()},
        readout=form.readout[shown_entries],
        unused=np.array([item.state.after.id not in used for item in declared for _ in item.lower], bool),
        signature=signature(problem, stage, states),
    )


def _require_within_size(problem: cp.Problem, t: int) -> None:
    size = sum(variable.size for variable in problem.variables()) + sum(row.size for row in problem.constraints)
    if size > MAX_SIZE:
        raise InputError(
            f"Stage {t} has {size:,} variables and constraints, which passes the limit of {MAX_SIZE:,}. "
            "Aggregate the system, or take shorter stages."
        )


def _named_variables(problem: cp.Problem, stage: Stage, states: list[cp.Variable]) -> dict[str, cp.Variable]:
    ours = {variable.id for variable in states}
    named = [item for item in problem.variables() if item.id not in ours and item.name() != f"var{item.id}"]
    for name, count in Counter([*TABLE_COLUMNS, *stage.states, *(item.name() for item in named)]).items():
        if name.endswith((".before", ".after")) and name.rpartition(".")[0] in stage.states:
            raise InputError(f"Stage {stage.t} uses {name} of another stage. Call s.state anew in each stage.")
        if count > 1:
            raise InputError(
                f"Stage {stage.t} uses the name {name!r} twice. Each state and named variable is a column of "
                f"simulate's table, beside {', '.join(TABLE_COLUMNS)}: rename it."
            )
    return {variable.name(): variable for variable in named}
