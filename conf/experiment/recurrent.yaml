# Train a GRU on the daily S&P 500, NASDAQ and WTI that ship with arch, and build its lattice.
memory: 12          # the size of the hidden state
iterations: 300
batch: 32           # windows in an iteration
window: 100         # days
learning_rate: 0.02
held_out: 750       # the last days, on which the fit is judged
days: 5             # in one step of the lattice
steps: 12
nodes: 50
samples: null       # per parent; null is build's default
paths: 50000        # fresh ones, which the lattice is compared with
seed: 0
