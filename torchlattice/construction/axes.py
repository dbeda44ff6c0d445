"""Which axis of an array holds the paths, which the steps and which the variables, as far as its numbers tell.

Paths come in no order. Steps do: each is like the one before, and they spread out from today. An array is doubted only
if its own order lacks these marks and another has them, since right paths may be sorted, or have independent steps.
The measures use ranks and quartiles, which units and heavy tails do not sway. They take (paths, steps, variables).
"""

import math
from itertools import permutations

import torch
from torch import Tensor

from torchlattice.tensors.linalg import TINY

Order = tuple[int, ...]  # the axes that hold the paths, the steps and the variables
AS_GIVEN: Order = (0, 1, 2)
BATCH_OF_ONE: Order = (1, 2, 0)  # (1, paths, steps), whose first axis serves as the one variable's
_PATHS_LAST: Order = (2, 1, 0)

_CORNER = (1024, 64, 8)  # paths, steps and variables that are enough to judge by
_SURE = 5.0  # standard errors; chance gives as many about once in a million
_CLEAR = 4.0  # standard errors, for a mark that only confirms another
_VARIES = 8.0  # likewise, for a quartile, whose error is far above the normal law's if many values tie
_FEWEST_PATHS = 16  # fewer may look unordered although they are the steps of a walk
_MANY_PATHS = 64  # from here on, the lack of an order means something by itself
_FEWEST_STEPS = 8  # fewer levels may fall into a smooth order by chance
_LONGEST_SEASON = 24  # steps: a day of hours
_LINKED = 0.3  # a rank correlation that a walk's neighbouring steps exceed, and 16 paths seldom reach
_NESTED = 0.5  # a walk's neighbouring steps have a correlation of 0.7 or more
_WIDER = 0.1  # in the log of the spread; a walk's second step adds 0.35
_WALK_SLACK = 0.03  # by which compounding and ranks move a walk's correlations
_CLEAR_FIT = 0.5  # in the log of the distance from today: 1.6 times as near
_DIAGONAL = 0.5  # the most that a variable may stray from today, as a share of its distance from the others
_BEST_FIT = 4.0  # likewise; an exact hit counts for no more than 55 times as near


def orders(shape: torch.Size, variables: int | None = None) -> list[Order]:
    """The orders that the shape allows, for this many variables."""
    return [order for order in permutations(AS_GIVEN) if variables in (None, shape[order[2]])]


def likeliest(array: Tensor, choices: list[Order], today: Tensor | None = None) -> Order:
    """The best of `choices`, however weak the evidence."""

    def merit(order: Order) -> tuple[float, ...]:
        paths = _corner(array, order)
        fit = 0.0 if today is None else min(_fit(array, today, order, other) for other in choices)
        marks = len(paths) < _FEWEST_PATHS or _unordered(paths), _runs_in_time(paths)
        return fit > -_CLEAR_FIT, len(paths) > 1, *marks, array.shape[order[0]], _is_walk(paths), paths.shape[1]

    return max(choices, key=merit)


def better_order(array: Tensor, today: Tensor) -> Order | None:
    """An order that is surely meant, although the last axis has today's length; or None."""
    others = [order for order in orders(array.shape, len(today)) if order != AS_GIVEN]
    sure = [order for order in others if _is_meant(array, today, order)]
    return likeliest(array, sure, today) if sure else None


def suspected_order(array: Tensor, apart: bool) -> Order | None:
    """Without today: an order that suits the array better, or None. `apart` says that its paths share no start."""
    others = [order for order in orders(array.shape)[1:] if array.shape[order[0]] > 1 and array.shape[order[1]] > 1]
    given = _corner(array, AS_GIVEN)
    if not apart:
        # A common start is the best mark of the right order, but one path always has it, and so have equal variables.
        if len(array) == 1 and BATCH_OF_ONE in others and _paths_lie_along(array, BATCH_OF_ONE):
            return BATCH_OF_ONE
        many = array.shape[2] >= max(_MANY_PATHS, len(array) + 1)
        return _PATHS_LAST if many and _paths_lie_along(array, _PATHS_LAST) else None
    if _is_walk(given):
        return None
    found = [order for order in others if starts_together(array.permute(order))]
    if not found:
        runs = _runs_in_time(given)
        found = [order for order in others if order[0] == 0 and _is_walk(_corner(array, order))]
        found += [order for order in others if order[0] != 0 and not runs and _paths_lie_along(array, order)]
    return likeliest(array, found) if found else None


def is_one_step_of_many(paths: Tensor) -> bool:
    """Whether a single path looks like many paths of a single step."""
    turned = _corner(paths, (1, 0, 2))
    return len(paths) == 1 and len(turned) >= _MANY_PATHS and bool(_spread(turned).any()) and _unordered(turned)


def starts_together(paths: Tensor, rounding: float = 0.0) -> bool:
    """Whether all paths have one first value, up to the share `rounding` of their first two."""
    return bool(((paths[:, 0] - paths[0, 0]).abs() <= rounding * paths[:, :2].abs().mean((0, 1))).all())


def _corner(array: Tensor, order: Order) -> Tensor:
    return array.permute(order)[: _CORNER[0], : _CORNER[1], : _CORNER[2]]


def _is_meant(array: Tensor, today: Tensor, order: Order) -> bool:
    if order[2] == 2:
        return _paths_lie_along(array, order, today)
    fit = _fit(array, today, order, AS_GIVEN)
    # Only the paths of the given order are independent witnesses.
    witnesses = (len(array) if order[2] == 1 else 1) * (len(today) - 1)
    if witnesses and fit > max(_CLEAR_FIT, _BEST_FIT / math.sqrt(witnesses + 1)):
        return True
    if _fit(array, today, AS_GIVEN, order) > _CLEAR_FIT:
        return False
    if order[0] != 0:
        return _paths_lie_along(array, order, today)
    given, paths = _corner(array, AS_GIVEN), _corner(array, order)
    if not _is_walk(paths) or _moves_freely(given):
        return False
    # Two variables easily pass for a walk, so there the two steps must also be of one size, which fixes both marks.
    misses = abs(_growth(paths) - math.log(2) / 2) / 2, abs(_link(paths) - math.sqrt(1 / 2))
    return len(today) > 2 or max(misses) < _WALK_SLACK + 1 / math.sqrt(len(paths))


def _fit(array: Tensor, today: Tensor, order: Order, other: Order) -> float:
    """The log of how much nearer to today the values lie, with the variables where `order` has them and not `other`.

    A drift favours the wrong axis on one side of the diagonal only. The diagonal is the same in both orders, and if
    it is far from today too, nearness says nothing.
    """
    if order[2] == other[2] or len(today) == 1:
        return 0.0
    today = today[: _CORNER[2]]
    square = array.movedim((order[2], other[2]), (1, 2))[: _CORNER[0], : len(today), : len(today)]
    own, rival = (square - today[:, None]).abs() + TINY, (square - today).abs() + TINY
    gains = (rival.log() - own.log()).clamp(-_BEST_FIT, _BEST_FIT).mean(0)
    pairs = len(today) * (len(today) - 1) / 2
    usual = torch.maximum(own, rival).median(0).values
    if float(usual.trace()) / len(today) > _DIAGONAL * float(usual.sum() - usual.trace()) / (2 * pairs):
        return 0.0
    return float(torch.minimum(gains.triu(1).sum(), gains.tril(-1).sum())) / pairs


def _paths_lie_along(array: Tensor, order: Order, today: Tensor | None = None) -> bool:
    """Whether `order`, which has the paths on another axis than the first, shows steps and no order among paths."""
    paths = _corner(array, order)
    moves = paths.diff(dim=1).ne(0).any(2).any(0)  # a repeated path would pass for a step that follows
    paths = paths[:, torch.cat([moves.new_ones(1), moves])]
    # A few correlated variables of growing size look like steps too.
    if order[1] == 2 and paths.shape[1] < _FEWEST_STEPS and not (starts_together(paths) or _is_walk(paths)):
        return False
    more_paths = array.shape[order[0]] > array.shape[order[1]]
    rises = paths.diff(dim=1)
    # Quantiles are sorted at every step, which makes their neighbours as alike as the steps of a running total.
    if bool((rises >= 0).all() | (rises <= 0).all()):
        return more_paths and _unordered(paths) and _is_walk(paths)
    return _runs_in_time(paths) or (more_paths and _has_a_shape(paths, today))


def _runs_in_time(paths: Tensor) -> bool:
    """Whether the paths are in no order, while each step follows from the last."""
    paths = paths[:, _spread(paths).gt(0).any(1)]
    count, steps, _ = paths.shape
    if count < _FEWEST_PATHS or steps < 2 or not _unordered(paths):
        return False
    error = 1 / math.sqrt(count * (steps - 1))
    link = _link(paths)
    if link < max(_LINKED / 2 + max(_likeness(_ranks(paths), 0, 1), 0), _SURE * error):
        return False
    # A shape that all paths share links them too, but the far ones as closely as the near ones.
    far = (steps + 1) // 2
    fades = steps > 2 and link - _link(paths, max(far, 2)) > _CLEAR * error * math.sqrt(2)
    return fades or _widens(paths)


def _has_a_shape(paths: Tensor, today: Tensor | None) -> bool:
    """Whether the level or the spread changes smoothly from step to step, which holds for independent steps too."""
    count, steps, dim = paths.shape
    if count < _MANY_PATHS or steps < _FEWEST_STEPS or not _unordered(paths):
        return False
    level, spread = paths.median(0).values, _spread(paths)
    # Paths that are sorted by their level change smoothly too, but begin with the one that is furthest from today.
    distance = level * 0 if today is None else (level - today[:dim]).abs()
    # And the quartiles of a variable that mostly rests at one value, such as rain, jump by chance.
    judged = (distance[0] <= distance.median(0).values) & (spread[1:] > 0).all(0)
    smooth = math.tanh(_CLEAR / math.sqrt(steps - 3))  # Fisher's scale for a correlation
    for curve in (level, spread):
        varies = curve.std(0) > _VARIES * spread.mean(0) / math.sqrt(count)
        if float(((_ranks(curve[1:]) * _ranks(curve[:-1])).mean(0) * varies * judged).max()) > smooth:
            return True
    return False


def _is_walk(paths: Tensor) -> bool:
    """Whether each step adds a new move to the last, which variables do only by coincidence."""
    count, steps, _ = paths.shape
    return count >= _MANY_PATHS and steps > 1 and _link(paths) > _NESTED and _moves_freely(paths) and _widens(paths)


def _moves_freely(paths: Tensor) -> bool:
    """Whether each move is independent of the value that it starts from."""
    pulls = (_ranks(paths[:, :-1]) * _ranks(paths.diff(dim=1))).mean((0, 2))
    return float(pulls.abs().max()) < _WALK_SLACK + _CLEAR / math.sqrt(len(paths))


def _unordered(paths: Tensor) -> bool:
    """Whether a path says nothing of the next, nor of one a season later."""
    ranks = _ranks(paths)
    lags = range(1, min(_LONGEST_SEASON, len(paths) // 2) + 1)
    likeness = [_likeness(ranks, 0, lag) for lag in lags]
    return likeness[0] < _LINKED and max(likeness) < _CLEAR / math.sqrt(len(paths))


def _widens(paths: Tensor) -> bool:
    return _growth(paths) > _WIDER + _CLEAR / math.sqrt(len(paths))


def _growth(paths: Tensor) -> float:
    """The log of the last step's spread over the first's, in the median variable."""
    spread = _spread(paths)
    spread = spread[spread.gt(0).any(1)] + TINY  # today has none
    return float((spread[-1].log() - spread[0].log()).quantile(0.5)) if len(spread) else 0.0


def _link(paths: Tensor, lag: int = 1) -> float:
    """The rank correlation of steps that are `lag` apart."""
    return _likeness(_ranks(paths), 1, lag)


def _likeness(ranks: Tensor, axis: int, lag: int) -> float:
    """The mean correlation of entries that are `lag` apart along `axis`. Constants are left out."""
    length = ranks.shape[axis] - lag
    early, late = ranks.narrow(axis, 0, length), ranks.narrow(axis, lag, length)
    return float((early * late).sum() / (early.square().sum() * late.square().sum()).sqrt().clamp_min(TINY))


def _spread(paths: Tensor) -> Tensor:
    """The distance between the quartiles, (steps, variables)."""
    ordered = paths.sort(0).values
    return ordered[-1 - len(paths) // 4] - ordered[len(paths) // 4]


def _ranks(values: Tensor) -> Tensor:
    """Ranks along the first axis, with mean 0 and variance 1. Ties share theirs, so a constant gives zeros."""
    rows = values.movedim(0, -1).contiguous()
    ordered = rows.sort(-1).values
    ranks = (torch.searchsorted(ordered, rows) + torch.searchsorted(ordered, rows, right=True) - len(values)).double()
    return (ranks / ranks.square().mean(-1, keepdim=True).sqrt().clamp_min(TINY)).movedim(-1, 0)
