dimensions: [1, 2, 3, 5]
most_nodes: 100
samples: 131072  # Sobol points that the nodes are fitted to
fresh_samples: 1048576  # other Sobol points, that they are judged on
seed: 0
