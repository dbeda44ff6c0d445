"""Solving one stage's linear program many times over: at many nodes or paths, and from many states.

SDDP solves millions of small programs, and a call of HiGHS costs far more than the few pivots that each one needs. So
a compiled simplex method tries each first, and checks its own answer. HiGHS solves what it cannot vouch for, and all
programs that are too large for it.

    batches.py    the front door: shares the programs out among threads and solvers
    records.py    what is asked, and what is answered
    scaling.py    chooses the units in which both solvers work
    simplex.py    the compiled dual simplex method
    workspace.py  its memory
    highs.py      one program as HiGHS takes it, to solve or to write to a file
"""
