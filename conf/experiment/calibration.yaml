# Recover a two-piece volatility from Black-Scholes prices of calls, by gradient descent through the lattice.
volatility: [0.15, 0.3]  # the true ones, for the first and the second half year
start: [0.25, 0.2]
strikes: [90, 100, 110]  # on a spot of 100, at both maturities
rate: 0.03
steps: 6
nodes: 40
iterations: 25
seed: 0
