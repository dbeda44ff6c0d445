"""Spending the starts of `quantize` where they pay.

The first round decides which local optimum a start ends in, and its value ranks the starts as well as their ends do.
So several starts run that round, and only the winner goes on. A hard problem is decided later, and gets all its starts.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchlattice.quantization.coordinates import FramedProblem
from torchlattice.quantization.solution import History
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing
from torchlattice.quantization.solvers.lagrangian.kernels.base import MakeKernel
from torchlattice.quantization.solvers.lagrangian.schedules import Schedule
from torchlattice.quantization.solvers.lagrangian.starts import Start, begin_search, rival_guess


class Runner(NamedTuple):
    annealing: Annealing
    schedule: Schedule  # what it has yet to follow
    samples: Tensor  # the search's, unshuffled


def runners(
    framed: FramedProblem, count: int, guess: Tensor | None, starts: list[Start], make: MakeKernel, history: History
) -> Iterator[Runner]:
    """The searches that are worth finishing. Finish each before asking for the next."""

    def begun(start: Start) -> Runner:
        nodes = guess if start.draw is None else start.draw(framed, count, start.random)
        search = begin_search(framed, count, nodes, start.random, make)
        samples = search.shuffle(start.random)
        return Runner(Annealing(framed.problem, search, start.random, history=history), start.schedule, samples)

    first = begun(starts[0])
    rivals = [first.annealing]
    for start in starts[1:]:
        if start.races and len(nodes := rival_guess(framed, count, start.random)) == len(first.annealing.search.nodes):
            search = first.annealing.search.moved_to(nodes)  # one frame and one subsample, so that values compare
            rivals.append(Annealing(framed.problem, search, start.random, history=history))
    opening, rest = first.schedule.split()
    for annealing in rivals:
        annealing.follow(opening)
    winner, *losers = sorted(rivals, key=lambda annealing: float(annealing.search.value))
    yield Runner(winner, rest, first.samples)
    is_hard = winner.search.tightened is not None
    yield from (Runner(loser, rest, first.samples) for loser in losers if is_hard)
    yield from (begun(start) for start in starts[1:] if not start.races and (is_hard or start.draw is not None))
