"""Solving one stage's program many times over: at many nodes or paths, and from many states.

A file imports only from those below it:

    choice          the solvers by name, and which of them a stage gets
    dense           the solver for small programs
    dual_simplex    its compiled method
    workspace       the arrays of that method
    highs           the solver for large programs
    explicit        one program written out whole, as arrays or to a file
    interface       `StageSolver`, what it is asked, and what it answers
    scaling         the units in which the solvers work
"""
