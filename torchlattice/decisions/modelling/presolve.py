"""From CVXPY's canonical form to a `StageProgram`: the states come first, and rows that are mere bounds are no rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from torchlattice.decisions.modelling import diagnosis
from torchlattice.decisions.modelling.canonical import CanonicalForm, fixed_part, is_random
from torchlattice.decisions.program import Array, StageProgram
from torchlattice.errors import InfeasibleError

_SAME_BOUND = 1e-12  # relative; bounds that cross by less are equal but for rounding
_NO_BOUND = 1e20  # as in HiGHS, a bound of this size or more stands for none


def leading_columns(form: CanonicalForm, count: int) -> CanonicalForm:
    """The form in which the first `count` wanted entries, each of which is one column, are the first columns."""
    width, first = form.readout.shape[1], form.readout[:count].indices
    order = np.concatenate([first, np.setdiff1d(np.arange(width), first)])
    return replace(
        form,
        columns=np.argsort(order)[form.columns],
        objective=form.objective[np.append(order, width)],
        readout=form.readout[:, order],
    )


def stage_program(form: CanonicalForm, state_lower: Array, state_upper: Array, t: int) -> StageProgram:
    """The form's columns must begin with `before`, `after` and the cost-to-go. The bounds are those of `after`."""
    states = len(state_lower)
    form = _with_rows(form, form.equality | (fixed_part(form.b) < _NO_BOUND))
    if not all(np.isfinite(numbers.data).all() for numbers in (form.entries, form.b, form.objective)):
        raise diagnosis.not_finite(t)
    is_bound = _is_bound(form, states)
    lower, upper = _bounds(_with_rows(form, is_bound))
    after = slice(states, 2 * states)
    lower[after], upper[after] = np.maximum(lower[after], state_lower), np.minimum(upper[after], state_upper)
    return _packed(_with_rows(form, ~is_bound), states, *_tidied(lower, upper, t))


def _with_rows(form: CanonicalForm, kept: Array) -> CanonicalForm:
    entries = kept[form.rows]
    rows, columns = (np.cumsum(kept) - 1)[form.rows[entries]], form.columns[entries]
    return replace(
        form, rows=rows, columns=columns, entries=form.entries[entries], b=form.b[kept], equality=form.equality[kept]
    )


def _is_bound(form: CanonicalForm, states: int) -> Array:
    """Which rows hold one variable and nothing random. A row on `before` stays, since the state sets its bounds."""
    is_bound = (np.bincount(form.rows, minlength=len(form.equality)) == 1) & ~is_random(form.b)
    is_bound[form.rows[is_random(form.entries) | (form.columns < states)]] = False
    return is_bound


def _bounds(form: CanonicalForm) -> tuple[Array, Array]:
    """Of each column, from rows that each say a x + b >= 0 or a x + b = 0."""
    width, a, is_equality = form.readout.shape[1], fixed_part(form.entries), form.equality[form.rows]
    lower, upper, at = np.full(width, -np.inf), np.full(width, np.inf), -fixed_part(form.b)[form.rows] / a
    np.maximum.at(lower, form.columns, np.where(is_equality | (a > 0), at, -np.inf))
    np.minimum.at(upper, form.columns, np.where(is_equality | (a < 0), at, np.inf))
    return lower, upper


def _tidied(lower: Array, upper: Array, t: int) -> tuple[Array, Array]:
    crossed = np.flatnonzero((lower > upper) & ~np.isclose(lower, upper, rtol=_SAME_BOUND, atol=0))
    if len(crossed):
        raise InfeasibleError(
            f"Stage {t} is infeasible at every node: a variable must be at least {lower[crossed[0]]:g} and at most "
            f"{upper[crossed[0]]:g}. Correct its bounds."
        )
    return np.where(lower <= -_NO_BOUND, -np.inf, np.minimum(lower, upper)), np.where(upper >= _NO_BOUND, np.inf, upper)


def _packed(form: CanonicalForm, states: int, lower: Array, upper: Array) -> StageProgram:
    """A x + b >= 0 is the program's -A x + slack = b."""
    data = sparse.csr_array(sparse.vstack([-form.entries, form.b, form.objective]))
    varying = np.flatnonzero(is_random(data))
    return StageProgram(
        states=states,
        rows=form.rows,
        columns=form.columns,
        equality=form.equality,
        lower=lower,
        upper=upper,
        fixed=fixed_part(data),
        varying=varying,
        response=data[varying][:, :-1],
    )
