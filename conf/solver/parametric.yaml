# Algorithm 1.2. null: the solver's default.
name: parametric
step: null
min_step: null
tolerance: null
max_iterations: null
initial: null
