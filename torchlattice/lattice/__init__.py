"""The lattice: the data type that a build returns, and that every audit, valuation and export takes.

A lattice has a few nodes at each stage, each a vector of values, and the probabilities of moving from the nodes of
one stage to those of the next.

    lattice.py      the class `Lattice`
    fields.py       converts and checks what is passed to it
    transitions.py  its list of matrices, and `arcs_of`, by which the package reads them
    sparse.py       which steps are held as lists of arcs, in what order, and products with them
    context.py      the history and the model that it may carry for its report
    paths.py        draws paths through it, and finds the nodes nearest to given paths
    groups.py       takes the stages of a long lattice many at a time
    moments.py      its means, covariances and quantiles at each stage
    rates.py        its discount factors and bonds, if it has interest rates
    storage.py      saves it to a file, and loads it
"""
