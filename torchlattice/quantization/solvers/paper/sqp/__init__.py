"""The paper's Algorithm 2: sequential quadratic programming in the assignments and the nodes together.

solver        the algorithm's steps A-F
subproblem    the quadratic subproblem (12)-(18)
model         the functions (10)-(11), with their derivatives from autograd, and the matrix D
"""
