# How long optimize and the textbook loop take to reach one bound on a hydro-thermal system; then a gas store's scaling.
system: null      # a JSON or YAML file in the form of hydro_system.yaml, which is the default
lattice: null     # a saved or exported lattice of its inflows; by default one of made-up inflows, with the next size
steps: 12
nodes: 50
first_month: 12   # of stage 0
target: null      # the bound to reach; by default 99% of a converged run's
seeds: [11, 12, 13]
threads: [1, 2]

store_steps: [37, 365]   # days
store_nodes: 30
