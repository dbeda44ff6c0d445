# Train a small generator through its lattice and a Bermudan put, and compare it with the same one fitted by likelihood.
markets:            # each one's chance of a spike in a step. With 0, the generator can be the truth
  spiky: 0.05
  calm: 0.0
strike: 30          # today's price, and the level to which the price reverts
steps: 12
history: 200        # paths that both methods train on
nodes: 20           # in training
iterations: 25
learning_rate: 0.1
softness: 0.3       # in units of price: the gain over waiting at which training exercises with odds of e to 1
policy_nodes: 100   # in the lattices whose policies are tried
paths: 200000       # fresh ones, the same for all policies
seeds: [0, 1, 2, 3, 4]  # each draws another history. learning_rate and softness were chosen on 100, 101 and 102
