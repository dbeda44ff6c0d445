"""The gradient of a stage problem's solution in its samples, forwards and weights.

`gradients` differentiates the optimality conditions, and `curvature` solves with their matrix. A whole lattice is
differentiated otherwise, with its nodes held still: see `construction/gradients.py`.
"""
