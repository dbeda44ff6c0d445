"""Finding a graph's cuts, by Markov-chain stochastic dual dynamic programming (SDDP).

At each node, the cost-to-go is a convex function of the state that the node's stage leaves, and cuts bound it from
below. A forward pass follows the cuts so far to some trial states. A backward pass solves every node of the next stage
at those states, and the values and slopes give each parent a new cut.

A file imports only from those below it:

    loop          the iterations
    stopping      the rules that end a run
    convergence   when the gap is measured, and how thoroughly
    gap           how far the policy's cost lies above the bound
    first_cuts    what can be known before any pass
    passes        the forward and the backward pass
    sampling      which nodes a forward pass visits
    history       the record of a run, and its display
"""
