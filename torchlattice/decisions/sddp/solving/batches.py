"""Solving a batch of one stage's programs, on all the threads that torch is allowed.

Programs in a row that share their data and node make a chain, in which each starts from the basis of the last. Chains
do not depend on each other, so the answers do not depend on the number of threads.
"""

import numpy as np

from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.solving.highs import HighsProgram
from torchlattice.decisions.sddp.solving.records import FAILED, UNBOUNDED, Future, Requests, Solved, unsolved
from torchlattice.decisions.sddp.solving.scaling import Layout
from torchlattice.decisions.sddp.solving.simplex import solve_chains
from torchlattice.decisions.sddp.solving.workspace import new_work
from torchlattice.runtime.threads import available_threads, on_threads

MOST_DENSE_ROWS = 200  # a pivot on a dense inverse costs the square of this, and HiGHS's sparse factors then win
_LONGEST_CHAIN = 64  # so that rounding errors cannot pile up, and threads have chains to share
_START_WORK = 1  # programs: what a start from scratch costs on top of its own
_WORK_PER_THREAD = 3000  # programs times matrix entries; with less, waking a thread costs more than it saves


def solve_batch(
    layout: Layout, future: Future, asked: Requests, chained: bool = False, whole: bool = False, confirm: bool = True
) -> Solved:
    """Unless `chained`, each program is solved from scratch, so that a tie is always broken the same way.

    Only the `whole` solution has duals, and columns past the future. Without `confirm`, a program that merely looks
    unbounded is reported as such.
    """
    count = len(asked.node)
    solved = unsolved(count, layout.states, *((len(layout.column_units), len(layout.row_units)) if whole else ()))
    starts = _chain_starts(asked) if chained else np.arange(count + 1)
    work = (count + _START_WORK * (len(starts) - 1)) * len(layout.columns)
    threads = max(1, min(available_threads(), len(starts) - 1, work // _WORK_PER_THREAD))
    if len(layout.row_starts) <= MOST_DENSE_ROWS:
        works, tickets = [new_work(layout, future.cuts) for _ in range(threads)], np.zeros(1, np.int64)
        on_threads(lambda thread: solve_chains(starts, tickets, layout, future, asked, works[thread], solved), threads)
        left = (solved.status == FAILED) | (confirm & (solved.status == UNBOUNDED))
        chains = iter(np.flatnonzero(left)[:, None])
        threads = 1
    else:
        chains = iter(np.split(np.arange(count), starts[1:-1]))

    def ask_highs(_: int) -> None:
        for chain in chains:
            model = HighsProgram(layout, future, asked, chain[0])
            for i in chain:
                model.solve(i, solved)

    on_threads(ask_highs, threads)
    solved.value[:] = solved.cost + future.discount[asked.node] * solved.future
    return solved


def _chain_starts(asked: Requests) -> Array:
    begins = np.ones(len(asked.node) + 1, bool)
    begins[1:-1] = (asked.node[1:] != asked.node[:-1]) | (asked.source[1:] != asked.source[:-1])
    begins[::_LONGEST_CHAIN] = True
    return np.flatnonzero(begins)
