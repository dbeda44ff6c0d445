"""A solved problem: acting on it, its derivative, and its file.

A file imports only from those below it:

    policy           what `optimize` returns
    marginal         the marginal value of a state, for the plots
    acting           decisions at values that are no node's
    between_nodes    tilts the cuts for such values
    derivative       the value's gradient in the lattice
    file             the saved policy, and checkpoints
"""
