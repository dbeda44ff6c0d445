"""Having CVXPY reduce a stage to matrices. No other file uses CVXPY's private names.

CVXPY replaces `cp.abs` and its like by more variables and rows, and puts all variables end to end in one vector x:

    minimise c . x + constant,  where the first rows of A x + b are zero, and the others at least zero.

Under its DPP rules each of those numbers is affine in the parameters, so no node is ever compiled by itself.
`get_problem_data` hands those maps over in `data["param_prob"]`, as two sparse matrices. Each has a column for every
entry of a parameter, which `param_id_to_col` locates, and a last one for the fixed part:

    q    has a row for each entry of [c, constant]
    A    has a row for each place in [A, b], column by column: entry (i, j) is in row j * height + i
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from scipy import sparse

from torchlattice.decisions.modelling import diagnosis
from torchlattice.decisions.program import Array
from torchlattice.errors import InputError


@dataclass(frozen=True, eq=False)
class CanonicalForm:
    """A number is held as a row: its slope in each entry of the random values, and then its fixed part."""

    rows: Array  # of each entry of A
    columns: Array
    entries: sparse.csr_array
    b: sparse.csr_array
    objective: sparse.csr_array  # c, and then the constant
    equality: Array  # per row of A
    readout: sparse.csr_array  # plain numbers: the wanted variables' entries, end to end, are readout @ x


def canonical_form(
    problem: cp.Problem, parameters: list[cp.Parameter], wanted: list[cp.Variable], t: int
) -> CanonicalForm:
    """`parameters` are those of the random values, and `wanted` the variables that must be found again in x."""
    # CVXPY replaces a variable that has bounds or a sign by a new one, so its `var_id_to_col` may lack the user's. So a
    # marker constraint, which is never imposed, sets the wanted entries equal to a tag. The tag's column shows which
    # rows are the markers, and those rows show where the entries are.
    tag = cp.Parameter(value=1.0)
    marked = cp.hstack([cp.vec(variable, order="C") for variable in wanted])
    maps, equality = _problem_data(problem, marked == tag, t)
    substitution = _substitution(maps, parameters)
    height, width = len(equality), maps.q.shape[0] - 1
    rows, columns, terms = _terms(maps.A, substitution, height)

    tensor = sparse.coo_array(maps.A)
    first = (tensor.row[tensor.col == maps.param_id_to_col[tag.id]] % height).min()
    is_marker = (np.arange(height) >= first) & (np.arange(height) < first + marked.size)
    in_b = columns == width
    placing = sparse.csr_array((np.ones(in_b.sum()), (rows[in_b], np.arange(in_b.sum()))), (height, in_b.sum()))
    b = placing @ terms[in_b]

    marks, own = ~in_b & is_marker[rows], ~in_b & ~is_marker[rows]
    factors = -fixed_part(terms[marks]) / fixed_part(b)[rows[marks]]
    return CanonicalForm(
        rows=(np.cumsum(~is_marker) - 1)[rows[own]],
        columns=columns[own],
        entries=terms[own],
        b=b[~is_marker],
        objective=sparse.csr_array(maps.q) @ substitution,
        equality=equality[~is_marker],
        readout=sparse.csr_array((factors, (rows[marks] - first, columns[marks])), (marked.size, width)),
    )


def fixed_part(numbers: sparse.csr_array) -> Array:
    return numbers[:, [-1]].toarray()[:, 0]


def is_random(numbers: sparse.csr_array) -> Array:
    return np.diff(numbers[:, :-1].indptr) > 0


def hidden_parts(node: Any) -> list[Any]:
    """What an expression depends on beyond its `args`: the set of a support function."""
    return [node._parent.x, *node._parent.constraints] if isinstance(node, SuppFuncAtom) else []


def _problem_data(problem: cp.Problem, marker: cp.Constraint, t: int) -> tuple[Any, Array]:
    """CVXPY's maps, and which rows are equalities. Clarabel is named since it takes any cone, and is never run."""
    marked = cp.Problem(problem.objective, [marker, *problem.constraints])
    try:
        data, _, _ = marked.get_problem_data(cp.CLARABEL, enforce_dpp=True, solver_opts={"use_quad_obj": False})
    except (ValueError, cp.error.DPPError, cp.SolverError) as error:
        raise InputError(f"CVXPY cannot compile stage {t}: {str(error).splitlines()[0]}") from error
    maps, cones, height = data["param_prob"], data["dims"], data["A"].shape[0]
    if maps.is_mixed_integer():
        raise diagnosis.not_continuous(t)
    if height != cones.zero + cones.nonneg:
        raise diagnosis.not_linear(problem, t)
    return maps, np.arange(height) < cones.zero


def _substitution(maps: Any, parameters: list[cp.Parameter]) -> sparse.csr_array:
    """The matrix that gives CVXPY's parameter vector from [our random values, 1]. Other parameters are fixed."""
    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    matrix = sparse.lil_array((maps.total_param_size + 1, starts[-1] + 1))
    matrix[-1, -1] = 1
    ours = {parameter.id: start for parameter, start in zip(parameters, starts, strict=False)}
    for parameter in maps.parameters:
        rows = maps.param_id_to_col[parameter.id] + np.arange(parameter.size)
        if parameter.id in ours:
            matrix[rows, ours[parameter.id] + np.arange(parameter.size)] = 1
        else:
            matrix[rows, np.full(parameter.size, starts[-1])] = np.ravel(parameter.value, order="F")
    return matrix.tocsr()


def _terms(by_place: Any, substitution: sparse.csr_array, height: int) -> tuple[Array, Array, sparse.csr_array]:
    """The rows, the columns and the numbers of the places in [A, b] that are not always zero."""
    tensor = sparse.coo_array(by_place)
    places, index = np.unique(tensor.row, return_inverse=True)  # a row for every place would not fit in memory
    terms = sparse.csr_array((tensor.data, (index, tensor.col)), (len(places), tensor.shape[1])) @ substitution
    terms.eliminate_zeros()
    present = np.diff(terms.indptr) > 0
    columns, rows = np.divmod(places[present], height)
    return rows, columns, terms[present]
