# Algorithm 1.1. null: the solver's default.
name: alternating
qp: null
tolerance: null
max_iterations: null
initial: null
