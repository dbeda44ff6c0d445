# A hydro-thermal system is run at least cost, month by month from the last month of the inflows.
system: null          # a JSON or YAML file in the form of hydro_system.yaml, which is the default
inflows: null         # a history with a column for each region; by default a made-up one

steps: 12
nodes: 30
tolerance: 0.005
seconds: 300          # a limit on each solution
training_paths: 50000 # for the k-means lattice
fresh_paths: 20000    # on which both policies are run
seed: 0
