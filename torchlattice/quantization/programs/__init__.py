"""The convex programs inside the stage problem, solved exactly.

For fixed nodes the problem is linear in the assignments: `assignment` solves that, by a dual simplex method.
For fixed assignments it is quadratic in the nodes: `quadratic` solves programs of that kind.
"""
