"""Work on tensors that every other folder shares. Nothing here knows what a lattice or a process is.

inputs         checks and conversions for what users pass in
arcs           one step's transitions, as a matrix or as lists of arcs
neighbours/    the nodes near given points
linalg         small pieces of linear algebra on points
sums           sums that repeat to the last bit on any device
tally          a running mean and its standard error
autograd       giving a derivative to a value that was computed without one
nested         applying a function to every tensor in a structure
"""
