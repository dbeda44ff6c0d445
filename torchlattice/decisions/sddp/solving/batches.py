"""Solving a batch of one stage's programs, on all the threads that torch is allowed.

Programs in a row that share their data and node make a chain, in which each starts from the basis of the last. Chains
do not depend on each other, so the answers do not depend on the number of threads.
"""

from itertools import pairwise

import numpy as np

from torchlattice.decisions.sddp.program import Array, Program
from torchlattice.decisions.sddp.solving.highs import HighsProgram
from torchlattice.decisions.sddp.solving.records import FAILED, UNBOUNDED, Future, Requests, Solved, unsolved
from torchlattice.decisions.sddp.solving.scaling import Layout
from torchlattice.decisions.sddp.solving.simplex import new_work, solve_chains
from torchlattice.threads import available_threads, on_threads

MOST_DENSE_ROWS = 400  # a pivot on a dense inverse costs the square of this, and HiGHS's sparse factors then win
_LONGEST_CHAIN = 64  # so that rounding errors cannot pile up, and threads have chains to share
_WORK_PER_THREAD = 10_000  # programs times matrix entries; with less, waking a thread costs more than it saves
_SHARES_PER_THREAD = 3  # to even out the chains' costs


def solve_batch(
    program: Program, layout: Layout, future: Future, asked: Requests, chained: bool, confirm: bool = True
) -> Solved:
    """Unless `chained`, each program is solved from scratch, so that a tie is always broken the same way.

    Without `confirm`, a program that merely looks unbounded is reported as such.
    """
    count = len(asked.node)
    solved = unsolved(count, program)
    starts = _chain_starts(asked) if chained else np.arange(count + 1)
    threads = max(1, min(available_threads(), len(starts) - 1, count * len(layout.columns) // _WORK_PER_THREAD))
    parts = 1 if threads == 1 else _SHARES_PER_THREAD * threads
    shares = pairwise([(len(starts) - 1) * part // parts for part in range(parts + 1)])
    pending = iter(list(shares))
    dense = len(layout.row_starts) <= MOST_DENSE_ROWS

    def drain(_: int) -> None:
        work = new_work(layout, future.cuts) if dense else None
        for first, end in pending:
            if work:
                solve_chains(starts[first : end + 1], layout, future, asked, work, solved)
            else:
                for chain in range(first, end):
                    _ask_highs(np.arange(starts[chain], starts[chain + 1]), layout, future, asked, solved)

    on_threads(drain, threads)
    if dense and solved.status.any():
        for i in np.flatnonzero((solved.status == FAILED) | (confirm & (solved.status == UNBOUNDED))):
            _ask_highs(np.array([i]), layout, future, asked, solved)
    solved.value[:] = np.where(solved.status, solved.value, solved.cost + future.discount[asked.node] * solved.future)
    return solved


def _chain_starts(asked: Requests) -> Array:
    begins = np.ones(len(asked.node) + 1, bool)
    begins[1:-1] = (asked.node[1:] != asked.node[:-1]) | (asked.source[1:] != asked.source[:-1])
    begins[::_LONGEST_CHAIN] = True
    return np.flatnonzero(begins)


def _ask_highs(chain: Array, layout: Layout, future: Future, asked: Requests, solved: Solved) -> None:
    model = HighsProgram(layout, future, asked, chain[0])
    for i in chain:
        model.solve(i, solved)
