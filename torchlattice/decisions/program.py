"""One stage as a linear program whose data are affine in the stage's random values.

    minimise    cost . x + constant + discount * cost_to_go
    subject to  A x + slack = rhs,  lower <= x <= upper,  and slack = 0 in an equality, else slack >= 0

With d states, the first d columns of x are the state `before`, the next d the state `after`, and column 2d is the
cost-to-go, which the cuts hold up. A stage that maximises has its objective negated, so all of SDDP minimises.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class StageProgram:
    """Its data stand in one vector: the entries of A, then `rhs`, `cost` and `constant`."""

    states: int
    rows: Array  # of each entry of A
    columns: Array
    equality: Array  # per row
    lower: Array  # per column
    upper: Array
    fixed: Array  # the data when all random values are zero
    varying: Array  # the places in the data that the random values change
    response: sparse.csr_array  # (varying, random values): by how much

    @property
    def cost_to_go(self) -> int:
        """Its column."""
        return 2 * self.states

    @property
    def after_bounds(self) -> tuple[Array, Array]:
        return self.lower[self.states : self.cost_to_go], self.upper[self.states : self.cost_to_go]

    @cached_property
    def sections(self) -> Array:
        """Where `rhs`, `cost` and `constant` begin in the data."""
        return np.cumsum([len(self.rows), len(self.equality), len(self.lower)])

    @cached_property
    def has_random_coefficients(self) -> bool:
        return bool((self.varying < self.sections[0]).any())

    @property
    def has_random_constraints(self) -> bool:
        return bool((self.varying < self.sections[1]).any())

    def random_data(self, values: Array) -> Array:
        """The data at the varying places, (N, varying), for N rows of random values."""
        return self.fixed[self.varying] + (self.response @ values.T).T

    def data(self, random_data: Array) -> list[Array]:
        """The entries, rhs, cost and constant, with one row of `random_data` in place."""
        data = self.fixed.copy()
        data[self.varying] = random_data
        return np.split(data, self.sections)

    def sensitivity(self, x: Array, duals: Array, weight: Array) -> Array:
        """The derivative (N, random values) of N optimal values, each times its `weight`, as its `duals` are."""
        of_entries, of_rhs, of_cost, of_constant = np.split(self.varying, np.searchsorted(self.varying, self.sections))
        slopes = [
            -duals[:, self.rows[of_entries]] * x[:, self.columns[of_entries]],
            duals[:, of_rhs - self.sections[0]],
            weight[:, None] * x[:, of_cost - self.sections[1]],
            weight[:, None] * np.ones(len(of_constant)),
        ]
        return (self.response.T @ np.hstack(slopes).T).T
