"""Finding out whether a stage is a linear program at every node, and saying why not."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchlattice.decisions.modelling.stage import Stage
from torchlattice.errors import InputError

_QUOTED = 200  # characters of an expression in a message


def require_continuous_and_finite(problem: cp.Problem, stage: Stage) -> None:
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise InputError(
                f"Stage {stage.t} has the integer variable {variable.name()!r}, and SDDP's cuts need convex stages. "
                "Let it be continuous, between its bounds."
            )
        bounds: Any = variable.attributes["bounds"] or ()
        if any(isinstance(bound, cp.Expression) and bound.parameters() for bound in bounds):
            raise InputError(
                f"Stage {stage.t} has a parameter in the bounds of the variable {variable.name()!r}. Write that bound "
                "as a constraint."
            )
    ours = {parameter.id for parameter in stage.parameters}
    for parameter in problem.parameters():
        if parameter.id not in ours and parameter.value is None:
            raise InputError(
                f"Stage {stage.t} has the parameter {parameter.name()!r}, which has no value. Give it one, or take a "
                "random value from this stage's own s.value."
            )
    for constant in problem.constants():
        if np.isnan(constant.value.data if sparse.issparse(constant.value) else constant.value).any():
            raise not_finite(stage.t)


def not_continuous(t: int) -> InputError:
    return InputError(
        f"Stage {t} makes a choice among whole numbers, as cp.FiniteSet does, and SDDP's cuts need convex stages. Let "
        "the variable be continuous, between its least and its most."
    )


def not_finite(t: int) -> InputError:
    return InputError(
        f"Stage {t} has a number that is not finite, at every node. Look for NaN or infinity in its data; only a "
        "bound may be infinite."
    )


def with_needed_signs(problem: cp.Problem, stage: Stage) -> tuple[cp.Problem, list[cp.Parameter], list[int]]:
    """The problem, its random values' parameters, and the sign that each must keep for it to be convex.

    A price times |x| is convex only if the price is positive, so such a parameter is told its sign at the nodes.
    """
    signs = [0] * len(stage.parameters)
    if problem.is_dpp():
        return problem, stage.parameters, signs
    signs = [1 if bool((values >= 0).all()) else -1 if bool((values <= 0).all()) else 0 for values in stage.at_nodes]
    _require_dpp(_signed(problem, stage, signs)[0], stage)
    for number in range(len(signs)):
        fewer = [0 if other == number else sign for other, sign in enumerate(signs)]
        if _signed(problem, stage, fewer)[0].is_dpp():
            signs = fewer
    return *_signed(problem, stage, signs), signs


def not_linear(problem: cp.Problem, t: int) -> InputError:
    curved = next((part for part in _parts(problem) if not all(arg.is_pwl() for arg in part.args)), None)
    return InputError(
        f"Stage {t} is convex but not piecewise linear{f', in {_quoted(curved)}' if curved is not None else ''}. "
        "Replace the curve by the cp.maximum of some of its tangents, or the cp.minimum if it is concave."
    )


def _signed(problem: cp.Problem, stage: Stage, signs: list[int]) -> tuple[cp.Problem, list[cp.Parameter]]:
    parameters = [
        cp.Parameter(old.shape, name=old.name(), nonneg=sign > 0, nonpos=sign < 0)
        for old, sign in zip(stage.parameters, signs, strict=True)
    ]
    swaps = {id(old): new for old, new in zip(stage.parameters, parameters, strict=True)}
    objective, *constraints = (part.tree_copy(id_objects=swaps) for part in _parts(problem))
    return cp.Problem(objective, constraints), parameters


def _require_dpp(problem: cp.Problem, stage: Stage) -> None:
    for part in _parts(problem):
        if not part.is_dcp():
            raise InputError(
                f"Stage {stage.t} is not convex by CVXPY's rules (DCP), in {_quoted(part)}.{_mixed_signs(part, stage)} "
                "A stage minimises a convex function or maximises a concave one, and multiplies no two variables."
            )
    for part in _parts(problem):
        if not part.is_dcp(dpp=True):
            raise InputError(
                f"Stage {stage.t} is not DPP, in {_quoted(part)}: it multiplies or divides by a random value in a way "
                "that CVXPY cannot compile once. Compute that part in torch, as in "
                "s.value(lambda values, t: values[:, 0] * values[:, 1])."
            )


def _mixed_signs(part: Any, stage: Stage) -> str:
    used = {parameter.name() for parameter in part.parameters()}
    for parameter, values in zip(stage.parameters, stage.at_nodes, strict=True):
        if parameter.name() in used and bool((values < 0).any() & (values > 0).any()):
            return f" Note that {parameter.name()} is negative at node {int((values < 0).nonzero()[0, 0])}."
    return ""


def _parts(problem: cp.Problem) -> Iterator[Any]:
    yield problem.objective
    yield from problem.constraints


def _quoted(part: Any) -> str:
    text = " ".join(str(part).split())
    return f"`{text[:_QUOTED]}{'...' * (len(text) > _QUOTED)}`"
