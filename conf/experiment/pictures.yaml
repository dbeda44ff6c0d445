# The pictures of docs/how-it-works.md, for a price whose forward is always today's value.
spot: 100
volatility: 0.3
steps: 6               # months
nodes: 7               # few, so that each can be seen
training_paths: 50000  # for the k-means lattice
samples: 2000          # of each parent, in the picture of one stage
seed: 0
