# Algorithm 2. null: the solver's default.
name: sqp
hessian: null
penalty: null
tolerance: null
max_iterations: null
initial: null
