"""How far a payoff's mean on the lattice is from its mean on the model's paths, and which gaps matter.

A far option needs many paths, and most lattices are plainly good or plainly poor. So further batches of paths are drawn
only while the answer is in doubt.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import compress, islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.decisions.terms import Payoff, per_row
from torchlattice.errors import InputError
from torchlattice.lattice.groups import alike, at_ranks, stacked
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
        self.limits = [_FAR_LIMIT if name.startswith("far") else _LIMIT for name in self.names]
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

    def __call__(self, values: Tensor, stages: list[int]) -> Tensor:
        return torch.stack([self._at(rows, t) for rows, t in zip(values, stages, strict=True)])

    def _at(self, values: Tensor, t: int) -> Tensor:
        rows = [per_row(payoff, f"payoffs[{name!r}]", values, t, "row") for name, payoff in self._payoffs.items()]
        return torch.stack(rows) if rows else values.T[:0]


def payoff_errors(
    nodes: list[Tensor],
    probabilities: list[Tensor],
    book: DefaultOptions | OwnPayoffs,
    batches: Iterator[Iterable[Tensor]],
    count: int,
) -> PayoffErrors:
    """Price `book` at stages 1, 2, ... Each of the `batches` gives its `count` paths at stage 0, 1, ... in turn."""
    on_lattice = _lattice_prices(nodes, probabilities, book)
    runs = [[step + 1 for step in group] for group in alike([count * len(book.names)] * len(on_lattice), int)]
    tallies = [Tally() for _ in runs]
    for batch in batches:
        values = islice(batch, 1, None)
        for stages, tally in zip(runs, tallies, strict=True):
            tally.add(book(torch.stack(list(islice(values, len(stages)))), stages).permute(2, 0, 1))
        value = torch.cat([tally.mean for tally in tallies])
        noise = (torch.cat([tally.error for tally in tallies]) / value.abs()).nan_to_num(0.0)
        error = torch.where(on_lattice == value, 0.0, on_lattice / value - 1)
        errors = PayoffErrors(error, noise, _worth_judging(value.abs()) * value.new_tensor(book.limits))
        imprecise = isinstance(book, OwnPayoffs) and bool((noise[errors.judged()] > _PRECISION).any())
        if not (imprecise or errors.in_doubt()):
            break
    return errors


def _lattice_prices(nodes: list[Tensor], probabilities: list[Tensor], book: DefaultOptions | OwnPayoffs) -> Tensor:
    prices = nodes[0].new_zeros(len(nodes), len(book.names))
    for group in alike([len(stage) for stage in nodes[1:]], lambda width: width * len(book.names)):
        # A node that is not finite is the audit's to report, and must not be blamed on a payoff.
        finite = stacked(nodes[1:], group).isfinite().flatten(1).all(1).tolist()
        if stages := [step + 1 for step in compress(group, finite)]:
            prices[stages] = (book(stacked(nodes, stages), stages) @ stacked(probabilities, stages)[..., None])[..., 0]
    return prices[1:]


def _worth_judging(worth: Tensor) -> Tensor:
    """The stages at which a payoff is worth much, and the last at which it is worth anything."""
    last = (worth > 0).flip(0).cumsum(0).flip(0) == 1
    return (worth > 0) & ((worth >= _WORTH_JUDGING * worth.amax(0)) | last)
