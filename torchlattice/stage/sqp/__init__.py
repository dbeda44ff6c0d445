"""The parts of the paper's Algorithm 2: the problem's functions, the matrix D and the quadratic subproblem."""
