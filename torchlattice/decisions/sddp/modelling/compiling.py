"""Calling the stage function once for each stage, and having CVXPY reduce each problem to a `Program`.

Under CVXPY's DPP rules a program's data are affine in its parameters, and CVXPY gives that map as a sparse matrix. So
no node and no path is ever compiled by itself.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchlattice.decisions.sddp.modelling import diagnosis
from torchlattice.decisions.sddp.modelling.signature import signature
from torchlattice.decisions.sddp.modelling.stage import RandomValue, Stage
from torchlattice.decisions.sddp.program import Array, Program
from torchlattice.errors import InfeasibleError, InputError
from torchlattice.lattice.lattice import Lattice

MAX_SIZE = 100_000  # variables and constraints of one stage
_SAME_BOUND = 1e-12  # relative; bounds that cross by less are equal but for rounding
_NO_BOUND = 1e20  # as in HiGHS, a bound of this size or more stands for none
TABLE_COLUMNS = ("path", "stage", "objective")

StageFunction = Callable[[Any], Any]
Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class CompiledStage:
    program: Program
    sense: int  # 1 if it minimises, -1 if it maximises, and 0 if its objective is zero
    random_values: list[RandomValue]
    at_nodes: Tensor  # (n, random values), joined to the lattice's graph
    initial: Tensor  # all states, end to end
    states: Shapes
    shown: Shapes  # each state's `after`, and then the named variables
    readout: sparse.csr_array  # from x to those, end to end
    unused: Array  # per state, whether the stage says nothing of its `after`
    signature: Array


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
        yield _compile(cp.Problem(problem.objective, problem.constraints + stage.constraints), stage, len(nodes))


def _compile(problem: cp.Problem, stage: Stage, nodes: int) -> CompiledStage:
    size = sum(variable.size for variable in problem.variables()) + sum(limit.size for limit in problem.constraints)
    if size > MAX_SIZE:
        raise InputError(
            f"Stage {stage.t} has {size:,} variables and constraints, which passes the limit of {MAX_SIZE:,}. "
            "Aggregate the system, or take shorter stages."
        )
    diagnosis.require_continuous_and_finite(problem, stage)
    declared = list(stage.states.values())
    states = [item.state.before for item in declared] + [item.state.after for item in declared]
    named = _named_variables(problem, stage, states)
    convex, parameters, signs = diagnosis.with_needed_signs(problem, stage)
    reduced = _Reduced(convex, parameters, [*states, *named.values()], stage.t)
    lower = np.concatenate([np.empty(0), *(item.lower for item in declared)])
    upper = np.concatenate([np.empty(0), *(item.upper for item in declared)])
    program, readout = reduced.program(lower, upper)
    shapes = {name: item.state.after.shape for name, item in stage.states.items()}
    used = {variable.id for variable in problem.variables()}
    return CompiledStage(
        program=program,
        sense=0 if not reduced.objective.count_nonzero() else -1 if isinstance(problem.objective, cp.Maximize) else 1,
        random_values=[replace(value, sign=sign) for value, sign in zip(stage.random_values, signs, strict=True)],
        at_nodes=side_by_side(stage.at_nodes, nodes),
        initial=side_by_side([item.initial[None] for item in declared], 1)[0],
        states=shapes,
        shown=shapes | {name: variable.shape for name, variable in named.items()},
        readout=readout[len(lower) :],
        unused=np.array([item.state.after.id not in used for item in declared for _ in item.lower], bool),
        signature=signature(problem, stage, states),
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


class _Reduced:
    """CVXPY's form of a stage: minimise c x + constant, where each row of A x + b is zero or at least zero.

    `objective` holds [c, constant] and `terms` the nonzeros of [A, b], each with a column for every entry of a random
    value and a last one for the fixed part.
    """

    def __init__(self, problem: cp.Problem, parameters: list[cp.Parameter], wanted: list[cp.Variable], t: int) -> None:
        # CVXPY replaces variables as it sees fit. A constraint that is never imposed shows where the wanted ones went,
        # and its parameter shows where the constraint went.
        tag = cp.Parameter(value=1.0)
        marked = cp.hstack([cp.vec(variable, order="C") for variable in [*wanted, cp.Variable()]])
        marked_problem = cp.Problem(problem.objective, [marked == tag, *problem.constraints])
        try:
            options = {"use_quad_obj": False}
            data, _, _ = marked_problem.get_problem_data(cp.CLARABEL, enforce_dpp=True, solver_opts=options)
        except ValueError as error:
            raise InputError(f"CVXPY cannot compile stage {t}: {str(error).splitlines()[0]}") from error
        compiled, cones = data["param_prob"], data["dims"]
        height = data["A"].shape[0]
        if height != cones.zero + cones.nonneg:
            raise diagnosis.not_linear(problem, t)
        substitution = _substitution(compiled, parameters)
        self.t, self.markers, self.equalities, self.height = t, marked.size, cones.zero, height
        self.objective = sparse.csr_array(compiled.q) @ substitution
        tensor = sparse.coo_array(compiled.A)
        places, index = np.unique(tensor.row, return_inverse=True)
        terms = sparse.csr_array((tensor.data, (index, tensor.col)), (len(places), tensor.shape[1])) @ substitution
        terms.eliminate_zeros()
        present = np.diff(terms.indptr) > 0
        self.terms = terms[present]
        self.columns, rows = np.divmod(places[present], height)
        first = (tensor.row[tensor.col == compiled.param_id_to_col[tag.id]] % height).min()
        end = first + self.markers
        self.rows = np.where(rows < end, (rows - first) % end, rows)  # the markers go first

    def program(self, state_lower: Array, state_upper: Array) -> tuple[Program, sparse.csr_array]:
        """The program, with each constraint on a single variable made a bound; and the wanted variables' readout."""
        width, states = self.objective.shape[0] - 1, len(state_lower)
        fixed = self.terms[:, [-1]].toarray()[:, 0]
        is_random = np.diff(self.terms[:, :-1].indptr) > 0
        in_matrix = self.columns < width
        offsets = np.zeros(self.height)
        offsets[self.rows[~in_matrix]] = fixed[~in_matrix]

        marks = in_matrix & (self.rows < self.markers)
        order = self.columns[marks][np.argsort(self.rows[marks], kind="stable")]
        first = [*order[: 2 * states], order[-1]]  # the last marked variable is a spare, which becomes the future
        order = np.concatenate([first, np.setdiff1d(np.arange(width), first)])
        columns = np.append(np.argsort(order), width)[self.columns]
        readout = sparse.csr_array(
            (-fixed[marks] / offsets[self.rows[marks]], (self.rows[marks], columns[marks])), (self.markers, width)
        )

        equality = np.arange(self.height) < self.equalities
        kept = (np.arange(self.height) >= self.markers) & (equality | (offsets < _NO_BOUND))
        alone = np.bincount(self.rows[in_matrix], minlength=self.height) == 1
        alone[self.rows[is_random | (columns < states)]] = False
        if not np.isfinite(np.concatenate([self.terms[kept[self.rows]].data, self.objective.data])).all():
            raise diagnosis.not_finite(self.t)

        lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
        lower[states : 2 * states], upper[states : 2 * states] = state_lower, state_upper
        bounds = in_matrix & (kept & alone)[self.rows]
        limits, both = -offsets[self.rows[bounds]] / fixed[bounds], equality[self.rows[bounds]]
        np.maximum.at(lower, columns[bounds], np.where(both | (fixed[bounds] > 0), limits, -np.inf))
        np.minimum.at(upper, columns[bounds], np.where(both | (fixed[bounds] < 0), limits, np.inf))

        lower, upper = _tidied(lower, upper, self.t)

        kept &= ~alone
        rows = (np.cumsum(kept) - 1)[self.rows]
        entries, sides = in_matrix & kept[self.rows], ~in_matrix & kept[self.rows]
        to_rows = sparse.eye_array(int(kept.sum()) + 1, format="csr")[:-1][:, rows[sides]]
        parts = [-self.terms[entries], to_rows @ self.terms[sides], self.objective[np.append(order, width)]]
        data = sparse.vstack(parts, format="csr")
        varying = np.flatnonzero(np.diff(data[:, :-1].indptr))
        program = Program(
            states=states,
            rows=rows[entries],
            columns=columns[entries],
            equality=equality[kept],
            lower=lower,
            upper=upper,
            fixed=data[:, [-1]].toarray()[:, 0],
            varying=varying,
            response=data[varying][:, :-1],
        )
        return program, readout[:-1]


def _tidied(lower: Array, upper: Array, t: int) -> tuple[Array, Array]:
    crossed = np.flatnonzero((lower > upper) & ~np.isclose(lower, upper, rtol=_SAME_BOUND, atol=0))
    if len(crossed):
        raise InfeasibleError(
            f"Stage {t} is infeasible at every node: a variable must be at least {lower[crossed[0]]:g} and at most "
            f"{upper[crossed[0]]:g}. Correct its bounds."
        )
    return np.where(lower <= -_NO_BOUND, -np.inf, np.minimum(lower, upper)), np.where(upper >= _NO_BOUND, np.inf, upper)


def _substitution(compiled: Any, parameters: list[cp.Parameter]) -> sparse.csr_array:
    """The matrix that gives CVXPY's parameter vector from [our random values, 1]."""
    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    matrix = sparse.lil_array((compiled.total_param_size + 1, starts[-1] + 1))
    matrix[-1, -1] = 1
    ours = {parameter.id: start for parameter, start in zip(parameters, starts, strict=False)}
    for parameter in compiled.parameters:
        rows = compiled.param_id_to_col[parameter.id] + np.arange(parameter.size)
        if parameter.id in ours:
            matrix[rows, ours[parameter.id] + np.arange(parameter.size)] = 1
        else:
            matrix[rows, np.full(parameter.size, starts[-1])] = np.ravel(parameter.value, order="F")
    return matrix.tocsr()
