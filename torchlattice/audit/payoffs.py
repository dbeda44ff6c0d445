"""How far a payoff's mean on the lattice is from its mean on the model's paths, and which gaps matter.

A far option needs many paths, and most lattices are plainly good or plainly poor. So further batches of paths are drawn
only while the answer is in doubt.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.decisions.terms import Payoff, per_row
from torchlattice.errors import InputError
from torchlattice.tensors.tally import Tally

_SURELY_SEEN = 4 / 3  # of a limit; paths are drawn until no larger error can have been missed
_SIGNIFICANT = 4  # standard errors, since one lattice has hundreds of prices
_MISSED = 2  # standard errors by which a measured error may fall short of the true one
_PRECISION = 0.003  # the standard error to which the user's own payoffs are measured, if the paths allow
_WORTH_JUDGING = 0.5  # of a payoff's greatest worth. Early on, a far option is worth nothing and its error is huge

_LIMIT = 0.03  # the relative error in a price that earns a warning
_FAR_LIMIT = 0.07  # for a far option, which is worth a quarter as much
_WING = 0.2  # a far option pays with this probability; further out, the paths tell its price too poorly
_RAREST = 0.05  # an option that pays less often than this, as a call on the worst of many may, is left out
_STRIKE_PATHS = 4000  # enough to place a strike, which need not be exact
_FLAT = 1e-6  # a variable that varies by less, against its size, is constant; so is such a spread


class PayoffErrors(NamedTuple):
    """Each field has a row for each step, and a column for each payoff."""

    error: Tensor  # the mean on the lattice over that on the paths, minus 1
    noise: Tensor  # the standard error of that
    limit: Tensor  # the error that earns a warning; 0 at a stage where the payoff is worth too little to judge

    def judged(self) -> Tensor:
        return self.limit > 0

    def far_off(self) -> Tensor:
        return self.judged() & (self.error.abs() > torch.maximum(self.limit, _SIGNIFICANT * self.noise))

    def in_doubt(self) -> bool:
        """Whether more paths could turn up a first error past one of the limits."""
        unsure = self.judged() & (self.error.abs() + _MISSED * self.noise > _SURELY_SEEN * self.limit)
        return not set(self.limit[unsure].tolist()) <= set(self.limit[self.far_off()].tolist())


class DefaultOptions:
    """The options that `check` prices when the user names no payoff. Their strikes follow a sample of paths.

    They are on each variable and on portfolios of the variables, at the money and on both wings. A portfolio counts
    each variable in its own standard deviations about its mean, so that prices, rates and inflows can share one.
    """

    def __init__(self, paths: Tensor, variables: list[str]) -> None:
        sample = paths[:_STRIKE_PATHS]
        spread, self._centre = torch.std_mean(sample, 0, correction=0)
        varies = spread > _FLAT * self._centre.abs()
        self._unit = torch.where(varies, spread, torch.inf)
        self._used = varies[1:].any(0).nonzero()[:, 0]
        labels = [repr(variables[variable]) for variable in self._used.tolist()]
        self._several = len(labels) > 1
        if self._several:
            labels += ["the basket", *(f"{first} less {second}" for first, second in pairwise(labels))]
        self.names = [f"{kind} on {label}" for kind in ("put", "far put", "far call") for label in labels]
        if self._several:
            self.names += ["call on the best", "far call on the worst", "far put on the best", "put on the worst"]
        self.limits = [_FAR_LIMIT if name.startswith("far") else _LIMIT for name in self.names]
        self._wings: list[Tensor] = []
        self._live = []
        tail = max(int(_WING * len(sample)), 1)
        for t, values in enumerate(sample.unbind(1)):
            scores = self._scores(values, t)
            self._wings.append(self._portfolios(scores).sort(1).values[:, [tail - 1, -tail]])
            self._live.append((self._payoffs(scores, t) > _FLAT).double().mean(1, keepdim=True) >= _RAREST)

    def __call__(self, values: Tensor, t: int) -> Tensor:
        """From the values (N, d) at stage `t`, the payoffs (P, N) in the order of `names`."""
        return self._payoffs(self._scores(values, t), t).mul_(self._live[t])

    def _payoffs(self, scores: Tensor, t: int) -> Tensor:
        portfolios, wings = self._portfolios(scores), self._wings[t]
        # At the money, a call has the put's error by parity, and its price is the noisier of the two for a price.
        gains = [-portfolios, wings[:, :1] - portfolios, portfolios - wings[:, 1:]]
        if self._several:
            ends = torch.stack([scores.amax(0), scores.amin(0)])
            gains += [ends, -ends]
        return torch.cat(gains).relu_()

    def _scores(self, values: Tensor, t: int) -> Tensor:
        return ((values - self._centre[t]) / self._unit[t]).T.index_select(0, self._used)

    def _portfolios(self, scores: Tensor) -> Tensor:
        return torch.cat([scores, scores.mean(0, keepdim=True), -scores.diff(dim=0)]) if self._several else scores


class OwnPayoffs:
    """The user's payoffs, called as `DefaultOptions` is."""

    def __init__(self, payoffs: Any) -> None:
        named = isinstance(payoffs, Mapping) and all(isinstance(name, str) for name in payoffs)
        if not named or not all(map(callable, payoffs.values())):
            raise InputError(
                f'payoffs must give a name to each function (values, t), as in {{"put": put}}; got {payoffs!r:.60}.'
            )
        self._payoffs: dict[str, Payoff] = dict(payoffs)
        self.names = list(payoffs)
        self.limits = [_LIMIT] * len(payoffs)

    def __call__(self, values: Tensor, t: int) -> Tensor:
        rows = [per_row(payoff, f"payoffs[{name!r}]", values, t, "row") for name, payoff in self._payoffs.items()]
        return torch.stack(rows) if rows else values.T[:0]


def payoff_errors(
    nodes: list[Tensor], reach: list[Tensor], book: DefaultOptions | OwnPayoffs, batches: Iterator[Iterable[Tensor]]
) -> PayoffErrors:
    """Price `book` at stages 1, 2, ... Each of the `batches` gives its paths' values at stage 0, 1, ... in turn."""
    on_lattice = nodes[0].new_zeros(len(nodes) - 1, len(book.names))
    for t, stage in enumerate(nodes[1:], 1):
        # A node that is not finite is the audit's to report, and must not be blamed on a payoff.
        if stage.isfinite().all():
            on_lattice[t - 1] = book(stage, t) @ reach[t]
    tallies = [Tally() for _ in nodes[1:]]
    for batch in batches:
        for t, (tally, values) in enumerate(zip(tallies, islice(batch, 1, None), strict=True), 1):
            tally.add(book(values, t).T)
        value = torch.stack([tally.mean for tally in tallies])
        noise = (torch.stack([tally.error for tally in tallies]) / value.abs()).nan_to_num(0.0)
        error = torch.where(on_lattice == value, 0.0, on_lattice / value - 1)
        errors = PayoffErrors(error, noise, _worth_judging(value.abs()) * value.new_tensor(book.limits))
        imprecise = isinstance(book, OwnPayoffs) and bool((noise[errors.judged()] > _PRECISION).any())
        if not (imprecise or errors.in_doubt()):
            break
    return errors


def _worth_judging(worth: Tensor) -> Tensor:
    """The stages at which a payoff is worth much, and the last at which it is worth anything."""
    last = (worth > 0).flip(0).cumsum(0).flip(0) == 1
    return (worth > 0) & ((worth >= _WORTH_JUDGING * worth.amax(0)) | last)
