"""One program of a batch, written out whole: as plain arrays, in a HiGHS model, or in a file."""

import os
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from torchlattice.decisions.program import Array, StageProgram
from torchlattice.decisions.solvers.interface import ProgramBatch
from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing

# HiGHS takes a coefficient up to 1e-9 for zero, and refuses one from 1e15. These are as wide as it allows.
LEAST_COEFFICIENT = 1e-12
_OPTIONS: dict[str, Any] = {"output_flag": False, "small_matrix_value": LEAST_COEFFICIENT, "large_matrix_value": np.inf}
_LEAST_WRITTEN = 1e-8  # so that a reader with HiGHS's defaults keeps every coefficient
_MOST_WRITTEN = 1e14
_ROUNDING = 1e-15  # of a row's largest coefficient; a smaller one is no reason to scale the row


class ExplicitProgram(NamedTuple):
    """Minimise costs . x + constant, where least <= matrix x <= most."""

    matrix: sparse.csr_array  # the stage's own rows, then its optimality cuts, then its feasibility cuts
    least: Array
    most: Array
    costs: Array
    constant: float
    lower: Array  # of x
    upper: Array

    @staticmethod
    def of(program: StageProgram, batch: ProgramBatch, i: int) -> "ExplicitProgram":
        """In the user's units. A cut that the node lacks has a row with no bound, so rows keep the cuts' numbers."""
        cuts, states, owner = batch.cuts, program.states, batch.cuts.owners[batch.node[i]]
        entries, rhs, costs, (constant,) = program.data(batch.random_data[batch.source[i]])
        planes = cuts.planes[owner, :, : cuts.filled].T
        slopes = np.vstack([planes[:, 1:], cuts.normals])
        of_cuts = sparse.csr_array(np.column_stack([0 * slopes, slopes, -1.0 * (np.arange(len(slopes)) < len(planes))]))
        of_cuts.resize(len(slopes), len(costs))
        own = sparse.csr_array((entries, (program.rows, program.columns)), (len(rhs), len(costs)))
        least = np.append(np.where(program.equality, rhs, -np.inf), np.full(len(slopes), -np.inf))
        most = np.concatenate([rhs, -planes[:, 0], -cuts.offsets[owner]])

        weight = batch.weight[i] if len(batch.weight) else 1.0
        costs[program.cost_to_go] = batch.discount[batch.node[i]]
        costs *= weight
        costs[: 2 * states] += batch.prices[i] if len(batch.prices) else 0.0
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[:states], upper[:states] = batch.low[i], batch.high[i]
        if not cuts.has_cuts[owner]:
            lower[program.cost_to_go] = upper[program.cost_to_go] = 0.0
        matrix = sparse.csr_array(sparse.vstack([own, of_cuts]))
        return ExplicitProgram(matrix, least, most, costs, weight * constant, lower, upper)

    def in_highs(self, **options: Any) -> Any:
        highs, matrix = highspy.Highs(), self.matrix
        for option, value in (_OPTIONS | options).items():
            highs.setOptionValue(option, value)
        highs.addVars(len(self.costs), self.lower, self.upper)
        highs.changeColsCost(len(self.costs), np.arange(len(self.costs), dtype=np.int32), self.costs)
        highs.changeObjectiveOffset(self.constant)
        highs.addRows(
            len(self.most), self.least, self.most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        return highs

    def write(self, names: list[str], path: str | os.PathLike[str]) -> None:
        """As a .lp or a .mps file, with these names for the columns."""
        if not os.fspath(path).endswith((".lp", ".mps")):
            raise InputError(f"Cannot tell a format from the name {os.fspath(path)!r}. End it in .lp or .mps.")
        rows = np.flatnonzero(self.most < np.inf)
        factors = np.array([_factor_for_file(row) for row in np.split(self.matrix.data, self.matrix.indptr[1:-1])])[
            rows
        ]
        matrix = sparse.csr_array(self.matrix[rows].multiply(factors[:, None]))
        highs = self._replace(
            matrix=matrix, least=factors * self.least[rows], most=factors * self.most[rows]
        ).in_highs()
        for column, name in enumerate(names):
            highs.passColName(column, name)
        with replacing(path) as scratch:
            scratch.touch()  # so that an unwritable place is reported as such
            highs.writeModel(str(scratch))


def _factor_for_file(row: Array) -> float:
    """The power of ten nearest to 1 that brings a row's coefficients within what HiGHS reads back."""
    sizes = np.abs(row[row != 0])
    if not len(sizes):
        return 1.0
    least = sizes[sizes >= min(_ROUNDING * sizes.max(), 1.0)].min()  # the cost-to-go's 1 counts beside any slope
    up, down = np.ceil(np.log10(_LEAST_WRITTEN / least)), np.floor(np.log10(_MOST_WRITTEN / sizes.max()))
    return 10.0 ** max(up, min(down, 0.0))
