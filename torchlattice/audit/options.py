"""The options that `check` prices when the user names no payoff.

They are on each variable and on portfolios of the variables, at the money and on both wings. A portfolio counts each
variable in its own standard deviations about its mean, so that prices, rates and inflows can share one.
"""

from itertools import pairwise

import torch
from torch import Tensor

from torchlattice.lattice.groups import alike, at_ranks

LIMIT = 0.03  # the relative error in a price that earns a warning
_FAR_LIMIT = 0.07  # for a far option, which is worth a quarter as much
_WING = 0.2  # a far option pays with this probability; further out, the paths tell its price too poorly
_RAREST = 0.05  # an option that pays less often than this, as a call on the worst of many may, is left out
_STRIKE_PATHS = 4000  # enough to place a strike, which need not be exact
_FLAT = 1e-6  # a variable that varies by less, against its size, is constant; so is such a spread


class DefaultOptions:
    """Options whose strikes follow a sample of paths."""

    def __init__(self, paths: Tensor, variables: list[str]) -> None:
        stages = paths[:_STRIKE_PATHS].permute(1, 2, 0).contiguous()  # (steps + 1, d, N)
        self._centre, spread = stages.mean(2, keepdim=True), stages.std(2, correction=0, keepdim=True)
        varies = spread > _FLAT * self._centre.abs()
        self._unit = torch.where(varies, spread, torch.inf)
        self._used = varies[1:, :, 0].any(0).nonzero()[:, 0]
        labels = [repr(variables[variable]) for variable in self._used.tolist()]
        self._several = len(labels) > 1
        if self._several:
            labels += ["the basket", *(f"{first} less {second}" for first, second in pairwise(labels))]
        self.names = [f"{kind} on {label}" for kind in ("put", "far put", "far call") for label in labels]
        if self._several:
            self.names += ["call on the best", "far call on the worst", "far put on the best", "put on the worst"]
        self.limits = [_FAR_LIMIT if name.startswith("far") else LIMIT for name in self.names]
        wings, live = [], []
        tail = max(int(_WING * stages.shape[2]), 1)
        for group in alike([stages[0].numel()] * len(stages), int):
            scores = self._scores(stages[group], group)
            wings.append(at_ranks(self._portfolios(scores), [tail - 1, -tail]))
            live.append((self._payoffs(scores, wings[-1]) > _FLAT).double().mean(2, keepdim=True) >= _RAREST)
        self._wings, self._live = torch.cat(wings), torch.cat(live)

    def __call__(self, values: Tensor, stages: list[int]) -> Tensor:
        """From the values (S, N, d) at S stages, the payoffs (S, P, N) in the order of `names`."""
        return self._payoffs(self._scores(values.mT, stages), self._wings[stages]).mul_(self._live[stages])

    def _payoffs(self, scores: Tensor, wings: Tensor) -> Tensor:
        portfolios = self._portfolios(scores)
        # At the money, a call has the put's error by parity, and its price is the noisier of the two for a price.
        gains = [-portfolios, wings[..., :1] - portfolios, portfolios - wings[..., 1:]]
        if self._several:
            ends = torch.stack([scores.amax(1), scores.amin(1)], 1)
            gains += [ends, -ends]
        return torch.cat(gains, 1).relu_()

    def _scores(self, values: Tensor, stages: list[int]) -> Tensor:
        return ((values.contiguous() - self._centre[stages]) / self._unit[stages]).index_select(1, self._used)

    def _portfolios(self, scores: Tensor) -> Tensor:
        if not self._several:
            return scores
        return torch.cat([scores, scores.mean(1, keepdim=True), -scores.diff(dim=1)], 1)
