# A treasurer receives `exposure` units of foreign currency in `steps` months, and rolls one-month forwards.
exposure: 1000000
spot: 1.10            # home currency per unit of foreign
volatility: 0.10      # a year
home_rate: 0.04       # a year, continuously compounded
foreign_rate: 0.02
risk_aversion: [0, 0.05, 1]   # the weight of the mean shortfall below today's forward

steps: 4
nodes: 6              # the tree has up to nodes ^ steps scenarios
training_paths: 50000 # for the k-means lattice
fresh_paths: 200000   # to which both policies are applied
seed: 0
