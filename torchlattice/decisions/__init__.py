"""Decisions on a lattice that is already built, and what they are worth.

`pricing/` values contracts by backward induction. Most of the rest is the engine behind `optimize`, which solves any
multistage linear problem by SDDP. A file imports only from those below it:

    gas_store     one such problem, which the command solves
    optimize      `optimize` and `load_policy`, which put the parts together
    policy/       the result: acting, derivatives and the file
    training/     the passes, sampling, the gap and the stopping rules; its `__init__` has the method
    failures      the errors of a program that has no optimum
    graph         the stages, each a batch of nodes with a successor
    cost_to_go    one stage's optimality cuts and feasibility cuts
    modelling/    from CVXPY to programs
    solvers/      solving a stage's programs in batches
    program       one stage as a linear program
    risk          `RiskMeasure` and its kinds
    pricing/      `european`, `bermudan` and `swing`
    trial         what a policy or a contract earns on fresh paths
    terms         checks of a user's lattice, functions and discount
"""
