"""The paper's three algorithms, as published. They are here for study; docs/background/paper.md lists departures.

    alternating    Algorithm 1.1, with its quadratic program
    qpth_layer     that program's back end on qpth
    parametric     Algorithm 1.2
    sqp/           Algorithm 2
    common         their start, their history and their finish

The linear program (8)-(9) of 1.1 and 1.2 is `quantization/programs/assignment.py`. The paper's construction of a whole
lattice is `construction/paper.py`.
"""
