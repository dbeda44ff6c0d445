"""A stage's signature: a few numbers by which a saved policy knows its problem again.

They are the user's own expressions, taken at a fixed arbitrary point. A digest of the compiled program would be
simpler, but it changes with CVXPY's version, and a saved policy must outlive that. Saved files hold these numbers, so
changing how they are made needs a new policy format.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchlattice.decisions.modelling.canonical import hidden_parts
from torchlattice.decisions.modelling.stage import Stage
from torchlattice.decisions.program import Array

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, never repeat
_INFINITE = 7.0  # stands for an absent bound
_STAND_IN = 1.0  # for the value of what has none, or one that only solving would give
_SIGN_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg")


class Signature(NamedTuple):
    probes: Array
    # CVXPY 1.7 gives a variable's scalar bound the variable's shape, as `probes` does. 1.9 does not, and policy format
    # 1 took a bound as it came. So each number in such a file may be this one instead.
    with_scalar_bounds: Array


def probe(array: Any) -> float:
    """A weighted sum that any change of the array alters, short of a coincidence."""
    flat = np.ravel(array.toarray() if sparse.issparse(array) else array).astype(float)
    return float(_arbitrary(len(flat)) @ np.where(np.isfinite(flat), flat, _INFINITE * np.sign(flat)))


def signature(problem: cp.Problem, stage: Stage, states: list[cp.Variable]) -> Signature:
    """`states` are the variables of all states, in an order that is the same at every stage."""
    walk = _ProbingWalk(stage)
    for leaf in (*states, *stage.parameters):
        walk.evaluate(leaf)
    for declared in stage.states.values():
        walk.probes += [probe(declared.initial.detach().numpy()), probe(declared.lower), probe(declared.upper)]
    walk.probes += [probe(at_nodes.detach().numpy()) for at_nodes in stage.at_nodes]
    walk.evaluate(problem)
    probes = np.array(walk.probes, dtype=float)
    with_scalar_bounds = probes.copy()
    with_scalar_bounds[list(walk.scalar_bounds)] = list(walk.scalar_bounds.values())
    return Signature(probes, with_scalar_bounds)


class _ProbingWalk:
    """Evaluates expressions with each variable and random value at an arbitrary point, and keeps probes on the way."""

    def __init__(self, stage: Stage) -> None:
        self.probes: list[float] = []
        self.scalar_bounds: dict[int, float] = {}  # by place in `probes`: of a bound that is one number throughout
        self._random = {parameter.id for parameter in stage.parameters}
        self._values: dict[int, Array] = {}

    def evaluate(self, node: Any) -> Any:
        if isinstance(node, cp.Problem):
            objective = probe(self.evaluate(node.objective.expr))
            self.probes += [isinstance(node.objective, cp.Maximize), objective]
            for constraint in node.constraints:
                self.evaluate(constraint)
            return _STAND_IN
        if isinstance(node, cp.Constraint):
            self.probes.append(isinstance(node, cp.constraints.Equality | cp.constraints.Zero))
            return self._probe_each(node.args)
        if not hasattr(node, "args"):  # a plain bound
            return node
        if isinstance(node, cp.Variable) or (isinstance(node, cp.Parameter) and node.id in self._random):
            return self._point_of(node)
        if not node.args:
            return node.value
        if not hasattr(node, "numeric"):  # an indicator, a support function or a partial optimum
            return self._probe_each([*node.args, *hidden_parts(node)])
        arguments = [self.evaluate(argument) for argument in node.args]
        if not isinstance(node, cp.atoms.affine.affine_atom.AffAtom):  # a maximum hides all arguments but one
            self.probes.extend(map(probe, arguments))
        return node.numeric(arguments)

    def _probe_each(self, nodes: list[Any]) -> float:
        probes = [probe(self.evaluate(node)) for node in nodes]
        self.probes += probes
        return _STAND_IN

    def _point_of(self, leaf: Any) -> Array:
        if leaf.id not in self._values:
            self._values[leaf.id] = _arbitrary(leaf.size, len(self._values) / np.pi).reshape(leaf.shape)
            if isinstance(leaf, cp.Variable):
                self.probes.append(sum(2**k * bool(leaf.attributes[key]) for k, key in enumerate(_SIGN_ATTRIBUTES)))
                bounds: Any = leaf.attributes["bounds"] or ()
                for bound in [self.evaluate(bound) for bound in bounds if bound is not None]:
                    self._probe_bound(bound, leaf.shape)
        return self._values[leaf.id]

    def _probe_bound(self, bound: Any, shape: tuple[int, ...]) -> None:
        whole = np.broadcast_to(bound.toarray() if sparse.issparse(bound) else bound, shape)
        if whole.size and (whole == whole.flat[0]).all():
            self.scalar_bounds[len(self.probes)] = probe(whole.flat[0])
        self.probes.append(probe(whole))


def _arbitrary(count: int, offset: float = 0.0) -> np.ndarray:
    return 0.5 + (offset + _GOLDEN * np.arange(1, count + 1)) % 1
