"""How far a payoff's mean on the lattice is from its mean on the model's paths, and which gaps matter.

A far option needs many paths, and most lattices are plainly good or plainly poor. So further batches of paths are drawn
only while the answer is in doubt.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import compress, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.audit.options import LIMIT, DefaultOptions
from torchlattice.decisions.contracts import Payoff, per_row
from torchlattice.errors import InputError
from torchlattice.lattice.groups import alike, stacked
from torchlattice.tensors.tally import Tally

_SURELY_SEEN = 4 / 3  # of a limit; paths are drawn until no larger error can have been missed
_SIGNIFICANT = 4  # standard errors, since one lattice has hundreds of prices
_MISSED = 2  # standard errors by which a measured error may fall short of the true one
_PRECISION = 0.003  # the standard error to which the user's own payoffs are measured, if the paths allow
_WORTH_JUDGING = 0.5  # of a payoff's greatest worth. Early on, a far option is worth nothing and its error is huge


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
        self.limits = [LIMIT] * len(payoffs)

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
