"""The solver for small programs: a compiled dual simplex method, with HiGHS for what that cannot vouch for.

SDDP solves millions of small programs, and a call of HiGHS costs far more than the few pivots that each one needs.
"""

import numpy as np

from torchlattice.decisions.solvers.dual_simplex import solve_chains
from torchlattice.decisions.solvers.highs import HighsSolver
from torchlattice.decisions.solvers.interface import (
    FAILED,
    UNBOUNDED,
    ProgramBatch,
    Solutions,
    StageSolver,
    vertex_slots,
)
from torchlattice.decisions.solvers.scaling import ScaledProgram
from torchlattice.decisions.solvers.workspace import lay_out, new_memory
from torchlattice.errors import InputError
from torchlattice.runtime.threads import available_threads, on_threads

MAX_ROWS = 5000  # the inverse then takes 200 MB on each thread
_START_WORK = 1  # programs: what a start from scratch costs on top of its own
_WORK_PER_THREAD = 3000  # programs times matrix entries; with less, waking a thread costs more than it saves


class DenseSimplexSolver(StageSolver):
    def __init__(self, program: ScaledProgram) -> None:
        if (rows := len(program.row_units) + vertex_slots(program.states)) > MAX_ROWS:
            raise InputError(f"solver='simplex' takes up to {MAX_ROWS:,} rows, and a stage has {rows:,}. Leave it out.")
        super().__init__(program)
        self._layout = lay_out(program)
        self._fallback = HighsSolver(program)

    def solve(self, batch: ProgramBatch) -> Solutions:
        solutions = self.pivot(batch)
        doubtful = np.flatnonzero((solutions.status == FAILED) | (batch.confirm & (solutions.status == UNBOUNDED)))
        if len(doubtful):
            solutions.put(doubtful, self._fallback.solve(batch.take(doubtful)))
        return solutions

    def pivot(self, batch: ProgramBatch) -> Solutions:
        """By the compiled method alone, on all the threads that torch is allowed."""
        layout, starts = self._layout, batch.chain_starts()
        solutions = Solutions.blank(batch, self.program, vertex_slots(layout.states))
        work = (len(batch.node) + _START_WORK * (len(starts) - 1)) * len(layout.columns)
        threads = max(1, min(available_threads(), len(starts) - 1, work // _WORK_PER_THREAD))
        memories, tickets = [new_memory(layout, batch.cuts.filled) for _ in range(threads)], np.zeros(1, np.int64)
        on_threads(lambda thread: solve_chains(starts, tickets, layout, batch, memories[thread], solutions), threads)
        solutions.value[:] = solutions.cost + batch.discount[batch.node] * solutions.cost_to_go
        return solutions
