# A lattice is built for every combination of the first three lists.
variables: [1, 2, 3, 5, 10]
nodes: [12, 25, 50, 100, 200, 400]
volatility: [0.15, 0.4, 1.35]  # of the middle asset; over two years, the last gives total variances from 2.6 to 4.8
correlation: 0.45              # of every pair
years: 2
steps: 8
far: 0.15                      # a far option pays with this probability
points: 131072                 # Sobol points for a reference, for each asset and once more
most_values: 2000              # nodes x variables; a larger lattice is left out, since it takes many minutes
seed: 2
