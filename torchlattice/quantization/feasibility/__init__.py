"""Making nodes and transitions hold the forwards exactly.

`restoration` corrects a point that is nearly feasible, by the steps of `least_change`. `enclosing` starts from any
nodes, or from none, and finds some whose convex hull holds every forward.
"""
