"""A stage of a "matched" lattice in one variable, where cells are intervals. It runs in NumPy and Numba, on the CPU.

Measure parent k's samples x and the nodes G from its forward, in units of its own standard deviation. The assignment
of least distortion that keeps both the forward and the variance sends x to the node that is nearest to (x + s) / c.
The shift s and the squeeze c are the multipliers of those two constraints, and the parent is worth

    max over s, c of   2 + E min_i [c G_i^2 - 2 G_i (x + s)] - c - penalty(c).

The penalty lets a variance give way where only an extreme squeeze could hold it, as it does for the outermost parents.
The cells' boundaries are c times the midpoints of the nodes, less s, so each costs one look into the sorted samples.
Newton's method minimises the weighted sum of these values over the nodes, plus a charge on nodes that are too rare.

A stage that does not suit this, or that misses an aim, is left to `one_stage.py`. That serves every stage, but takes
about eight times as long to build 50 stages of 40 nodes. From the top down:

    stage       the way in: which stages suit, heavy tails, the check of the result, and the hidden state's samples
    correction  cutting negligible arcs, and making the forwards and the stage's variance exact
    descent     Newton's method on the nodes, with its derivatives and its linear algebra
    start       its first nodes
    cells       each parent's shift and squeeze, for fixed nodes
    clouds      from sorted samples to their moments, and to distributions that have a density
"""
