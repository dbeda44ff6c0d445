"""Multistage linear problems on a lattice, solved by Markov-chain stochastic dual dynamic programming (SDDP).

At each node, the cost of all later stages is a convex function of the state that the node's stage leaves. SDDP bounds
it from below by planes, the cuts. A forward pass follows the cuts so far to some trial states. A backward pass solves
every node of the next stage at those states, and the values and slopes give each parent a new cut.

A file imports only from those below it:

    optimize.py      `optimize` and `load_policy`
    policy.py        the result
    marginal.py      the marginal value of a state
    training.py      the loop of passes, with its stopping rule and checkpoints
    derivative.py    the value's gradient in the lattice
    acting.py        decisions at values that are no node's
    policy_file.py   the saved policy
    extremes.py      tries it on the paths that are too rare to be drawn
    gap.py           simulates the policy, to see how far it is from the bound
    passes.py        the forward and the backward pass
    first_cuts.py    what can be known before any pass: a first bound, and limits on the states
    history.py       the record of a run, and its display
    model.py         the stages, each with its program, transitions, risk and cuts
    failures.py      the errors of a program that has no optimum
    cuts.py          one stage's cuts
    between_nodes.py tilts them for values that lie between the nodes
    modelling/       from CVXPY to programs
    solving/         solves programs in batches
    program.py       one stage as a linear program
    risk.py          `CVaR`
"""
