"""Risk measures. Each is a worst-case expectation: the mean under probabilities that are moved towards bad outcomes.

The engine asks a measure one thing, `adjust`. It hands over arrays that broadcast, with the outcomes along the last
axis, so that nodes which see the same costs share the work. `OwnRisk` spares a user's measure that, and checks it.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchlattice.errors import InputError, LatticeError

# A central difference moves a probability by the smaller of this and the next number's share of itself. Both leave
# errors of about 1e-6, from the measure's curvature and from rounding.
_STEP = 1e-6
_RELATIVE_STEP = 1e-3
_ROUNDING = 1e-6  # of a weight, or of the largest cost; leaves room for a measure that is found by a solver
_NUDGE = 1e-13  # some hundred times a float's last digit
_ROWS_TRIED = 8  # of each call, on which a user's measure is tried for convexity


class RiskMeasure(ABC):
    """The base of `CVaR`, and of a risk measure of your own for `optimize`. Subclass it and write `adjust`.

    The measure must be convex, so that it is the largest, over some set of weights, of the weighted mean of the costs
    plus an offset that depends on the weights alone. The offset is 0 for a coherent measure, such as CVaR. The measure
    is nested: each step applies it to its own outcomes, whose costs include all later steps.

    Nothing else is needed for derivatives, checkpoints or pickling. A saved policy holds no code, so give the measure
    to `load_policy` again if you want derivatives.

    Example:
        >>> import numpy as np
        >>> import torchlattice as tl
        >>> class Worst(tl.RiskMeasure):
        ...     def adjust(self, probabilities, costs):
        ...         return np.eye(costs.shape[1])[costs.argmax(1)], 0.0
        >>> Worst().adjust(np.array([[0.9, 0.1]]), np.array([[3.0, 7.0]]))
        (array([[0., 1.]]), 0.0)
    """

    @abstractmethod
    def adjust(self, probabilities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the weights and the offset for which `(weights * costs).sum(1) + offset` is the risk of each row.

        Args:
            probabilities: A NumPy array of shape (N, m). Each row holds the probabilities of m outcomes, and sums to 1.
            costs: The outcomes' costs, shape (N, m), in the objective's units. A gain is a negative cost, so higher is
                always worse. An outcome of probability 0 has the lowest cost of its row.

        Returns:
            The weights, shape (N, m), and the offset, which is one number or has shape (N,). The weights are the
            derivative of the risk in the costs. They are at least 0, sum to 1 in each row, and are 0 where the
            probability is.
        """

    def _slopes(self, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The risk's derivative (N, m) in each probability, up to a constant in each row, by central differences."""
        level = risk_of(self, probabilities, costs)[:, None]
        centred = costs - level  # a constant passes through the risk, and would only take digits from the differences
        slopes = np.zeros_like(costs)
        for outcome in np.flatnonzero(probabilities.any(0)):
            rows = np.flatnonzero(probabilities[:, outcome])
            start = probabilities[rows]
            step = np.minimum(_STEP, _RELATIVE_STEP * start[:, outcome])
            move = step[:, None] * ((np.arange(start.shape[1]) == outcome) - start)
            rise = risk_of(self, start + move, centred[rows]) - risk_of(self, start - move, centred[rows])
            slopes[rows, outcome] = rise / (2 * step)
        return level + slopes


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean, for which a user writes None."""

    def adjust(self, probabilities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, float]:
        return probabilities, 0.0

    def _slopes(self, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
        return costs


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """A risk measure for `optimize`, which gives more weight to the worst outcomes (conditional value at risk).

    It is `1 - weight` times the mean, plus `weight` times the mean of the worst `share` of outcomes. The worst are the
    highest costs, or the lowest gains. The measure is nested: each step applies it to its own outcomes, whose values
    include all later steps. So it compounds, and over many steps a small weight is already very careful. The arguments
    are kept as read-only attributes of the same names.

    Args:
        share: The probability of the outcomes that count as the worst, above 0 and at most 1. 0.05 is the worst 5%, and
            1 gives the mean.
        weight: The weight of those outcomes' mean, from 0 to 1. 0 gives the mean, and 1 looks at the worst alone.

    Raises:
        InputError: If `share` or `weight` is not a number in its range.
    """

    share: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.share, numbers.Real) and 0 < self.share <= 1):
            raise InputError(f"CVaR's share must be above 0 and at most 1, as 0.05 is for 5%; got {self.share!r}.")
        if not (isinstance(self.weight, numbers.Real) and 0 <= self.weight <= 1):
            raise InputError(f"CVaR's weight must be between 0 and 1; got {self.weight!r}.")

    def adjust(self, probabilities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, float]:
        return (1 - self.weight) * probabilities + self.weight / self.share * self._tail(probabilities, costs), 0.0

    def _slopes(self, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """From CVaR = VaR + E[(cost - VaR)+] / share."""
        value_at_risk = np.where(self._tail(probabilities, costs) > 0, costs, np.inf).min(-1, keepdims=True)
        return (1 - self.weight) * costs + self.weight / self.share * np.maximum(costs - value_at_risk, 0)

    def _tail(self, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """How much of each outcome's probability lies within the worst share."""
        order = np.argsort(-costs, axis=-1, kind="stable")
        ranked = np.take_along_axis(probabilities, order, -1)
        in_tail = np.clip(self.share - (ranked.cumsum(-1) - ranked), 0, ranked)
        return np.take_along_axis(in_tail, np.argsort(order, axis=-1), -1)


# The measures that a policy's file can name. Each is a dataclass of numbers.
SHIPPED: dict[str, Any] = {"Expectation": Expectation, "CVaR": CVaR}


@dataclass(frozen=True)
class OwnRisk(RiskMeasure):
    """A user's measure. It is handed plain rows, and its answers are checked, since a wrong one makes a wrong bound."""

    name: str
    measure: RiskMeasure | None  # None in a policy that was loaded without it

    def adjust(self, probabilities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = np.broadcast_shapes(probabilities.shape, costs.shape)
        probabilities, costs = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in (probabilities, costs))
        if not len(costs):
            return np.zeros(shape), np.zeros(shape[:-1])
        weights, offset = self._answer(probabilities, costs)
        tried = slice(None, None, 1 + len(costs) // _ROWS_TRIED)
        self._require_convex(probabilities[tried], costs[tried], weights[tried], offset[tried])
        return weights.reshape(shape), offset.reshape(shape[:-1])

    def _answer(self, probabilities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.measure is None:
            raise InputError(
                f"This policy's risk measure, {self.name}, is your own, and its file holds no code. Pass the measure "
                "to load_policy as risk=."
            )
        try:
            answer = self.measure.adjust(probabilities.copy(), _lowest_where(probabilities == 0, costs))
        except LatticeError:
            raise
        except Exception as error:
            raise InputError(f"{self.name}.adjust raised {type(error).__name__}: {error}") from error
        try:
            weights, offset = (np.asarray(part, dtype=float) for part in answer)
            is_shaped = isinstance(answer, tuple | list) and weights.shape == costs.shape
            offset = np.broadcast_to(offset, len(costs))
        except (TypeError, ValueError, RuntimeError):
            is_shaped = False
        if not is_shaped:
            self._refuse(f"must return weights of shape {costs.shape}, and one offset or {len(costs)}, as a pair")
        if not (np.isfinite(weights).all() and np.isfinite(offset).all()):
            self._refuse("returned a number that is not finite. Take each row's highest cost out of any exponential")
        if (weights < -_ROUNDING).any() or (np.abs(weights.sum(1) - 1) > _ROUNDING).any():
            self._refuse("returned weights that are negative or do not sum to 1. Treat each row by itself, on axis 1")
        if (weights[probabilities == 0] > _ROUNDING).any():
            self._refuse("gave weight to an outcome of probability 0. Such an outcome is never solved, so leave it out")
        weights = np.where(probabilities > 0, weights.clip(min=0), 0.0)
        return weights / weights.sum(1, keepdims=True), offset

    def _require_convex(self, probabilities: np.ndarray, costs: np.ndarray, *answer: np.ndarray) -> None:
        """The answer for some costs is a plane under the risk of all others. That is tried on two sets of others."""
        # The offset has rounding of its own, which does not vanish with the costs. Nudged probabilities show its size.
        own_rounding = np.abs(self._answer(probabilities * (1 + _NUDGE), costs)[1] - answer[1])
        allowed = _ROUNDING * np.abs(costs).max(1) + own_rounding
        for others in (costs / 2, costs[:, ::-1]):
            rival = self._answer(probabilities, others)
            for at, best, plane in ((costs, answer, rival), (others, rival, answer)):
                if (((plane[0] - best[0]) * at).sum(1) + plane[1] - best[1] > allowed).any():
                    self._refuse(
                        "gives weights and an offset that overstate the risk of other costs. Either the measure is "
                        "not convex, as value at risk is not, or its offset is wrong"
                    )

    def _refuse(self, fault: str) -> None:
        raise InputError(f"{self.name}.adjust {fault}. See help(tl.RiskMeasure).")


def per_step(risk: Any, steps: int) -> list[RiskMeasure]:
    """The measure of each step, from what a user gives."""
    risks = list(risk) if isinstance(risk, Sequence) else [risk] * steps
    if len(risks) != steps or not all(item is None or isinstance(item, RiskMeasure) for item in risks):
        raise InputError(
            f"risk must be None, a CVaR or another RiskMeasure, or a list with one of these for each of the {steps} "
            f"steps; got {risk!r:.80}."
        )
    return [_for_engine(item) for item in risks]


def _for_engine(risk: RiskMeasure | None) -> RiskMeasure:
    if risk is None or isinstance(risk, OwnRisk):
        return risk or Expectation()
    kind = next((kind for kind in SHIPPED.values() if type(risk).adjust is kind.adjust), None)
    if kind is None:
        return OwnRisk(type(risk).__name__, risk)
    plain = kind(*(float(getattr(risk, field.name)) for field in fields(kind)))
    return Expectation() if kind is CVaR and (plain.share == 1 or plain.weight == 0) else plain


def risk_of(risk: RiskMeasure, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The risk of `costs`, which may be infinite, and count only where their probability is positive."""
    costs = np.where(probabilities > 0, costs, 0.0)
    is_infinite = np.isinf(costs)
    weights, offset = risk.adjust(probabilities, _lowest_where(is_infinite, costs) if is_infinite.any() else costs)
    means = (weights * np.where((weights > 0) & (costs < np.inf), costs, 0.0)).sum(-1)
    return np.where((costs == np.inf).any(-1), np.inf, means + offset)


def slopes_in_probabilities(risk: RiskMeasure, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return risk._slopes(probabilities, costs) * (probabilities > 0)


def _lowest_where(left_out: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The costs, with those that are `left_out` just below the others of their row."""
    least = np.where(left_out, np.inf, costs).min(-1, keepdims=True)
    return np.where(left_out, np.nextafter(np.where(least < np.inf, least, 0.0), -np.inf), costs)
