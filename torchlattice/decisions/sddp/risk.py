"""Risk measures. Each is a worst-case expectation: the mean under probabilities that are moved towards bad outcomes."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlattice.errors import InputError


@dataclass(frozen=True)
class CVaR:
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


EXPECTATION = CVaR(1.0, 0.0)


def per_step(risk: Any, steps: int) -> list[CVaR]:
    risks = list(risk) if isinstance(risk, Sequence) else [risk] * steps
    if len(risks) != steps or not all(item is None or isinstance(item, CVaR) for item in risks):
        raise InputError(
            f"risk must be None, a CVaR, or a list with one of these for each of the {steps} steps; got {risk!r:.80}."
        )
    return [EXPECTATION if item is None or item.share == 1 or item.weight == 0 else item for item in risks]


def adjusted(risk: CVaR, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The probabilities under which the mean of `costs` is their risk. Outcomes run along the last axis."""
    if risk == EXPECTATION:
        return probabilities
    order = np.argsort(-costs, axis=-1, kind="stable")
    ranked = np.take_along_axis(probabilities, order, -1)
    in_tail = np.clip(risk.share - (ranked.cumsum(-1) - ranked), 0, ranked)
    tail = np.take_along_axis(in_tail, np.argsort(order, axis=-1), -1)
    return (1 - risk.weight) * probabilities + risk.weight / risk.share * tail


def measure(risk: CVaR, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The risk of `costs`, whose entries count only where their probability is positive."""
    costs = np.where(probabilities > 0, costs, 0.0)
    weights = adjusted(risk, probabilities, costs)
    return (weights * np.where(weights > 0, costs, 0.0)).sum(-1)


def slopes_in_probabilities(risk: CVaR, probabilities: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The derivative of `measure` in each probability, from CVaR = VaR + E[(cost - VaR)+] / share."""
    if risk == EXPECTATION:
        return costs
    in_tail = adjusted(CVaR(risk.share), probabilities, costs) > 0
    value_at_risk = np.where(in_tail, costs, np.inf).min(-1, keepdims=True)
    return (1 - risk.weight) * costs + risk.weight / risk.share * np.maximum(costs - value_at_risk, 0)
