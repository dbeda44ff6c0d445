"""A stage's signature: a few numbers by which a saved policy knows its problem again.

They are the user's own expressions, taken at a fixed arbitrary point. A digest of the compiled program would be
simpler, but it changes with CVXPY's version, and a saved policy must outlive that. Saved files hold these numbers, so
changing how they are made needs a new policy format.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchlattice.decisions.sddp.modelling.stage import Stage

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, never repeat
_INFINITE = 7.0  # stands for an absent bound
_SIGN_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg")


def probe(array: Any) -> float:
    """A weighted sum that any change of the array alters, short of a coincidence."""
    flat = np.ravel(array.toarray() if sparse.issparse(array) else array).astype(float)
    return float(_arbitrary(len(flat)) @ np.where(np.isfinite(flat), flat, _INFINITE * np.sign(flat)))


def signature(problem: cp.Problem, stage: Stage, states: list[cp.Variable]) -> np.ndarray:
    """`states` are the variables of all states, in an order that is the same at every stage."""
    random = {parameter.id for parameter in stage.parameters}
    values: dict[int, np.ndarray] = {}
    probes: list[float] = []

    def value_of(leaf: Any) -> np.ndarray:
        if leaf.id not in values:
            values[leaf.id] = _arbitrary(leaf.size, len(values) / np.pi).reshape(leaf.shape)
            if isinstance(leaf, cp.Variable):
                probes.append(sum(2**k * bool(leaf.attributes[key]) for k, key in enumerate(_SIGN_ATTRIBUTES)))
                bounds: Any = leaf.attributes["bounds"] or ()
                probes.extend([probe(evaluate(bound)) for bound in bounds if bound is not None])
        return values[leaf.id]

    def evaluate(node: Any) -> Any:
        if not hasattr(node, "args"):  # a plain bound
            return node
        if isinstance(node, cp.Variable) or (isinstance(node, cp.Parameter) and node.id in random):
            return value_of(node)
        if not node.args:
            return node.value
        arguments = [evaluate(argument) for argument in node.args]
        if not isinstance(node, cp.atoms.affine.affine_atom.AffAtom):  # a maximum hides all arguments but one
            probes.extend(map(probe, arguments))
        return node.numeric(arguments)

    for leaf in (*states, *stage.parameters):
        value_of(leaf)
    for declared in stage.states.values():
        probes += [probe(declared.initial.detach().numpy()), probe(declared.lower), probe(declared.upper)]
    probes += [probe(at_nodes.detach().numpy()) for at_nodes in stage.at_nodes]
    probes += [isinstance(problem.objective, cp.Maximize), probe(evaluate(problem.objective.expr))]
    for constraint in problem.constraints:
        probes.append(isinstance(constraint, cp.constraints.Equality | cp.constraints.Zero))
        probes.extend([probe(evaluate(side)) for side in constraint.args])
    return np.array(probes, dtype=float)


def _arbitrary(count: int, offset: float = 0.0) -> np.ndarray:
    return 0.5 + (offset + _GOLDEN * np.arange(1, count + 1)) % 1
