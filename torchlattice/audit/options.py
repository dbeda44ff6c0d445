"""The options that `check` prices when the user names no payoff.

They are on each variable and on portfolios of the variables, at the money and on both wings. A portfolio counts each
variable in its own standard deviations about its mean, so that prices, rates and inflows can share one.
"""

from itertools import pairwise

import torch
from torch import Tensor

LIMIT = 0.03  # the relative error in a price that earns a warning
_FAR_LIMIT = 0.07  # for a far option, which is worth a quarter as much
_WING = 0.2  # a far option pays with this probability; further out, the paths tell its price too poorly
_RAREST = 0.05  # an option that pays less often than this, as a call on the worst of many may, is left out
_STRIKE_PATHS = 4000  # enough to place a strike, which need not be exact
_FLAT = 1e-6  # a variable that varies by less, against its size, is constant; so is such a spread


class Options:
    """Options whose strikes follow a sample of paths. A call gives their payoffs (N, P), in the order of `names`."""

    def __init__(self, paths: Tensor, variables: list[str]) -> None:
        paths = paths[:_STRIKE_PATHS]
        self._centre, spread = paths.mean(0), paths.std(0, correction=0)
        varies = spread > _FLAT * self._centre.abs()
        self._unit = torch.where(varies, spread, torch.inf)
        self._used = varies[1:].any(0)
        labels = [repr(name) for name, used in zip(variables, self._used.tolist(), strict=True) if used]
        self._several = len(labels) > 1
        if self._several:
            labels += ["the basket", *(f"{first} less {second}" for first, second in pairwise(labels))]
        self.names = [f"{kind} on {label}" for kind in ("put", "far put", "far call") for label in labels]
        if self._several:
            self.names += ["call on the best", "far call on the worst", "far put on the best", "put on the worst"]
        self.limits = [_FAR_LIMIT if name.startswith("far") else LIMIT for name in self.names]
        self._terms: dict[int, tuple[Tensor, Tensor]] = {}
        for t in range(1, paths.shape[1]):
            portfolios = self._portfolios(self._scores(paths[:, t], t))
            tail = max(int(_WING * len(paths)), 1)
            wings = torch.stack([portfolios.kthvalue(rank, 0).values for rank in (tail, len(paths) + 1 - tail)])
            pays = (self._payoffs(paths[:, t], t, wings) > _FLAT).double().mean(0)
            self._terms[t] = wings, pays >= _RAREST

    def __call__(self, values: Tensor, t: int) -> Tensor:
        wings, live = self._terms[t]
        return self._payoffs(values, t, wings) * live

    def _payoffs(self, values: Tensor, t: int, wings: Tensor) -> Tensor:
        scores = self._scores(values, t)
        portfolios = self._portfolios(scores)
        # At the money, a call has the put's error by parity, and its price is the noisier of the two for a price.
        gains = [-portfolios, wings[0] - portfolios, portfolios - wings[1]]
        if self._several:
            ends = torch.stack([scores.amax(1), scores.amin(1)], 1)
            gains += [ends, -ends]
        return torch.cat(gains, 1).relu_()

    def _scores(self, values: Tensor, t: int) -> Tensor:
        return ((values - self._centre[t]) / self._unit[t])[:, self._used]

    def _portfolios(self, scores: Tensor) -> Tensor:
        if not self._several:
            return scores
        return torch.cat([scores, scores.mean(1, keepdim=True), -scores.diff(dim=1)], 1)
