"""The convex programs inside the stage problem, solved exactly.

For fixed nodes the problem is linear in the assignments: `assignment` poses that program and `dual_simplex` solves it.
For fixed assignments it is quadratic in the nodes: `quadratic` solves programs of that kind.
"""
